"""The examples of docs/recipes.md and the systemd units, moved onto a test's bus and folders."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.support.mounts import eventually, mount_point, need_programs, shell, tree
from tests.support.needs import need
from tests.support.processes import PROJECT, run_canfs, running_service

RECIPES = (PROJECT / "docs/recipes.md").read_text()
CANFS = Path(sys.executable).with_name("canfs")


def examples(heading, language="sh"):
    section = RECIPES.partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    return re.findall(rf"```{language}\n(.*?)```", section, re.DOTALL)


def moved(text, url, home):
    text = re.sub(r"(socketcand://\S+/)?can0", url, text)
    return re.sub(r"/(mnt|media|var/backups)/|~/", rf"{home}/\1/", text)


@pytest.fixture
def home(tmp_path):
    for folder in ("mnt", "media/stick", "var/backups"):
        (tmp_path / folder).mkdir(parents=True)
    with ExitStack() as mount_points:
        for folder in ("mnt/tractor", "mnt/trial", "mnt/shared", "tractor"):
            mount_points.enter_context(mount_point(tmp_path / folder))
        yield tmp_path


def test_no_example_is_left_out():
    assert RECIPES.count("```sh\n") == 5


def test_backup_by_hand_and_from_cron(terminal, home):
    job = examples("Backup", "crontab")[0].partition(" root ")[2]
    terminal.stick.put("TASKDATA/TASKDATA.XML", b"<task/>")
    shell("exec 2>&1;" + moved(*examples("Backup"), terminal.url, home), home)
    assert tree(home / "var/backups/tractor/latest") == terminal.stick.tree()

    terminal.stick.put("NEW.TXT", b"new")
    assert shell(moved(job, terminal.url, home), home) == ""
    assert tree(home / "var/backups/tractor/latest") == terminal.stick.tree()


def test_datalogger(terminal, home):
    output = shell(moved(*examples("Datalogger"), terminal.url, home), home)
    assert "Pending:" in output
    assert terminal.stick.get("LOGS/track.csv").endswith(b"Z,52.1,5.2\n")


def test_serving_a_stick(spare_bus, home):
    (home / "media/stick/FIELD.XML").touch()
    output = shell("exec 2>&1\n" + moved(*examples("Serve a USB stick"), spare_bus, home), home)
    assert "FIELD.XML" in output


def test_a_remote_bus(terminal, home):
    terminal.stick.put("FIELD.XML", b"")
    assert "FIELD.XML" in shell(moved(*examples("A remote bus"), terminal.url, home), home)


def test_other_users(terminal, home):
    need(os.geteuid() == 0, "allow_other needs root")
    terminal.stick.put("FIELD.XML", b"")
    output = shell(moved(*examples("Let other users in"), terminal.url, home), home)
    assert re.search(r"-rwxr-xr-x 1 1000 1000 .* FIELD.XML", output)


def test_the_fstab_line_works_through_mount(terminal, home):
    """mount.fuse3 looks only in the system's folders, so the test has its own view of those."""
    isolated = not subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode
    need(isolated, "mount(8) needs root and a mount namespace")
    (home / "fstab").write_text(moved(*examples("Mount at boot", "fstab"), terminal.url, home))
    (home / "bin").mkdir()
    (home / "bin/canfs").symlink_to(CANFS)
    script = """
        mount --bind bin /usr/local/sbin
        trap 'umount -ql mnt/tractor || true' EXIT
        mount --fstab fstab --all
        mount --fstab fstab --all
        findmnt --noheadings --output SOURCE,FSTYPE mnt/tractor
        findmnt --noheadings --output OPTIONS mnt/tractor | grep -o allow_other
        echo booted >mnt/tractor/log
        canfs sync mnt/tractor
        umount mnt/tractor
    """
    shown = shell('unshare --mount bash -ec "$DO"', home, DO=script, LIBMOUNT_UTAB=home / "utab")
    assert shown.split() == [terminal.url, "fuse.canfs", "allow_other"]
    assert terminal.stick.get("log") == b"booted\n"


@pytest.mark.parametrize("name", ["backup", "mount", "serve"])
def test_systemd_accepts_the_unit(name, tmp_path):
    need_programs("systemd-analyze")
    shutil.copy(PROJECT / f"systemd/canfs-{name}@.service", tmp_path)
    complaints = shell(f"systemd-analyze verify ./canfs-{name}@can0.service 2>&1", tmp_path)
    assert "canfs" not in complaints


def unit_command(name, heading, url, home):
    """ExecStart, with the recipe's settings in a folder of the test's."""
    unit = (PROJECT / f"systemd/canfs-{name}@.service").read_text()
    command = re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1].replace("%i", "can0")
    settings = moved(f"BUS=can0\n{examples(heading, 'ini')[0]}", url, home)
    (home / f"{name}-can0.conf").write_text(settings)
    path = f"{CANFS.parent}:{os.environ['PATH']}"
    return ["env", f"PATH={path}", f"CANFS_SETTINGS_DIR={home}", *shlex.split(command)]


def test_the_commands_of_the_units_work_together(spare_bus, home):
    need(os.geteuid() == 0, "allow_other needs root")
    with (
        running_service(unit_command("mount", "Mount at boot", spare_bus, home)) as mount,
        running_service(unit_command("serve", "Serve a USB stick", spare_bus, home)),
    ):
        (home / "mnt/tractor/f").write_text("through")
        assert run_canfs("sync", home / "mnt/tractor").returncode == 0
        assert (home / "media/stick/f").read_text() == "through"
        with running_service(unit_command("backup", "Backup", spare_bus, home)) as backup:
            eventually((home / "var/backups/tractor/latest/f").exists)
            assert backup.stop() == 0
        assert mount.stop() == 0
