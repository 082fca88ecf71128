"""What users met on slow and crowded links, below the kernel: the mock clock keeps the time."""

import contextlib
import os
import random

import pytest
import trio

from canfs.isobus.sim.bus import SimBus
from canfs.store import Unreachable
from canfs.vfs.filesystem import open_filesystem
from tests.support.rig import open_rig
from tests.support.terminal import Terminal

BIG = random.Random(1).randbytes(30_000)
TIMEOUT = 10


@contextlib.asynccontextmanager
async def filesystem(files=None, **bus):
    async with (
        open_rig(Terminal(files=files), bus=SimBus(**bus), timeout=TIMEOUT) as rig,
        open_filesystem(rig.client) as fs,
    ):
        await fs.list(())
        yield rig, fs


async def put(fs, name, data, flags=os.O_TRUNC):
    file = await fs.open((name,), os.O_WRONLY | os.O_CREAT | flags)
    try:
        await file.write(0, data)
        await file.flush()
    finally:
        await file.release()


async def get(fs, name, size):
    file = await fs.open((name,), os.O_RDONLY)
    try:
        return await file.read(0, size)
    finally:
        await file.release()


async def test_a_dead_link_is_waited_for_once(autojump_clock):
    async with filesystem() as (rig, fs):
        rig.bus.outage = True
        with trio.fail_after(TIMEOUT + 2), pytest.raises(Unreachable):
            await get(fs, "x", 1)
        with trio.fail_after(0.1):
            for number in range(20):
                with pytest.raises(Unreachable):
                    await fs.stat((f"y{number}",))
        rig.bus.outage = False
        await trio.sleep(TIMEOUT)
        await put(fs, "z", b"back")
        assert rig.terminal.stick.get("z") == b"back"


async def test_the_head_of_a_huge_file_comes_quickly_and_a_cancelled_read_stops(autojump_clock):
    async with filesystem() as (rig, fs):
        rig.terminal.stick.put("huge", b"0123456789", size=5_000_000)
        with trio.fail_after(2):
            assert await get(fs, "huge", 10) == b"0123456789"
        with trio.move_on_after(3):
            await get(fs, "huge", 2**20)
        await trio.sleep(2)
        with rig.counting() as frames:
            await trio.sleep(3)
        assert len(frames) < 10  # status and keepalive


async def test_a_short_transmit_queue_costs_little(autojump_clock):
    async def seconds(queue):
        async with filesystem(queue=queue) as (rig, fs):
            began = trio.current_time()
            await put(fs, "f", BIG)
            assert rig.terminal.stick.get("f") == BIG
            return trio.current_time() - began

    assert await seconds(10) < 1.2 * await seconds(100_000)


async def test_a_crowded_and_lossy_bus_loses_and_doubles_nothing(autojump_clock):
    lines = [b"%d\n" % number for number in range(200)]
    async with filesystem({"down": BIG}, queue=256) as (rig, fs):
        rig.bus.add_background(0.5)
        rig.bus.loss = 0.001
        await put(fs, "up", BIG)
        assert await get(fs, "down", 2**20) == BIG
        for line in lines:
            await put(fs, "log", line, os.O_APPEND)
        assert rig.terminal.stick.tree() == {"up": BIG, "down": BIG, "log": b"".join(lines)}
        assert rig.client.status().retries > 0


async def test_small_jobs_get_a_turn_beside_two_copies(autojump_clock):
    async with filesystem(queue=256) as (rig, fs):
        async with trio.open_nursery() as copies:
            copies.start_soon(put, fs, "one", BIG)
            copies.start_soon(put, fs, "two", BIG)
            await trio.sleep(1)
            with trio.fail_after(3):
                await put(fs, "log", b"tick\n", os.O_APPEND)
                assert len(await fs.list(())) == 3
            assert len(copies.child_tasks) == 2
        assert rig.terminal.stick.tree() == {"one": BIG, "two": BIG, "log": b"tick\n"}
