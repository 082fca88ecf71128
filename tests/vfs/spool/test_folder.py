"""The spool on the local disk: its lock, its format, its size, and damage to it."""

import errno
import os
import pathlib
import random
import shutil

import pytest
import trio

from canfs.vfs.errors import SpoolError
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending.spool import inspect
from tests.support.terminal import Terminal
from tests.vfs.harness import APPEND, LONG_AGO, at, fails, open_bus
from tests.vfs.spool.harness import deliver, spool_on, spooled, switch_off, switch_on

VERSION_1 = pathlib.Path(__file__).with_name("version-1")
LINES = [b"line %d\n" % number for number in range(9)]


def size_of(folder):
    return sum(path.stat().st_size for path in folder.glob("*.journal"))


async def spool_lines(folder):
    """Returns the segment that holds them, as after a kill."""
    async with spooled(folder, away=True) as shell:
        snapshot = (folder / "snapshot").read_bytes()
        for line in LINES:
            await shell.put("log", line, APPEND)
    (folder / "snapshot").write_bytes(snapshot)
    (segment,) = folder.glob("*.journal")
    return segment


async def write_sample(folder):
    """How version-1 was made: every kind of step, and one that has already been delivered."""
    async with spooled(folder, Terminal(files={"old": b"12345", "gone": b"x"})) as shell:
        await shell.ls()
        await shell.put("done", b"delivered", APPEND)
        await shell.fs.sync()
        await switch_off(shell.rig)
        await shell.fs.mkdir(at("d"), Metadata(0o750))
        await shell.put("d/log", b"one\n", APPEND)
        await shell.put("d/tmp", b"copy")
        await shell.put("d/log", b"two\n", APPEND)
        await shell.fs.set_metadata(at("d/tmp"), Metadata(mtime_ns=LONG_AGO * 10**9))
        await shell.mv("d/tmp", "d/größe")
        async with shell.open("old", os.O_WRONLY) as file:
            await file.write(1, b"_")
            await file.truncate(3)
        await shell.fs.unlink(at("gone"))


async def test_version_1_is_delivered_whole(autojump_clock, tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "spool")
    assert inspect(folder).pending_operations
    terminal = Terminal("no-clock", {"old": b"12345", "gone": b"x", "done": b"delivered"})
    async with spooled(folder, terminal) as shell:
        assert await deliver(shell) == {}
        assert (await shell.find("d/größe")).mtime_ns == LONG_AGO * 10**9
    assert not inspect(folder).pending_operations
    assert terminal.stick.tree() == {
        "old": b"1_3",
        "done": b"delivered",
        "d": None,
        "d/log": b"one\ntwo\n",
        "d/größe": b"copy",
    }


async def test_a_newer_format_is_refused_and_left_alone(autojump_clock, tmp_path):
    segment = await spool_lines(tmp_path)
    (tmp_path / "format").write_text("canfs spool 3\n")
    segment.write_bytes(b"something new")
    with pytest.raises(SpoolError, match="newer canfs"):
        async with spooled(tmp_path):
            pass
    assert segment.read_bytes() == b"something new"


async def test_a_second_mount_is_refused(autojump_clock, tmp_path):
    async with spooled(tmp_path) as shell:
        with fails(errno.EBUSY):
            async with spool_on(shell.rig, tmp_path):
                pass


async def test_an_unusable_folder_is_named(autojump_clock, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(SpoolError, match=r"cannot use the spool .*file/spool"):
        async with spooled(tmp_path / "file" / "spool"):
            pass


async def test_everything_is_private(autojump_clock, tmp_path):
    async with spooled(tmp_path / "a" / "b", Terminal(files={"f": b"1"}), away=True) as shell:
        await shell.put("f", b"2")
        assert await switch_on(shell) == {"/f": b"2"}
    assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}


async def test_space_is_given_back_as_delivery_goes_on(autojump_clock, tmp_path):
    data = random.Random(0).randbytes(300_000)
    async with spooled(tmp_path, away=True) as shell:
        await shell.put("big", data)
        await shell.put("stuck", b"x")
        shell.stick.capacity = len(data)
        assert size_of(tmp_path) > len(data)
        await shell.terminal.power_on()
        await trio.sleep(20)
        assert shell.stick.get("big") == data
        assert shell.fs.pending_bytes == 1
        assert size_of(tmp_path) < 64_000


@pytest.mark.parametrize("padding", [b"", bytes(4096)])
async def test_a_torn_tail_that_was_never_synced_is_dropped(autojump_clock, tmp_path, padding):
    segment = await spool_lines(tmp_path)
    (tmp_path / "synced").unlink()
    content = segment.read_bytes()
    segment.write_bytes(content[: content.index(LINES[-1]) + 3] + padding)
    async with spooled(tmp_path) as shell:
        await shell.put("log", b"more\n", APPEND)
        assert await deliver(shell) == {}
        assert shell.stick.get("log") == b"".join(LINES[:-1]) + b"more\n"


async def test_damage_is_reported_once_and_nothing_is_discarded(autojump_clock, tmp_path):
    segment = await spool_lines(tmp_path)
    damaged = segment.read_bytes().replace(b"line 4", b"lime 4")
    segment.write_bytes(damaged)
    async with spooled(tmp_path, away=True) as shell:
        await shell.put("log", b"more\n", APPEND)
    async with spooled(tmp_path) as shell:
        aside = await deliver(shell)
        assert aside == {"/journal": None, "/log": b"".join(LINES[5:])}
        assert len(shell.fs.report().set_aside) == 2
        assert shell.stick.get("log") == b"".join(LINES[:4]) + b"more\n"


async def test_no_damaged_byte_doubles_or_silently_drops_a_line(autojump_clock, tmp_path):
    async with open_bus(timeout=10) as rig:
        async with spool_on(rig, tmp_path / "sound") as shell:
            await shell.put("log", LINES[0], APPEND)
            await shell.fs.sync()
            await shell.put("log", LINES[1], APPEND)
            await shell.put("log", LINES[2], APPEND)
        (segment,) = tmp_path.glob("sound/*.journal")
        for offset in range(0, segment.stat().st_size, 37):
            folder = shutil.copytree(tmp_path / "sound", tmp_path / str(offset))
            content = bytearray(segment.read_bytes())
            content[offset] ^= 0x40
            (folder / segment.relative_to(tmp_path / "sound")).write_bytes(content)
            rig.server.stick.put("log", LINES[0])
            async with spool_on(rig, folder) as shell:
                aside = await deliver(shell)
            log = rig.server.stick.get("log")
            assert log in [b"".join(LINES[:count]) for count in (1, 2, 3)]
            assert aside or log == b"".join(LINES[:3])


async def test_a_failed_sync_is_never_followed_by_success(autojump_clock, tmp_path, monkeypatch):
    def fail(descriptor):
        monkeypatch.undo()
        raise OSError(errno.EIO, os.strerror(errno.EIO))

    async def log():
        async with spooled(tmp_path, away=True) as shell, shell.open("log", APPEND) as file:
            await file.write(0, b"line")
            monkeypatch.setattr(os, "fsync", fail)
            for _ in range(2):
                with fails(errno.EIO):
                    await file.fsync()

    with pytest.raises(SpoolError, match="check that disk"):
        await log()
