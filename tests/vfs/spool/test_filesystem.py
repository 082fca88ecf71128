"""What programs see of the spool, with the server there or away."""

import errno
import os
import random

import pytest
import trio

from canfs.store import Unreachable
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending import room
from tests.support.terminal import Stick, Terminal
from tests.vfs.harness import APPEND, CREATE, LONG_AGO, at, fails, open_bus
from tests.vfs.spool.harness import deliver, spool_on, spooled, switch_off, switch_on


async def test_a_logger_never_waits_for_a_server_never_seen(autojump_clock, tmp_path):
    terminal = Terminal(files={"logs/a.log": b"old\n"})
    async with spooled(tmp_path, terminal, away=True) as shell:
        await shell.find("logs")
        began = trio.current_time()
        await shell.fs.mkdir(at("logs"))
        async with shell.open("logs/a.log", APPEND) as file:
            await file.write(0, b"one\n")
            await file.fsync()
        await shell.mv("logs/a.log", "logs/a.1")
        await shell.put("logs/a.log", b"two\n", APPEND)
        await shell.put("logs/scrap", b"x", APPEND)
        await shell.fs.unlink(at("logs/scrap"))
        assert await shell.cat("logs/a.log") == b"two\n"
        assert trio.current_time() == began
        assert shell.fs.report().waiting == "the server or its volume is away"
        assert await switch_on(shell) == {}
    expected = {"logs": None, "logs/a.1": b"old\none\n", "logs/a.log": b"two\n"}
    assert terminal.stick.tree() == expected


async def test_a_logger_is_not_held_up_as_the_server_dies(autojump_clock, tmp_path):
    async with spooled(tmp_path) as shell:
        await shell.put("log", b"0\n", APPEND)
        await shell.fs.sync()
        shell.terminal.power_off()
        began = trio.current_time()
        for _ in range(20):
            await shell.put("log", b"1\n", APPEND)
        assert trio.current_time() - began <= 1
        await switch_on(shell)
        assert shell.stick.get("log") == b"0\n" + b"1\n" * 20


async def test_an_absent_server_is_no_empty_folder(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal(files={"d/x": b"1"}), away=True) as shell:
        await shell.fs.mkdir(at("d"))
        await shell.put("d/new", b"2")
        for folder in ("", "d"):
            with pytest.raises(Unreachable):
                await shell.ls(folder)
        await switch_on(shell)
        assert await shell.ls("d") == ["new", "x"]


async def test_restarts_offline_with_what_it_last_knew(autojump_clock, tmp_path):
    async with open_bus(Terminal(files={"a": b"12345", "idle/b": b"6"}), timeout=10) as rig:
        async with spool_on(rig, tmp_path) as shell:
            await shell.ls(), await shell.ls("idle")
            await shell.put("a", b"6", APPEND)
            await shell.fs.sync()
        await switch_off(rig)
        async with spool_on(rig, tmp_path) as shell:
            assert (await shell.find("a")).size == 6
            await shell.mv("a", "c")
            assert await shell.ls() == ["c", "idle"]
            with pytest.raises(Unreachable):
                await shell.ls("idle")
            with pytest.raises(Unreachable):
                await shell.cat("c")
            assert await switch_on(shell) == {}
            assert shell.stick.get("c") == b"123456"


async def test_short_lines_share_messages_and_syncs(autojump_clock, tmp_path, monkeypatch):
    syncs = []
    async with spooled(tmp_path) as shell:
        await shell.put("a", b"", APPEND), await shell.put("b", b"", APPEND)
        await shell.fs.sync()
        monkeypatch.setattr(os, "fsync", syncs.append)
        for number in range(250):
            for name in "ab":
                await shell.put(name, b"line %d\n" % number, APPEND)
            await trio.sleep(0.04)
        await trio.sleep(3)
        assert shell.stick.get("b") == b"".join(b"line %d\n" % n for n in range(250))
        assert shell.terminal.count("write") <= 12
        assert len(syncs) <= 14


