import os
import re
import signal
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

from canfs.cli import demo
from canfs.cli.main import run
from canfs.isobus.sim import tractor
from tests.support.needs import need
from tests.support.processes import CANFS, Process


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The demo's temporary folder goes here, and must be gone afterwards with all that used it."""
    need(os.access("/dev/fuse", os.R_OK | os.W_OK), "no access to /dev/fuse")
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    yield tmp_path
    assert str(tmp_path) not in Path("/proc/self/mountinfo").read_text()
    assert list(tmp_path.iterdir()) == []
    places = subprocess.run("readlink /proc/[0-9]*/cwd", shell=True, capture_output=True, text=True)
    assert str(tmp_path) not in places.stdout


def test_it_copies_both_ways_and_leaves_a_shell_in_the_mount(scratch):
    typed = "findmnt -no FSTYPE -T .; ls; echo hello >note; cat ../usb/note"
    done = subprocess.run(
        [*CANFS, "demo", "--shell"], input=typed, capture_output=True, text=True, timeout=120
    )
    assert (done.returncode, done.stderr) == (0, "")
    copies = re.findall(r"([\d.]+) kB in (\d+) frames .* load (\d+)%, bytes match", done.stdout)
    assert len(copies) == 5
    assert all(int(frames) * 7 < float(kilobytes) * 1000 for kilobytes, frames, _ in copies)
    assert all(int(load) <= 100 for _, _, load in copies), "the bus is not paced"
    assert {"fuse.canfs", "TASKDATA", "field.xml", "hello"} <= set(done.stdout.splitlines())


def test_the_psion_is_mounted_over_a_paced_cable(scratch):
    command = [*CANFS, "demo", "--psion", "--shell"]
    done = subprocess.run(command, input="ls", capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    shares = re.findall(r"(\d+)% of the line, bytes match", done.stdout)
    assert len(shares) == 3
    assert all(int(share) < 100 for share in shares), "the cable is not paced"
    assert {"Documents", "story.txt"} <= set(done.stdout.splitlines())


def test_ctrl_c_in_mid_copy_clears_everything_away(scratch):
    with Process([*CANFS, "demo"], start_new_session=True) as process:
        assert any(line.startswith("$ cp") for line in process.stdout)
        os.killpg(process.pid, signal.SIGINT)
        assert (process.wait(60), process.log.strip()) == (130, "canfs: interrupted")


def test_a_copy_that_differs_fails_the_demo(scratch, monkeypatch, capsys):
    wrong = demo.Step("", "cp field.xml other", "usb/yield.csv", "other")
    monkeypatch.setattr(demo, "STEPS", [wrong])
    monkeypatch.setattr(demo, "_set_up", lambda stage, relay: None)
    assert run(["demo"]) == 1
    assert "a copy that differs" in capsys.readouterr().err


def test_without_rsync_it_names_the_cure(monkeypatch, capsys):
    monkeypatch.setenv("PATH", "/nowhere")
    assert run(["demo"]) == 1
    assert "apt install rsync" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("files", "folder"), [(tractor.stick_files(), "TASKDATA"), (tractor.office_files(), "plan")]
)
def test_the_sample_tasks_have_the_files_that_they_name(files, folder):
    task = ElementTree.fromstring(files[f"{folder}/TASKDATA.XML"]).find("TSK")
    named = [log.get("A") for log in task.iter("TLG")] + [map.get("G") for map in task.iter("GRD")]
    assert [f"{folder}/{name}.BIN" for name in named] == [name for name in files if ".BIN" in name]
