import io
import json
import os
import shlex
import signal
import sys

import pytest

from canfs.cli.main import run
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


def test_ls_takes_h_as_ls_does_but_alone_it_asks_for_help(canfs, usb, capsys):
    (usb / "a.txt").write_bytes(bytes(1500))
    assert canfs("ls -lh a.txt")[1].startswith("---  1.5 kB  ")
    assert run(["ls", "-h"]) == 0
    assert capsys.readouterr().out.startswith("Usage: canfs ls")


def test_several_sources_go_into_a_folder_and_a_missing_one_stops_no_other(canfs, usb, tmp_path):
    (tmp_path / "here").mkdir()
    assert canfs("get a.txt none d here")[0] == 5
    assert names(tmp_path / "here") == ["a.txt", "d", "d/b.txt"]
    assert canfs("put here/a.txt none here/d /d")[0] == 5
    assert names(usb / "d") == ["a.txt", "b.txt", "d", "d/b.txt"]


def test_no_source_replaces_the_copy_of_another(canfs, usb, tmp_path):
    (usb / "d/a.txt").write_text("other")
    os.utime(usb / "d/a.txt", (LONG_AGO, LONG_AGO))
    (usb / "e").mkdir()
    for line, copies in (("get a.txt d/. .", tmp_path), ("put usb/a.txt usb/d/. /e", usb / "e")):
        code, _, error = canfs(line)
        assert (code, "d/a.txt: would replace the copy of " in error) == (1, True)
        assert [(copies / name).read_text() for name in ("a.txt", "b.txt")] == ["a.txt", "d/b.txt"]
    assert canfs("get d/b.txt d/. .")[0] == canfs("put usb/d/b.txt usb/d/. /e")[0] == 0


@pytest.mark.parametrize("runs", [1, 2])
def test_get_keeps_no_twin_in_anothers_place_on_a_disk_that_ignores_case(
    canfs, tmp_path, monkeypatch, runs
):
    def terminal():
        twins = Terminal("case-sensitive")
        for name, data in (("A.TXT", b"upper"), ("a.txt", b"lower")):
            twins.stick.put(name, data, stamp=LONG_AGO)
        return twins

    def replace_under_both_names(source, target, *, src_dir_fd, dst_dir_fd):
        os.rename(source, target, src_dir_fd=src_dir_fd, dst_dir_fd=dst_dir_fd)
        (tmp_path / "here" / target.swapcase()).unlink(missing_ok=True)
        (tmp_path / "here" / target.swapcase()).hardlink_to(tmp_path / "here" / target)

    assert canfs("get /. apart", terminal)[0] == canfs("get /. apart", terminal)[0] == 0
    monkeypatch.setattr(os, "replace", replace_under_both_names)
    for _ in range(runs):
        code, _, error = canfs("get /. here", terminal)
    assert (code, "a.txt: would replace the copy of " in error) == (1, True)
    assert (tmp_path / "here/A.TXT").read_bytes() == b"upper"


def test_a_dash_is_standard_output_and_input(canfs, usb, monkeypatch):
    assert canfs("get a.txt d/b.txt -") == (0, "a.txtd/b.txt", "")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"piped")))
    assert canfs("put - /d/b.txt") == (0, "", "")
    assert (usb / "d/b.txt").read_text() == "piped"
    assert canfs("put - /d")[0] == canfs("put - /none/")[0] == 1
    assert names(usb.parent) == ["usb", "usb/a.txt", "usb/d", "usb/d/b.txt"]


def test_a_standard_stream_that_fails_is_named(canfs, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    assert "standard input is closed" in canfs("put - /f")[2]
    with open("/dev/full", "wb", buffering=0) as full:
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(full))
        code, _, error = canfs("get a.txt -")
    assert (code, error.startswith("canfs: /dev/stdout: ")) == (6, True)


def test_exclude_and_dry_run(canfs, usb, tmp_path):
    assert canfs("get / new -n") == (0, "/a.txt\n/d/b.txt\n", "")
    assert canfs("put usb /new --dry-run --exclude A.*") == (0, "/new/d/b.txt\n", "")
    assert names(tmp_path) == ["usb", "usb/a.txt", "usb/d", "usb/d/b.txt"]
    assert canfs("get / new --exclude /D/")[0] == canfs("put usb/d /e --exclude *.txt")[0] == 0
    assert (names(tmp_path / "new"), names(usb / "e")) == (["a.txt"], [])


def test_ctrl_c_says_that_the_transfer_can_be_resumed(canfs):
    terminal = Terminal(files={"F": bytes(50_000)})

    def press_ctrl_c(request):
        if request.command == "read" and terminal.count("read") == 1:
            signal.raise_signal(signal.SIGINT)

    terminal.before = press_ctrl_c
    message = "canfs: interrupted; run the same command again to resume\n"
    assert canfs("get F .", lambda: terminal) == (130, "", message)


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
        ("get a.txt d/b.txt none", 5, "none: no such folder"),
        ("put usb/a.txt usb/d /a.txt", 5, "/a.txt: no such folder"),
        ("get a.txt d/a.txt .", 2, "would replace the copy of a.txt"),
        ("put - usb/a.txt /", 2, "one of several"),
        ("get d -", 1, "/d: Is a directory"),
        ("get d . --exclude ''", 2, "can match no name"),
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
