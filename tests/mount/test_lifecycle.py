"""Mounting, asking, unmounting and crashing."""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest
import trio

from canfs.vfs.pending import handover
from tests.support.mounts import (
    eventually,
    is_mounted,
    mount_point,
    mount_status,
    need_programs,
    running_mount,
    shell,
    tree,
)
from tests.support.needs import need
from tests.support.processes import CANFS, Process, run_canfs

NOBODY = 65534


def canfs_as_nobody(*arguments):
    """It gives up root only once it is loaded, since nobody else may be able to read it."""
    program = (
        "import os, sys, canfs.cli.main, canfs.cli.mount_control;"
        f"os.setuid({NOBODY}); canfs.cli.main.main()"
    )
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60)


def crash(folder):
    os.kill(mount_status(folder)["pid"], signal.SIGKILL)
    eventually(lambda: "has ended" in run_canfs("status", folder).stderr)


def test_status_names_the_server_whatever_the_environment(shared_mount, server):
    done = run_canfs("status", ".", cwd=shared_mount.folder, env={})
    rows = dict(map(str.strip, line.split(":", 1)) for line in done.stdout.splitlines())
    assert " ".join(rows) == "Bus Server Volume Connection Pending Rate Retries Saved"
    assert rows["Bus"].startswith(f"{server.url}, load ")
    assert rows["Server"].endswith(", version 4")
    assert (rows["Volume"], rows["Connection"], rows["Pending"]) == ("USB", "connected", "0 bytes")


def test_sync_delivers_an_open_file_and_umount_leaves_it_alone(place, shared_mount):
    with open(place.mounted / "log", "wb", 0) as log:
        log.write(b"one\n")
        assert run_canfs("sync", shared_mount.folder).returncode == 0
        assert (place.served / "log").read_bytes() == b"one\n"

        refused = run_canfs("umount", shared_mount.folder)
        assert refused.returncode == 1
        assert "is busy" in refused.stderr
        log.write(b"two\n")
    assert (place.served / "log").read_bytes() == b"one\ntwo\n"


def test_a_private_mount_is_private(shared_mount):
    need(os.geteuid() == 0, "acting as another user needs root")
    done = canfs_as_nobody("status", shared_mount.folder)
    assert (done.returncode, done.stdout) == (1, "")
    assert "another user's" in done.stderr


def test_another_user_can_rsync_into_a_mount_that_allows_it(server, own_place):
    need(os.geteuid() == 0, "acting as another user needs root")
    need_programs("rsync")
    with tempfile.TemporaryDirectory() as name:
        home = Path(name)
        shell(f"cp -a {own_place.local}/src .; chown -R {NOBODY}:{NOBODY} .", home)
        with running_mount(server.url, home / "mnt", "-o", "allow_other,suid,dev"):
            copy = f"rsync -ai src/ mnt/{own_place.served.name}/"
            assert ">f" in shell(copy, home, user=NOBODY)
            assert shell(copy, home, user=NOBODY) == ""
            assert tree(own_place.served) == tree(home / "src")
            assert os.statvfs(home / "mnt").f_flag & os.ST_NOSUID

            assert canfs_as_nobody("sync", home / "mnt").returncode == 0
            assert "only root" in canfs_as_nobody("umount", home / "mnt").stderr
            assert is_mounted(home / "mnt")


def test_all_volumes_read_only(server, own_place):
    (own_place.served / "f").write_text("seen")
    folder = own_place.local / "a folder, with ü"
    with running_mount(server.url, folder, "-o", "all_volumes,ro"):
        assert os.listdir(folder) == ["USB"]
        file = folder / "USB" / own_place.served.name / "f"
        assert file.read_text() == "seen"
        with pytest.raises(OSError, match="Read-only file system"):
            file.unlink()


def test_sigterm_saves_and_closes_open_files(terminal, tmp_path):
    with running_mount(terminal.url, tmp_path / "mnt") as mount:
        log = os.open(tmp_path / "mnt/log", os.O_WRONLY | os.O_CREAT)
        os.write(log, b"last words")
        assert mount.stop() == 0
        assert not is_mounted(tmp_path / "mnt")
        with pytest.raises(OSError, match="not connected"):
            os.close(log)
    assert terminal.stick.tree() == {"log": b"last words"}
    assert terminal.handles == {}


def test_sigterm_says_what_could_not_be_saved(terminal, tmp_path):
    with running_mount(terminal.url, tmp_path / "mnt", "--timeout", 2) as mount:
        log = os.open(tmp_path / "mnt/log", os.O_WRONLY | os.O_CREAT)
        terminal.call(terminal.power_off)
        os.write(log, b"last words")
        assert mount.stop() == 4
        assert "reach" in mount.log.splitlines()[-1]
        with pytest.raises(OSError, match="not connected"):
            os.close(log)


