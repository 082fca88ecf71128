"""Refusals, conflicts, and sticks that are full or swapped."""

import errno
import os
import pathlib

import pytest
import trio

from canfs.store import Unreachable
from tests.support.terminal import Stick, Terminal
from tests.vfs.harness import APPEND, CREATE, at, fails
from tests.vfs.spool.harness import deliver, set_aside, spooled, switch_off, switch_on


async def test_a_file_that_was_never_shown_is_not_overwritten(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal(files={"a.csv": b"a week"}), away=True) as shell:
        await shell.put("a.csv", b"header" * 5000)
        await shell.put("b.csv", b"fine")
        await shell.terminal.power_on()
        await shell.rig.client.wait_online()
        with fails(errno.EIO):
            await shell.fs.sync()
        assert set_aside(shell) == {"/a.csv": b"header" * 5000}
        assert shell.stick.tree() == {"a.csv": b"a week", "b.csv": b"fine"}
        (item,) = shell.fs.report().set_aside
        assert item.reason == "it is on the server already"
        await shell.put("a.csv", b"on purpose")
        await shell.fs.sync()
        assert shell.stick.get("a.csv") == b"on purpose"
        pathlib.Path(item.file).unlink()
        assert shell.fs.report().set_aside == ()


@pytest.mark.parametrize("theirs", [b"THEM", b"longer"])
async def test_changes_made_on_the_terminal_survive(autojump_clock, tmp_path, theirs):
    names = ["overwritten", "edited", "replaced", "removed"]
    async with spooled(tmp_path, Terminal(files=dict.fromkeys(names, b"base"))) as shell:
        await shell.ls()
        await switch_off(shell.rig)
        await shell.put("overwritten", b"1")
        await shell.put("edited", b"2", os.O_WRONLY)
        await shell.put(".replaced.Ab3xYz", b"3", CREATE)
        await shell.mv(".replaced.Ab3xYz", "replaced")
        await shell.fs.unlink(at("removed"))
        for name in names:
            shell.stick.put(name, theirs)
        aside = await switch_on(shell)
        assert aside == {"/overwritten": b"1", "/edited": b"2", "/replaced": b"3", "/removed": None}
        assert shell.stick.tree() == dict.fromkeys(names, theirs)


async def test_appends_go_after_the_terminals_own(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal(files={"a": b"1", "d/b": b"1"})) as shell:
        await shell.cat("a"), await shell.find("d"), await shell.cat("d/b")
        await switch_off(shell.rig)
        await shell.put("a", b"3", APPEND), await shell.put("d/b", b"3", APPEND)
        shell.stick.put("a", b"12")
        shell.stick.delete("d")
        assert await switch_on(shell) == {}
        assert shell.stick.tree() == {"a": b"123", "d": None, "d/b": b"3"}


async def test_a_refused_log_fills_one_file_and_blocks_nothing(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal("8.3"), away=True) as shell:
        for line in (b"1\n", b"2\n"):
            await shell.put("no such name.log", line, APPEND)
            await shell.fs.mkdir(at(f"D{line[0]}"))
        assert await switch_on(shell) == {"/no such name.log": b"1\n2\n"}
        assert sorted(shell.stick.tree()) == ["D49", "D50"]


async def test_a_write_protected_stick_costs_one_wait(autojump_clock, tmp_path):
    async with spooled(tmp_path) as shell:
        shell.stick.write_protected = True
        for name in "abcde":
            await shell.put(name, name.encode())
        with trio.fail_after(60):
            assert await deliver(shell) == {f"/{name}": name.encode() for name in "abcde"}


async def test_a_passing_refusal_is_waited_out(autojump_clock, tmp_path):
    async with spooled(tmp_path) as shell:
        until = trio.current_time() + 20
        shell.terminal.before = lambda request: request.command == "open" and request.time < until
        await shell.put("log", b"line", APPEND)
        assert await deliver(shell) == {}
        assert shell.stick.get("log") == b"line"


async def test_half_a_copy_never_replaces_a_whole_file(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal(files={"f": b"whole"})) as shell:
        file = await shell.fs.open(at("new"), CREATE)
        await file.write(0, b"first")
        await shell.fs.sync()
        shell.stick.find("new").read_only = True
        await file.write(5, b"second")
        await shell.mv("new", "f")
        assert await deliver(shell) == {"/f": b"firstsecond"}
        with fails(errno.EIO):
            await file.flush()
        assert shell.stick.get("f") == b"whole"


async def test_a_full_stick_is_waited_for_and_a_delete_gets_past(autojump_clock, tmp_path):
    terminal = Terminal(sticks=[Stick(files={"big": bytes(9000)}, capacity=10_000)])
    data = bytes(range(250)) * 20
    async with spooled(tmp_path, terminal) as shell:
        await shell.put("log", data, APPEND)
        with fails(errno.ENOSPC):
            await shell.fs.sync()
        await trio.sleep(700)
        assert "full" in shell.fs.report().waiting
        assert await shell.cat("log") == data
        await shell.fs.unlink(at("big"))
        with trio.fail_after(10):
            assert await deliver(shell) == {}
        assert shell.stick.tree() == {"log": data}


@pytest.mark.parametrize("announce", [True, False])
async def test_pending_data_waits_for_its_own_stick(autojump_clock, tmp_path, announce):
    async with spooled(tmp_path) as shell, shell.open("log", APPEND) as log:
        await shell.fs.sync()
        await log.write(0, b"for the first\n")
        first = shell.terminal.swap(Stick("OTHER"), announce)
        await trio.sleep(5)
        await log.write(0, b"for the second\n")
        with pytest.raises(Unreachable, match="another stick"):
            await shell.fs.sync()
        assert first.name in shell.fs.report().waiting
        second = shell.terminal.swap(first, announce)
        await trio.sleep(10)
    assert first.tree() == {"log": b"for the first\n"}
    assert second.tree() == {"log": b"for the second\n"}
