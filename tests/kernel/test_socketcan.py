"""The commands on a kernel interface."""

import os
import subprocess
import time

import pytest

from canfs.cli.main import run
from canfs.isobus.sim import tractor
from tests.support.processes import CANFS, running_server, running_service


def shell(command, folder):
    subprocess.run(command, shell=True, cwd=folder, check=True, timeout=120)


def test_serve_mount_cp_and_rsync_then_the_interface_goes_down_and_up(tmp_path, can0):
    field = os.urandom(5000)
    tractor.write_files(tmp_path, {"field.xml": field, "usb/TASKDATA/LOG.BIN": os.urandom(3000)})
    (tmp_path / "tractor").mkdir()
    with (
        running_server("can0", tmp_path / "usb", max_load=80) as server,
        running_service([*CANFS, "mount", "-f", "can0", tmp_path / "tractor"]) as mount,
    ):
        shell("cp field.xml tractor/ && rsync -r tractor/ backup/ && diff -r usb backup", tmp_path)
        assert (tmp_path / "usb/field.xml").read_bytes() == field

        can0("down")
        time.sleep(2.5)  # long enough for each to try again, and log again if it were going to
        can0("up")
        shell("cp field.xml tractor/again.xml", tmp_path)
        assert (tmp_path / "usb/again.xml").read_bytes() == field
        for process in (mount, server):
            assert process.stop() == 0
            assert process.log.count("can0 is down") == 1
    assert not os.path.ismount(tmp_path / "tractor")


@pytest.mark.parametrize(
    ("interface", "line"),
    [("can7", "can7: no such CAN interface"), ("can0", "can0 is down; run 'ip link set can0 up")],
)
def test_an_unusable_interface_gets_one_line(interface, line, tmp_path, can0, capsys):
    can0("down")
    for command in (["serve", interface, tmp_path], ["mount", "-f", interface, tmp_path]):
        assert run([str(word) for word in command]) == 3
        (said,) = capsys.readouterr().err.splitlines()
        assert said.startswith(f"canfs: {line}")
    assert not os.path.ismount(tmp_path)
