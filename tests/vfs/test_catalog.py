"""Kept times, modes and owners."""

import time

import pytest
import trio

from canfs.vfs.metadata import Metadata
from tests.support.terminal import Terminal
from tests.vfs.harness import APPEND, CREATE, LONG_AGO, at, mount, mounted, open_bus

FILES = {"A": b"one", "B": b"two", "C": b"six"}


def terminal_with_clock(clock):
    terminal = Terminal("no-clock" if clock == "none" else "v4")
    terminal.clock_offset = {"behind": -7200, "ahead": 7200}.get(clock, 0)
    if clock == "stopped":
        terminal.now = terminal.stick.now = lambda: LONG_AGO + 100
    return terminal


@pytest.mark.parametrize("clock", ["right", "behind", "ahead", "none", "stopped"])
async def test_rsync_moves_only_what_changed(autojump_clock, tmp_path, clock):
    async with open_bus(terminal_with_clock(clock)) as rig:
        async with mount(rig, tmp_path) as shell:
            assert await shell.rsync("D", {"A": b"one"}) == ["A"]
            await trio.sleep(10)
            assert await shell.rsync("D", FILES) == ["B", "C"]
            assert await shell.rsync("D", FILES) == []
        async with mount(rig, tmp_path) as shell:
            assert await shell.rsync("D", FILES) == []
            found = await shell.find("D/A")
            assert (found.mode, found.uid, found.gid) == (0o640, 1234, 1234)
            assert (await shell.find("D")).mtime_ns == LONG_AGO * 10**9

            await trio.sleep(2)
            shell.stick.put("D/A", b"longer")
            shell.stick.put("D/B", b"TWO")
            await trio.sleep(4)
            blind = clock in ("none", "stopped")
            assert await shell.rsync("D", FILES) == (["A"] if blind else ["A", "B"])


async def test_an_edit_is_caught_before_our_own_stamp_is_known(autojump_clock):
    async with mounted() as shell:
        await shell.rsync("", FILES)
        for n in range(30):  # never quiet enough to fetch stamps
            await shell.fs.mkdir(at(f"D{n}"))
            await trio.sleep(0.2)
        shell.stick.put("B", b"TWO")
        await trio.sleep(5)
        assert await shell.rsync("", FILES) == ["B"]


async def test_metadata_follows_renames_and_goes_with_deletes(autojump_clock, tmp_path):
    async with open_bus() as rig:
        async with mount(rig, tmp_path) as shell:
            await shell.rsync("D", FILES)
            await shell.mv("D", "E")
            await shell.fs.set_metadata((), Metadata(0o711, mtime_ns=5))
            await trio.sleep(1)
            stamp = shell.stick.find("E/A").stamp
            await shell.fs.unlink(at("E/A"))
            shell.stick.put("E/A", b"one", stamp=stamp)
        async with mount(rig, tmp_path) as shell:
            root = await shell.find("")
            assert (root.mode, root.mtime_ns) == (0o711, 5)
            assert (await shell.find("E/A")).mode is None
            assert await shell.rsync("E", FILES) == ["A"]


async def test_our_own_write_keeps_the_mode_and_moves_the_time(autojump_clock):
    async with mounted() as shell:
        await shell.put("F", b"one", CREATE, Metadata(0o600, mtime_ns=5))
        await shell.fs.set_metadata(at("F"), Metadata(mtime_ns=5))
        await trio.sleep(10)
        began = time.time_ns()
        await shell.put("F", b"two", APPEND)
        await trio.sleep(10)
        found = await shell.find("F")
        assert found.mode == 0o600
        assert found.mtime_ns >= began


async def test_a_time_set_before_close_holds(autojump_clock):
    async with mounted() as shell:
        async with shell.open("F", CREATE) as file:
            await file.write(0, b"as cp -a does")
            await file.set_metadata(Metadata(0o444, mtime_ns=5))
        await trio.sleep(10)
        found = await shell.find("F")
        assert (found.mtime_ns, found.mode, found.read_only) == (5, 0o444, True)


async def test_without_a_clock_a_file_never_looks_unchanged_to_the_next_mount(
    autojump_clock, tmp_path
):
    began = time.time_ns()
    async with open_bus(Terminal("no-clock", {"F": b"one"})) as rig:
        async with mount(rig, tmp_path) as shell:
            first = (await shell.find("F")).mtime_ns
        assert began <= first <= time.time_ns()
        async with mount(rig, tmp_path) as shell:
            assert (await shell.find("F")).mtime_ns > first