@pytest.mark.parametrize("kind", ["v4", "oldest"])
async def test_rsync_moves_nothing_the_second_time(autojump_clock, tmp_path, kind):
    files = {"A.TXT": b"one", "B.TXT": b"two" * 9000}
    async with spooled(tmp_path, Terminal(kind, {"R/A.TXT": b"old!"})) as shell:
        assert await shell.rsync("R", files) == ["A.TXT", "B.TXT"]
        assert await shell.rsync("R", files) == []
        assert await deliver(shell) == {}
        assert await shell.rsync("R", files) == []
        assert (await shell.find("R/B.TXT")).mtime_ns == LONG_AGO * 10**9
        assert shell.stick.tree() == {"R": None} | {f"R/{n}": data for n, data in files.items()}


async def test_a_file_made_read_only_still_gets_all_its_data(autojump_clock, tmp_path):
    data = random.Random(0).randbytes(40_000)
    async with spooled(tmp_path) as shell:
        await shell.put("f", data, CREATE, Metadata(0o444))
        with fails(errno.EACCES):
            await shell.put("f", b"x", APPEND)
        assert await deliver(shell) == {}
        assert shell.stick.get("f") == data
        assert shell.stick.find("f").read_only


async def test_a_name_that_cannot_be_held_is_refused_at_once(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal("8.3")) as shell:
        with fails(errno.EINVAL, errno.ENAMETOOLONG):
            await shell.put("much too long a name", b"x")
        assert shell.fs.report().pending_operations == 0


async def test_beyond_the_limit_is_enospc_until_delivery(autojump_clock, tmp_path):
    async with spooled(tmp_path, away=True, limit=50_000) as shell:
        async with shell.open("log", APPEND) as file:
            for _ in range(4):
                await file.write(0, b"x" * 10_000)
            with fails(errno.ENOSPC):
                await file.write(0, b"y" * 10_000)
            assert shell.fs.pending_bytes == 40_000
            await switch_on(shell)
            await file.write(0, b"z" * 10_000)
        await deliver(shell)
        assert shell.stick.get("log") == b"x" * 40_000 + b"z" * 10_000


async def test_the_number_of_steps_is_limited_too(autojump_clock, tmp_path, monkeypatch):
    monkeypatch.setattr(room, "MAX_CHANGES", 5)
    async with spooled(tmp_path, away=True) as shell:
        for name in "abcde":
            await shell.put(name, b"")
        with fails(errno.ENOSPC):
            await shell.put("f", b"x")
        await shell.fs.unlink(at("a"))


async def test_each_volume_has_its_own_queue(autojump_clock, tmp_path):
    terminal = Terminal(sticks=[Stick("ONE"), Stick("TWO")])
    async with open_bus(terminal, timeout=10) as rig:
        async with spool_on(rig, tmp_path, all_volumes=True) as shell:
            assert await shell.ls() == ["ONE", "TWO"]
            await shell.put("ONE/a", b"1"), await shell.put("two/a", b"2")
            with fails(errno.EXDEV):
                await shell.mv("ONE/a", "TWO/b")
        await switch_off(rig)
        async with spool_on(rig, tmp_path, all_volumes=True) as shell:
            await shell.put("TWO/a", b"3", APPEND)
            await switch_on(shell)
    assert [stick.tree() for stick in terminal.sticks] == [{"a": b"1"}, {"a": b"23"}]


async def test_a_folder_that_is_known_only_by_its_files_is_there(autojump_clock, tmp_path):
    async with spooled(tmp_path, Terminal(files={"d/a": b"1", "d/b": b"2"})) as sh:
        assert await sh.ls("d") == ["a", "b"]
        await sh.fs.unlink(at("d/a"))
        await sh.fs.rename(at("d/b"), at("d/c"))
        assert await deliver(sh) == {}
        assert sh.stick.tree() == {"d": None, "d/c": b"2"}