def test_a_spool_outlives_kill_9_and_an_absent_server(terminal, tmp_path):
    folder = tmp_path / "mnt"
    mount_it = ["mount", terminal.url, folder, "-o", "spool,timeout=2,max_load=100"]
    terminal.stick.put("log", b"0\n")
    terminal.call(terminal.power_off)
    with mount_point(folder):
        assert run_canfs(*mount_it).returncode == 0
        shell("mkdir mnt/d; echo x >mnt/d/a; mv mnt/d/a mnt/d/b; seq 50 >>mnt/log", tmp_path)
        crash(folder)

        assert "cleared the stale mount" in run_canfs(*mount_it).stderr
        assert shell("cat mnt/d/b; seq 51 99 >>mnt/log", tmp_path) == "x\n"
        remains = run_canfs("umount", folder)
        assert remains.returncode == 4
        assert "remain in the spool" in remains.stderr
        assert not is_mounted(folder)

        assert run_canfs(*mount_it).returncode == 0
        with Process([*CANFS, "sync", folder]) as sync:
            terminal.call(terminal.power_on)
            assert sync.wait(60) == 0
        numbers = b"".join(b"%d\n" % number for number in range(100))
        assert terminal.stick.tree() == {"d": None, "d/b": b"x\n", "log": numbers}

        assert run_canfs("umount", folder).returncode == 0


def test_sync_fails_until_what_was_set_aside_is_seen_to(terminal, tmp_path):
    folder = tmp_path / "mnt"
    terminal.stick.mkdir("taken")
    terminal.call(terminal.power_off)
    with running_mount(terminal.url, folder, "--spool"):
        (folder / "taken").write_text("mine")
        terminal.call(terminal.power_on)
        assert "set aside: /taken" in run_canfs("sync", folder).stderr
        assert run_canfs("sync", folder).returncode == 1

        (item,) = mount_status(folder)["spool"]["set_aside"]
        assert Path(item["file"]).read_text() == "mine"
        os.unlink(item["file"])
        assert run_canfs("sync", folder).returncode == 0


def test_wait_mounts_without_an_adapter_and_umount_clears_a_crash(tmp_path):
    folder = tmp_path / "mnt"
    with mount_point(folder):
        mounted = run_canfs("mount", "nosuchcan0", folder, "--wait")
        assert mounted.returncode == 0
        assert "nosuchcan0" in mounted.stderr
        shell("stat mnt", tmp_path)
        with pytest.raises(OSError, match="Input/output error"):  # unknown, which is not 0
            os.statvfs(folder)
        crash(folder)
        assert run_canfs("umount", folder).returncode == 0
        assert not is_mounted(folder)


def test_restart_mounts_again_after_each_kill_but_not_after_an_unmount(server, own_place):
    folder = own_place.local / "mnt"
    with mount_point(folder):
        assert run_canfs(server.url, folder, "-o", "restart,max_load=100").returncode == 0
        for number in range(2):
            os.kill(mount_status(folder)["pid"], signal.SIGKILL)
            eventually(lambda: run_canfs("status", folder).returncode == 0)
            own_place.sh(f"echo {number} >>$M/log")
        daemon = mount_status(folder)["pid"]
        keeper = Path("/proc", Path(f"/proc/{daemon}/stat").read_text().split()[3], "cmdline")
        assert run_canfs("umount", folder).returncode == 0
        eventually(lambda: not own_place.sh(f"cat {keeper} 2>/dev/null || true"))
        assert not is_mounted(folder)
    assert (own_place.served / "log").read_text() == "0\n1\n"


def test_restart_outlasts_a_kill_while_it_mounts_again(server, own_place):
    need_programs("pgrep")
    folder = own_place.local / "mnt"
    with mount_point(folder):
        assert run_canfs(server.url, folder, "-o", "restart,spool").returncode == 0
        status = mount_status(folder)
        keeper = Path(f"/proc/{status['pid']}/stat").read_text().split()[3]

        def successors():
            found = shell(f"pgrep -P {keeper} -f restart,spool || true", "/").split()
            return {int(pid) for pid in found} - {status["pid"]}

        with ExitStack() as held:
            os.kill(int(keeper), signal.SIGSTOP)
            os.kill(status["pid"], signal.SIGKILL)
            trio.run(handover.lock, Path(status["spool"]["folder"]), held)  # so it cannot get ready
            os.kill(int(keeper), signal.SIGCONT)
            eventually(lambda: not is_mounted(folder) and successors())
            os.kill(*successors(), signal.SIGKILL)
        eventually(lambda: run_canfs("status", folder).returncode == 0)
        assert run_canfs("umount", folder).returncode == 0
