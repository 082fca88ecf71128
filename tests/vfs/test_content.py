"""The content cache never serves stale bytes, and stays within its limit."""

import random

import pytest
import trio

from canfs.vfs.mirror import content
from tests.support.terminal import Terminal
from tests.vfs.harness import LONG_AGO, REPLACE, at, mount, mounted, open_bus

KB = content.SMALLEST_FILE


async def downloads(shell, path):
    await shell.fs.connect()
    before = shell.terminal.count("read")
    assert await shell.cat(path) == shell.stick.get(path)
    return shell.terminal.count("read") > before


async def edit_twice_within_one_stamp(shell):
    await trio.sleep(2.1 - shell.terminal.now() % 2)
    for data in (b"one" * KB, b"two" * KB):
        shell.stick.put("F", data)
        assert await shell.cat("F") == data


async def test_an_edit_within_one_stamp(autojump_clock, tmp_path):
    terminal = Terminal()
    async with mounted(terminal, home=tmp_path) as shell:
        await edit_twice_within_one_stamp(shell)
        await trio.sleep(2)
        assert [await downloads(shell, "F") for _ in range(2)] == [True, False]


@pytest.mark.parametrize("learnt_by", ["writing", "watching"])
async def test_the_same_on_a_clock_that_is_behind(autojump_clock, tmp_path, learnt_by):
    async with mounted(Terminal(files={"F": b""}, clock_offset=-3600), home=tmp_path) as shell:
        if learnt_by == "writing":
            await shell.put("OURS", b"x" * KB)
        else:
            await shell.find("F")
        await trio.sleep(5)
        await edit_twice_within_one_stamp(shell)


async def test_a_stamp_in_the_future_is_trusted_once_it_has_stood(autojump_clock, tmp_path):
    async with mounted(Terminal(files={"F": b"x" * KB}, clock_offset=3600), home=tmp_path) as shell:
        shell.stick.put("F", b"x" * KB)
        assert [await downloads(shell, "F") for _ in range(2)] == [True, True]
        await trio.sleep(2)
        assert [await downloads(shell, "F") for _ in range(2)] == [True, False]


async def test_nothing_is_reused_without_a_clock(autojump_clock, tmp_path):
    async with mounted(Terminal("no-clock", {"F": b"x" * KB}), home=tmp_path) as shell:
        for _ in range(3):
            assert await downloads(shell, "F")
            await trio.sleep(3)


async def test_nothing_is_reused_once_the_clock_is_seen_to_stand(autojump_clock, tmp_path):
    terminal = Terminal()
    terminal.now = terminal.stick.now = lambda: LONG_AGO
    async with open_bus(terminal) as rig:
        async with mount(rig, tmp_path) as shell:
            for name in ("F", "G"):
                await shell.put(name, b"one" * KB)
                await trio.sleep(5)
        async with mount(rig, tmp_path) as shell:
            for _ in range(3):
                assert await downloads(shell, "F")
                await trio.sleep(3)


async def test_our_own_changes_drop_the_cache(autojump_clock, tmp_path):
    async with mounted(home=tmp_path) as shell:
        for path, data in {"D/F": b"one" * KB, "E/F": b"two" * KB, "G": b"six" * KB}.items():
            shell.stick.put(path, data, stamp=LONG_AGO)
            await shell.cat(path)
        await shell.mv("D", "OLD")
        await shell.mv("E", "D")
        assert await shell.cat("D/F") == b"two" * KB
        await shell.fs.rename(at("OLD/F"), at("G"))
        assert await shell.cat("G") == b"one" * KB
        await shell.put("G", b"ten" * KB, REPLACE)
        shell.stick.find("G").stamp = LONG_AGO
        assert await shell.cat("G") == b"ten" * KB


async def test_only_the_missing_parts_are_fetched(autojump_clock, tmp_path):
    data = random.Random(0).randbytes(9000)
    async with mounted(home=tmp_path) as shell:
        shell.stick.put("F", data, stamp=LONG_AGO)
        async with shell.open("F") as file:
            assert await file.read(1000, 7000) == data[1000:8000]
        with shell.rig.counting() as sent:
            assert await shell.cat("F") == data
        assert len(sent) < 2000 / 7 + 80


async def test_the_oldest_content_makes_room(inline_disk, tmp_path, monkeypatch):
    monkeypatch.setattr(content, "SIZE_LIMIT", 200_000)
    cache = content.ContentCache(tmp_path)
    token, block = content.new_token(), bytes(20_000)
    for offset in range(0, 10**6, len(block)):
        await cache.put(token, offset, block)
    assert (await cache.get(token, 0, 1))[0] == b""
    assert (await cache.get(token, offset, len(block)))[0] == block
    await cache.close()
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 280_000
