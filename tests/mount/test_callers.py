"""Killed programs go, and take their traffic with them. Living ones are left alone."""

import os
import signal
import sys
import time

import pytest

from tests.support.mounts import eventually, running_mount, shell
from tests.support.processes import Process, running_bus, terminal_in_thread
from tests.support.terminal import Terminal

# One call of a megabyte takes over a minute and a half at the wire's pace.
LONG_BEFORE_THE_CALL_ENDS = 20


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A terminal, with a mount that keeps to the wire's pace at `mnt` in its `folder`."""
    terminal = Terminal()
    terminal.folder = home = tmp_path_factory.mktemp("slow")
    state = ["env", f"XDG_STATE_HOME={home}/state", f"XDG_CACHE_HOME={home}/cache"]
    with (
        running_bus() as bus,
        terminal_in_thread(bus.url, terminal),
        running_mount(bus.url, home / "mnt", "--max-message", 1700, max_load=99, prefix=state),
    ):
        yield terminal


def wait_for_more(terminal, command):
    before = terminal.count(command)
    eventually(lambda: terminal.count(command) > before + 1)


def falls_silent(terminal):
    before = terminal.count("read", "write")
    time.sleep(0.5)
    return terminal.count("read", "write") == before


@pytest.mark.parametrize(
    ("arguments", "command", "number"),
    [
        ("if=mnt/huge of=/dev/null", "read", signal.SIGKILL),
        ("if=/dev/zero of=mnt/up", "write", signal.SIGTERM),
    ],
)
def test_a_killed_program_goes_and_its_traffic_stops(slow, arguments, command, number):
    slow.stick.put("huge", b"", size=5_000_000)
    with Process(["dd", "bs=1M", *arguments.split()], cwd=slow.folder) as dd:
        wait_for_more(slow, command)
        dd.send_signal(number)
        assert dd.wait(LONG_BEFORE_THE_CALL_ENDS) == -number
    eventually(lambda: falls_silent(slow))


def test_so_does_one_that_inherited_its_file(slow):
    slow.stick.put("inherited", b"", size=5_000_000)
    with (
        open(slow.folder / "mnt/inherited", "rb") as file,
        Process(["dd", "bs=1M", "of=/dev/null"], stdin=file) as dd,
    ):
        wait_for_more(slow, "read")
        dd.kill()
        assert dd.wait(LONG_BEFORE_THE_CALL_ENDS) == -signal.SIGKILL


@pytest.mark.parametrize(
    ("call", "command"), [("read(2**20)", "read"), ("write(bytes(2**20))", "write")]
)
def test_ctrl_c_reaches_a_program_that_handles_it(slow, call, command):
    slow.stick.put(command, b"", size=5_000_000)
    program = f"""
import signal, sys
signal.signal(signal.SIGINT, lambda *_: sys.exit(7))
open("mnt/{command}", "r+b", 0).{call}"""
    with Process([sys.executable, "-c", program], cwd=slow.folder) as python:
        wait_for_more(slow, command)
        python.send_signal(signal.SIGINT)
        assert python.wait(LONG_BEFORE_THE_CALL_ENDS) == 7


def test_so_does_the_signal_by_which_rsync_stops_its_writer(slow):
    """Were the write to succeed first, rsync's handler would write the same bytes again."""
    program = """
import signal, sys
open("/proc/self/comm", "wb", 0).write(b"rsync")
signal.signal(signal.SIGUSR1, lambda *_: sys.exit(7))
open("mnt/partial", "wb", 0).write(bytes(2**20))"""
    with Process([sys.executable, "-c", program], cwd=slow.folder) as python:
        wait_for_more(slow, "write")
        python.send_signal(signal.SIGUSR1)
        assert python.wait(LONG_BEFORE_THE_CALL_ENDS) == 7


def test_a_writer_outlives_the_killed_opener_of_its_file(slow):
    data = os.urandom(20_000)
    (slow.folder / "data").write_bytes(data)
    script = "exec 3>mnt/orphan; (dd if=data bs=1M status=none >&3; echo $? >ended) & wait"
    with Process(["bash", "-c", script], cwd=slow.folder) as opener:
        wait_for_more(slow, "write")
        opener.kill()
    eventually(lambda: shell("cat ended 2>/dev/null || true", slow.folder))
    assert (slow.folder / "ended").read_text() == "0\n"
    eventually(lambda: slow.stick.get("orphan") == data)
