"""The command line of `canfs mount`, and what it refuses."""

import os
import socket

import pytest

from canfs.cli import main, mount_service
from canfs.isobus.client.client import Client
from canfs.mount import mountpoint
from tests.support.mounts import is_mounted, need_fuse, running_mount
from tests.support.processes import run_canfs, running_bus


@pytest.fixture(autouse=True)
def _keep_logging(monkeypatch):
    monkeypatch.setattr("canfs.cli.logs.to_stderr", lambda *_, **__: None)


@pytest.fixture
def parsed(monkeypatch, tmp_path):
    """What a command line asks of the mount."""
    calls = []
    monkeypatch.setattr(mountpoint, "prepare", lambda path: None)
    monkeypatch.setattr(mount_service, "run_mount", lambda *arguments: calls.append(arguments))

    def parse(*arguments):
        assert main.run(["mount", "can0", str(tmp_path), "-f", *arguments]) == 0
        backend, extras, verbose, _ = calls.pop()
        return (backend, verbose), extras

    return parse


def refusal(capsys, *arguments):
    code = main.run([str(argument) for argument in arguments])
    (line,) = capsys.readouterr().err.splitlines()
    return code, line


@pytest.mark.parametrize(
    ("options", "flags"),
    [
        ("ro,all_volumes,verbose,verbose", "--read-only --all-volumes -vv"),
        (
            "wait,spool,spool_limit=2M,timeout=1.5",
            "--wait --spool --spool-limit 2048K --timeout 1.5",
        ),
        ("append-only=*.BIN,append_only=/LOG", "--append-only *.BIN --append-only /LOG"),
        ("volume=A=B,server=0x80,max-load=50", "--volume A=B --server 128 --max-load 50"),
        (
            "address=7,manufacturer=9,bitrate=500000",
            "--address 7 --manufacturer 9 --bitrate 500000",
        ),
        ("window=4,max_message=99", "--window 4 --max-message 99"),
        ("no-shortcuts", "--no-shortcuts"),
        ("no_shortcuts", "--no-shortcuts"),
        ("rw,_netdev,nofail,noauto,dev,suid,noatime,user=pi,x-systemd.automount,noexec,exec", ""),
    ],
)
def test_options_say_the_same_as_flags(parsed, options, flags):
    assert parsed("-o", options) == parsed(*flags.split())


def test_options_without_a_flag(parsed):
    _, extras = parsed("-o", "uid=7,gid=8", "-o", "umask=027,allow_other,noexec")
    assert extras.ownership == {"uid": 7, "gid": 8, "umask": 0o27}
    assert extras.for_kernel == {"allow_other", "noexec"}


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("-o wait,nonsense", "'nonsense'"),
        ("-o timeout=soon", "'timeout=soon'"),
        ("-o timeout", "needs a value"),
        ("-o spool=no", "takes no value"),
        ("-o umask=9", "octal"),
        ("-o uid=pi", "'uid=pi'"),
        ("-o spool,spool_limit=lots", "'lots'"),
        ("--timeout 5 -o timeout=6", "--timeout says otherwise"),
        ("--volume A -o all_volumes", "not both"),
        ("--spool -o ro", "nothing to spool"),
        ("--spool-limit 1M", "needs --spool"),
    ],
)
def test_a_bad_option_is_named(capsys, tmp_path, arguments, named):
    code, line = refusal(capsys, "mount", "can0", tmp_path, *arguments.split())
    assert code == 2
    assert named in line


@pytest.mark.parametrize(
    ("name", "said"), [("missing", "does not exist; create it"), ("file", "is not a folder")]
)
def test_a_bad_mount_point_is_named(capsys, tmp_path, name, said):
    need_fuse()
    (tmp_path / "file").touch()
    code, line = refusal(capsys, "mount", "can0", tmp_path / name, "-f")
    assert code == 1
    assert f"{tmp_path / name} {said}" in line


def test_without_a_fuse_device(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(mountpoint, "FUSE_DEVICE", str(tmp_path / "fuse"))
    code, line = refusal(capsys, "mount", "can0", tmp_path, "-f")
    assert code == 1
    assert "fuse is missing; run `sudo modprobe fuse`" in line


def test_a_mount_that_would_hide_its_own_state(capsys):
    need_fuse()
    code, line = refusal(capsys, "mount", "can0", os.environ["XDG_STATE_HOME"], "-f")
    assert code == 1
    assert "would hide" in line


def test_a_busy_mount_point(capsys, tmp_path):
    with running_mount("nosuchcan0", tmp_path / "mnt", "--wait"):
        code, line = refusal(capsys, "mount", "can0", tmp_path / "mnt", "-f")
    assert code == 1
    assert "busy: nosuchcan0 is already mounted" in line


@pytest.mark.parametrize("command", ["status", "sync", "umount"])
def test_asking_a_plain_folder(capsys, tmp_path, command):
    code, line = refusal(capsys, command, tmp_path)
    assert code == 1
    assert f"{tmp_path} is not a canfs mount point" in line


def daemon_refusal(bus, folder):
    need_fuse()
    done = run_canfs("mount", bus, folder)
    assert not is_mounted(folder)
    (line,) = done.stderr.splitlines()
    return done.returncode, line


def test_the_daemon_tells_of_a_missing_interface(tmp_path):
    code, line = daemon_refusal("nosuchcan0", tmp_path)
    assert code == 3
    assert "nosuchcan0" in line


def test_the_daemon_tells_of_a_missing_socketcand(tmp_path):
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        place = f"127.0.0.1:{unheard.getsockname()[1]}"
        code, line = daemon_refusal(f"socketcand://{place}/can0", tmp_path)
    assert code == 3
    assert place in line


def test_no_server(capsys, tmp_path, monkeypatch):
    need_fuse()
    real = Client.connect
    monkeypatch.setattr(Client, "connect", lambda self: real(self, 0.3))
    with running_bus() as bus:
        code, line = refusal(capsys, "mount", bus.url, tmp_path, "-f")
    assert code == 4
    assert "silent" in line
    assert not is_mounted(tmp_path)
