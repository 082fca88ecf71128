import json
import os
import shlex
import sys

import pytest

from tests.support.library import run_beside
from tests.support.rig import Served
from tests.support.terminal import Terminal

LONG_AGO = 1_700_000_000


@pytest.fixture
def usb(tmp_path, monkeypatch):
    usb = tmp_path / "usb"
    (usb / "d").mkdir(parents=True)
    for name in ("a.txt", "d/b.txt"):
        (usb / name).write_text(name)
    for name in ("a.txt", "d/b.txt", "d"):
        os.utime(usb / name, (LONG_AGO, LONG_AGO))
    monkeypatch.chdir(tmp_path)
    return usb


@pytest.fixture
def canfs(usb, capsys):
    def run(line, server=lambda: Served(usb)):
        command, *arguments = shlex.split(line)
        code = run_beside(server, [command, "can0", *arguments])
        return (code, *capsys.readouterr())

    return run


def names(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def test_ls(canfs):
    assert canfs("ls -R")[1].splitlines() == [
        "---  5  2023-11-14 22:13:20  a.txt",
        "d--  -  2023-11-14 22:13:20  d",
        "---  7  2023-11-14 22:13:20  d/b.txt",
    ]
    assert json.loads(canfs("ls d --json")[1]) == [
        {
            "name": "b.txt",
            "path": "/d/b.txt",
            "is_dir": False,
            "size": 7,
            "modified": "2023-11-14T22:13:20+00:00",
            "read_only": False,
            "hidden": False,
        }
    ]


def test_names_from_the_bus_are_escaped(canfs):
    output = canfs("ls", lambda: Terminal("no-clock", {"a\u202egpj.exe": b""}))[1]
    assert output.split() == ["---", "0", "-", r"a\u202egpj.exe"]


def test_scan(canfs):
    head, volume = canfs("scan", Terminal)[1].splitlines()
    (server,) = json.loads(canfs("scan --json", Terminal)[1])
    assert head == f"0xF8  NAME {server['name']}  version 4  up to 32 open files"
    assert volume == "  E82C-0533  removable  16.0 GB free of 16.0 GB"
    assert server["volumes"][0]["total"] == 16 * 10**9
    assert canfs(f"ls --server {server['name']}", Terminal) == (0, "", "")


def test_changes_are_quiet_and_reach_the_folder(canfs, usb):
    for line in (
        "mkdir -p /e/f",
        "cp a.txt d /e",
        "mv /e/d /e/D",
        "mv a.txt e/f/",
        "cp -f e/D/b.txt e/a.txt",
        "rm -r d",
        "rm -f missing",
        "attrib e/a.txt --read-only",
        "get /e .",
        "put e /again",
    ):
        assert canfs(line) == (0, "", ""), line
    assert names(usb / "e") == names(usb / "again") == ["D", "D/b.txt", "a.txt", "f", "f/a.txt"]
    assert (usb / "again/a.txt").read_text() == "d/b.txt"
    assert canfs("attrib e/a.txt")[1].startswith("-r-")


@pytest.mark.parametrize(
    ("line", "code", "words"),
    [
        ("ls /none", 5, "/none: No such file"),
        ("ls --volume NONE", 4, "NONE"),
        ("ls --server 0x10", 4, "0x10"),
        ("get /none .", 5, "/none: No such file"),
        ("get /a.txt none/", 5, "none/: no such folder"),
        ("put none /", 5, "none: No such file"),
        ("put usb/a.txt /none/", 5, "/none/: no such folder"),
        ("rm d", 1, "/d: is not empty; add -r"),
        ("rm -r /", 7, "the root cannot be deleted"),
        ("mv a.txt d/b.txt", 1, "/d/b.txt: is already there"),
        ("mv a.txt none/", 5, "none/: no such folder"),
        ("cp a.txt /", 1, "onto or into itself"),
        ("put usb/a.txt ''", 2, "it is empty"),
        ("get /a.txt ''", 2, "LOCAL is empty"),
        ("rm -f '*.txt'", 2, "no patterns"),
        ("mkdir d", 1, "/d: File exists"),
    ],
)
def test_a_failure_is_one_line_and_changes_nothing(line, code, words, canfs, usb):
    result, output, error = canfs(line)
    assert (result, output, error.count("\n")) == (code, "", 1)
    assert words in error
    assert names(usb.parent) == ["usb", "usb/a.txt", "usb/d", "usb/d/b.txt"]


def test_one_bad_path_does_not_stop_the_others(canfs, usb):
    assert canfs("rm none a.txt")[0] == 5
    assert names(usb) == ["d", "d/b.txt"]


def test_a_read_only_server_refuses(canfs, usb):
    assert canfs("put usb/a.txt /d", lambda: Served(usb, read_only=True))[0] == 7


def test_eject(canfs):
    terminal = Terminal()
    assert canfs("eject", lambda: terminal) == (0, "", "")
    assert terminal.sticks == []


def test_a_terminal_gets_a_progress_bar_unless_quiet(canfs, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert "5/5 bytes" in canfs("get a.txt .")[2]
    assert canfs("get -q a.txt .")[2] == ""
