import errno
import os
import subprocess
import sys

import click
import pytest

from canfs.cli import logs
from canfs.cli.errors import Exit, Failure, describe
from canfs.cli.main import run
from canfs.errors import BusError
from canfs.store import Unreachable, VolumeGone, os_error
from tests.support.captures import capture_path


@pytest.mark.parametrize(
    ("error", "line", "code"),
    [
        (os_error(errno.ENOENT, ("a",)), "/a: No such file or directory; check the path", 5),
        (OSError(errno.ENOSPC, "the stick is full; empty it"), "the stick is full; empty it", 6),
        (OSError(errno.EACCES, "is read-only", "/a", None, "/b"), "/a -> /b: is read-only", 7),
        (BusError("can0 is down; bring it up"), "can0 is down; bring it up", 3),
        (Unreachable("the bus is silent"), "the bus is silent", 4),
        (VolumeGone("the stick was pulled"), "the stick was pulled", 4),
        (Failure("too late", Exit.REFUSED), "too late", 7),
        (click.UsageError("Bad\n  thing."), "bad thing; see 'canfs --help'", 2),
        (KeyboardInterrupt(), "interrupted", 130),
        (BrokenPipeError(), "", 141),
        (SystemExit(3), "", 3),
        (OSError(errno.EIO, "bad", "a\nb\x1b[2J"), r"a\nb\x1b[2J: bad", 1),
    ],
)
def test_each_error_is_one_line_and_a_code_even_inside_groups(error, line, code):
    assert describe(error) == (line, code)
    assert describe(BaseExceptionGroup("", [BaseExceptionGroup("", [error])])) == (line, code)


def test_a_group_is_told_by_its_most_telling_member():
    group = ExceptionGroup("", [RuntimeError("fallout"), Unreachable("gone")])
    assert describe(group) == ("gone", 4)


def test_a_bug_asks_for_a_report():
    line, code = describe(KeyError("x"))
    assert line.startswith("internal error (KeyError: 'x')")
    assert code == 1


@pytest.mark.parametrize(
    ("text", "shown"),
    [("Ölfeld 畑.xml", "Ölfeld 畑.xml"), ("a\x9b\u202e\udcff\r", r"a\x9b\u202e\udcff\r")],
)
def test_escape_leaves_only_printable_text(text, shown):
    assert logs.escape(text) == shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("moutn can0 /mnt", "no such command 'moutn'; did you mean 'mount'?"),
        ("moutn can0 /mnt -o ro", "did you mean 'mount'?"),
        ("frobnicate", "no such command 'frobnicate'"),
        ("ls", "missing argument 'BUS'"),
        ("get can0 /F", "missing argument 'LOCAL'"),
        ("put can0 f", "missing argument 'REMOTE'"),
        ("ls can0 --nonsense", "--nonsense"),
        ("ls can0 --address 254", "'254' is not an address"),
        ("ls can0 --server 12345", "neither an address"),
        ("ls can0 --timeout nan", "not a number of seconds"),
        ("ls can0 --max-load 101", "from 10 to 100"),
        ("serve can0 . --protocol-version 5", "from 2 to 4"),
        ("serve can0 A=. A=..", "two volumes are called A"),
        ("serve can0 A=", "names no folder"),
    ],
)
def test_a_usage_error_is_one_line(arguments, words, capsys):
    assert run(arguments.split()) == 2
    output = capsys.readouterr()
    assert words in output.err
    assert (output.out, output.err.count("\n")) == ("", 1)


@pytest.mark.parametrize("bus", ["can0", "tractor", "slcan:/dev/ttyACM0"])
def test_bus_and_mount_point_alone_mean_mount(bus, tmp_path, capsys):
    assert run([bus, str(tmp_path), "-o", "rw,nonsense"]) == 2
    assert "nonsense" in capsys.readouterr().err


def _trace_into(output):
    command = [sys.executable, "-m", "canfs", "trace", capture_path("isobusfs-interactive")]
    return subprocess.run(command, stdout=output, stderr=subprocess.PIPE, text=True, timeout=60)


def test_a_reader_that_left_ends_the_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    result = _trace_into(writer)
    os.close(writer)
    assert (result.returncode, result.stderr) == (141, "")


def test_output_that_cannot_be_written_is_an_error():
    with open("/dev/full", "w") as full:
        result = _trace_into(full)
    assert (result.returncode, result.stderr.count("\n")) == (6, 1)
