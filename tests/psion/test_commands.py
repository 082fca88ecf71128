"""The real commands, on ptys and on a loopback socket."""

import json
import os
import select
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from canfs.cli.main import run
from canfs.psion.cable import open_cable
from tests.cli.conftest import restore_logging  # noqa: F401
from tests.support.mounts import mount_point, need_programs, shell, tree
from tests.support.processes import CANFS, PATIENCE, run_canfs, running_service
from tests.support.psion.processes import running_mount, running_psion
from tests.support.stores import noise


def test_rsync_twice_on_a_mount_sends_nothing_the_second_time(tmp_path, variant):
    need_programs("rsync")
    for name in ("ram", "home/Docs"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "ram/STALE").touch()
    (tmp_path / "home/Docs/a.txt").write_bytes(noise(5000))
    os.utime(tmp_path / "home/Docs/a.txt", (1_000_000_001,) * 2)
    with (
        open_cable(paced=False) as cable,
        running_psion(cable, variant, tmp_path / "ram"),
        mount_point(tmp_path / "mnt") as folder,
        running_mount(cable, folder),
    ):
        assert "a.txt" in shell("rsync -ai --delete home/ mnt/", tmp_path)
        assert shell("rsync -ai --delete home/ mnt/", tmp_path) == ""
        second = run_canfs("ls", f"psion:{cable.computer}")
        assert (second.returncode, "another program is using it" in second.stderr) == (3, True)
    spell = str if variant == "epoc" else str.upper
    assert tree(tmp_path / "ram") == {spell("Docs"): None, spell("Docs/a.txt"): noise(5000)}


def test_scan_reaches_an_emulator_through_a_socket(tmp_path):
    for name in ("ram", "card"):
        (tmp_path / name).mkdir()
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(2) as pool:
        listener.settimeout(PATIENCE)
        bus = f"psion:socket://127.0.0.1:{listener.getsockname()[1]}"

        def join():
            with listener.accept()[0] as one, listener.accept()[0] as other:
                while True:
                    for near in select.select([one, other], [], [])[0]:
                        if not (data := near.recv(4096)):
                            return
                        (other if near is one else one).sendall(data)

        pool.submit(join)
        with running_service([*CANFS, "serve", bus, "ram", "card", "--variant=sibo"], cwd=tmp_path):
            (found,) = json.loads(run_canfs("scan", bus, "--json").stdout)
    assert "SIBO" in found["name"]
    assert [(each["name"], each["removable"]) for each in found["volumes"]] == [
        ("M", False),
        ("A", True),
    ]


@pytest.mark.parametrize(
    ("line", "code", "says"),
    [
        ("ls psion:NONE --max-load 80", 2, "--max-load means nothing on a Psion"),
        ("scan psion:NONE --address 0x80", 2, "--address means nothing on a Psion"),
        ("ls psion:NONE --bitrate 250000", 2, "--bitrate 250000 is no rate of a Psion"),
        ("serve psion:NONE . --case-sensitive", 2, "--case-sensitive means nothing on a Psion"),
        ("serve none0 . --variant sibo", 2, "--variant means nothing on ISOBUS"),
        ("trace psion:NONE", 2, "only on CAN"),
        ("ls psion:", 3, "use psion:/dev/ttyUSB0"),
        ("ls psion:socket://127.0.0.1", 3, "psion:socket://HOST:PORT"),
        ("ls psion:NONE", 3, "no such port; plug the adapter in"),
        ("serve psion:NONE .", 3, "no such port; plug the adapter in"),
        ("ls psion:FILE", 3, "it is no serial port"),
    ],
)
def test_a_mistake_is_one_line_with_its_cure(tmp_path, monkeypatch, capsys, line, code, says):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "FILE").touch()
    assert run(line.split()) == code
    (complaint,) = capsys.readouterr().err.splitlines()
    assert says in complaint
