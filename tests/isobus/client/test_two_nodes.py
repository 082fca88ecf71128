"""The extension between two canfs nodes, as a `Store` shows it and as the bus sees it."""

import errno
import os

import pytest
import trio

from canfs.catch_up import Copy, still_good
from canfs.isobus.link.frame import parse
from canfs.isobus.link.monitor import Monitor
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.protocol.blocks import Block
from canfs.isobus.sim.bus import SimBus
from canfs.isobus.trace.narrator import Narrator
from canfs.isobus.two_nodes import is_marked
from canfs.store import Interrupted, Traits, WritesLost, digest
from tests.support.field_data import time_log
from tests.support.rig import Served, open_rig
from tests.support.stores import get, noise, put
from tests.support.terminal import Terminal
from tests.support.terminal.stick import Stick

A = ("A",)
LOG = time_log(60_000)
PLAIN = Traits(copies=True)
FULL = Traits(copies=True, truncates=True, sets_times=True, digests=True, steady_primary=True)
QUESTION = bytes.fromhex("DAFE00")


def fast(server, **options):
    return open_rig(server, bus=SimBus(paced=False), **options)


async def attached(rig):
    store = await rig.client.store()
    await trio.sleep(0.02)
    return store


def marked(log):
    monitor = Monitor()
    messages = [monitor.feed(frame) for _, frame in log]
    return [each for each in messages if is_marked(getattr(each, "data", b""))]


def questions(log):
    return sum(frame.data == QUESTION for _, frame in log)


def served_as_terminal(folder):
    """With the NAME that a `Terminal` has."""
    server = Served(folder)
    server.options = NodeOptions(manufacturer=339, identity=Terminal().identity, max_load=100)
    return server


async def replace_by_a_terminal(rig, files):
    """The same NAME at the same address, as after a change of software."""
    rig.server.power_off()
    terminal = Terminal(sticks=[Stick("USB", files)])
    await terminal.start(rig.nursery, rig.bus)
    return terminal


def drop_once(rig, wanted):
    def drop(frame):
        if hit := wanted(frame):
            rig.bus.drop = None
        return hit

    rig.bus.drop = drop


def is_outcome(frame):
    return parse(frame).pgn == 0xAB00 and is_marked(frame.data)


async def test_task_data_takes_a_quarter_of_the_frames_each_way(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await rig.client.store()
        with rig.counting() as up:
            await put(store, A, LOG)
        with rig.counting() as down:
            assert await get(store, A) == LOG
        assert (tmp_path / "A").read_bytes() == LOG
        assert max(len(up), len(down)) < len(LOG) / 7 / 3.5
        assert 1.4 * len(LOG) < rig.client.status().saved_bytes < 2 * len(LOG)
        assert store.traits == FULL


async def test_random_data_costs_no_more_than_before(autojump_clock, tmp_path):
    data, frames = noise(30_000), []
    for shortcuts in (False, True):
        async with fast(Served(tmp_path), shortcuts=shortcuts) as rig:
            store = await attached(rig)
            with rig.counting() as log:
                await put(store, A, data)
                assert await get(store, A) == data
            frames.append(len(log))
            assert rig.client.status().saved_bytes == 0
    assert frames[1] < frames[0] * 1.004


async def test_chunks_grow_with_what_a_message_holds(autojump_clock, tmp_path):
    async with open_rig(Served(tmp_path)) as rig:
        store = await attached(rig)
        before = store.chunk_size
        await put(store, A, LOG[:20_000])
        assert store.chunk_size > 3 * before


async def test_polling_the_end_of_a_file_leaves_the_chunk_size(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        for _ in range(1100):  # enough to halve a float to nothing
            rig.client._session.extension.count(Block.as_is(b""))
        assert store.chunk_size > 1000


async def test_a_grown_and_edited_file_costs_an_eighth_to_catch_up_with(autojump_clock, tmp_path):
    old = noise(200_000)
    new = old[:100_000] + b"8 bytes!" + old[100_008:] + noise(10_000)
    (tmp_path / "A").write_bytes(new)

    async def read_old(offset, size):
        return old[offset : offset + size]

    async with fast(Served(tmp_path)) as rig:
        store, copy = await attached(rig), Copy(len(old), [range(len(old))], read_old)
        with rig.counting() as log:
            data = bytearray()
            good = await still_good(store, A, len(new), copy, append_only=False)
            for part in [*good, range(len(new), len(new))]:
                while len(data) < part.start:
                    data += await store.read(A, len(data), part.start - len(data))
                data += old[part.start : part.stop]
    assert data == new
    assert len(log) < len(new) / 7 / 8


@pytest.mark.parametrize("limit", [99, 100, 500])
async def test_max_message_holds(autojump_clock, tmp_path, limit):
    data, monitor = LOG[:2000] + noise(1000), Monitor()
    async with fast(Served(tmp_path), max_message=limit) as rig:
        store = await attached(rig)
        with rig.counting() as log:
            await put(store, A, data)
            assert await get(store, A) == data
    assert max(len(m.data) for _, frame in log if (m := monitor.feed(frame))) <= 5 + limit


async def test_lost_frames_cost_little_more_than_themselves(autojump_clock, tmp_path):
    data = noise(40_000)
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        rig.bus.loss = rig.bus.duplication = 1 / 200
        with rig.counting() as log:
            await put(store, A, data)
            assert await get(store, A) == data
    assert len(log) < 2 * len(data) / 7 * 1.1


@pytest.mark.parametrize("server", ["a terminal", "canfs, with shortcuts off"])
async def test_otherwise_only_the_standard_is_spoken(autojump_clock, tmp_path, server):
    foreign = server == "a terminal"
    async with fast(Terminal() if foreign else Served(tmp_path), shortcuts=foreign) as rig:
        with rig.counting() as log:
            store = await attached(rig)
            await put(store, A, LOG[:3000])
            assert await get(store, A) == LOG[:3000]
            for call in (
                lambda: store.digests(A, 0, 256, 1),
                lambda: store.truncate(A, 1),
                lambda: store.set_time(A, 0, is_dir=False),
            ):
                with pytest.raises(OSError, match="only a server that is a canfs") as caught:
                    await call()
                assert caught.value.errno == errno.EOPNOTSUPP
            await trio.sleep(30)
        assert (store.traits, marked(log), questions(log)) == (PLAIN, [], int(foreign))


async def test_a_server_that_ignores_the_question_delays_nothing(autojump_clock):
    seconds = []
    for shortcuts in (False, True):
        began, asked = trio.current_time(), []
        async with fast(Terminal(), shortcuts=shortcuts) as rig:
            rig.bus.drop = lambda frame, asked=asked: frame.data == QUESTION and not asked.append(1)
            await put(await rig.client.store(), A, LOG[:3000])
            seconds.append(trio.current_time() - began)
            await trio.sleep(60)
    assert seconds[1] == pytest.approx(seconds[0], abs=0.001)
    assert len(asked) == 3


async def test_a_lost_question_is_asked_again(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        drop_once(rig, lambda frame: frame.data == QUESTION)
        store = await attached(rig)
        assert store.traits == PLAIN
        await trio.sleep(2.5)
        assert store.traits == FULL


async def test_digests(autojump_clock, tmp_path):
    (tmp_path / "A").write_bytes(LOG)
    async with fast(Served(tmp_path), max_message=1000) as rig:
        store = await attached(rig)
        expected = [digest(LOG[at : at + 300]) for at in range(7, len(LOG), 300)]
        assert await store.digests(A, 7, 300, 1000) == expected
        assert await store.digests(A, 7, 300, 70) == expected[:70]
        assert await store.digests(A, 0, 65_536, 5) == [digest(LOG)]
        assert await store.digests(A, len(LOG), 256, 5) == []
        with pytest.raises(FileNotFoundError):
            await store.digests(("B",), 0, 256, 1)


async def test_truncate_cuts_and_never_grows(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        await store.empty(A)
        await store.write(A, 0, b"0123456789")
        await store.truncate(A, 4)
        assert await store.open_for_writing(A) == 4
        await store.write(A, 4, b"ab")
        await store.truncate(A, 100)
        await store.commit(A)
        assert (tmp_path / "A").read_bytes() == b"0123ab"
        with pytest.raises(FileNotFoundError):
            await store.truncate(("B",), 0)


async def test_a_time_is_set_to_the_nanosecond_after_the_commit(autojump_clock, tmp_path):
    when = 1_500_000_001_123_456_789
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        await store.empty(("D", "A"))
        await store.write(("D", "A"), 0, b"data")
        await store.set_time(("D", "A"), when, is_dir=False)
        await store.set_time(("D",), when, is_dir=True)
        await store.set_time((), when, is_dir=True)
        assert (await store.stat(("D", "A"))).stamp == 1_500_000_000
    assert [(tmp_path / name).stat().st_mtime_ns for name in ("D", "D/A")] == [when, when]
    assert tmp_path.stat().st_mtime_ns != when


@pytest.mark.parametrize("guard", ["read-only volume", "read-only file", "maker's folder", "link"])
async def test_access_rules_hold(autojump_clock, tmp_path, guard):
    usb, path = tmp_path / "usb", ("MCMC0007", "A") if guard == "maker's folder" else A
    file = tmp_path / "outside" if guard == "link" else usb.joinpath(*path)
    usb.joinpath(*path).parent.mkdir(parents=True)
    file.write_bytes(LOG[:1000])
    os.utime(file, (5, 5))
    file.chmod(0o444 if guard == "read-only file" else 0o644)
    if guard == "link":
        (usb / "A").symlink_to(file)
    async with fast(Served(usb, read_only=guard == "read-only volume")) as rig:
        store = await attached(rig)
        calls = [lambda: store.truncate(path, 1), lambda: store.write(path, 0, bytes(500))]
        if guard != "read-only file":  # whose attributes may be changed
            calls.append(lambda: store.set_time(path, 0, is_dir=False))
        if not guard.startswith("read-only"):
            calls += [lambda: store.digests(path, 0, 256, 1), lambda: store.read(path, 0, 500)]
        for call in calls:
            with pytest.raises(OSError, match=r"Permission denied|Read-only"):
                await call()
    assert (file.read_bytes(), file.stat().st_mtime) == (LOG[:1000], 5)


async def test_a_write_whose_answer_is_lost_happens_once(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        drop_once(rig, is_outcome)
        await put(store, A, LOG[:5000])
        assert rig.client.status().retries == 1
    assert (tmp_path / "A").read_bytes() == LOG[:5000]


async def test_a_restart_loses_writes_and_keeps_the_shortcuts(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        await store.empty(A)
        await store.write(A, 0, LOG[:5000])
        await rig.server.restart()
        assert store.traits == FULL
        with pytest.raises(WritesLost):
            await store.truncate(A, 10)
        await store.truncate(A, 10)
        await store.commit(A)
    assert (tmp_path / "A").read_bytes() == LOG[:10]


async def test_a_time_is_not_set_on_a_medium_that_may_be_another(autojump_clock, tmp_path):
    (tmp_path / "A").touch()
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        store.trust(store.interruptions)
        rig.server.power_off()
        rig.nursery.start_soon(rig.server.restart, None, 1)
        with pytest.raises(Interrupted):
            await store.set_time(A, 0, is_dir=False)
    assert (tmp_path / "A").stat().st_mtime != 0


@pytest.mark.parametrize("seen", [True, False])
async def test_a_server_that_comes_back_plain_misreads_nothing(autojump_clock, tmp_path, seen):
    async with fast(served_as_terminal(tmp_path)) as rig:
        store = await attached(rig)
        await store.empty(A)
        await store.write(A, 0, LOG[:5000])
        if not seen:
            rig.bus.drop = lambda frame: parse(frame).pgn in (0xEE00, 0xAB00)
        with rig.counting() as log:
            terminal = await replace_by_a_terminal(rig, {"A": b"old"})
            await trio.sleep(0.01)
            rig.bus.drop = None
            with pytest.raises(WritesLost):
                await store.write(A, 5000, LOG[5000:9000])
            assert await get(store, A) == b"old"
            await put(store, A, LOG[:3000])
        assert terminal.stick.get("A") == LOG[:3000]
        assert (store.traits, len(marked(log))) == (PLAIN, 0 if seen else 1)


async def test_a_request_under_way_is_not_repeated_to_a_plain_server(autojump_clock, tmp_path):
    (tmp_path / "A").write_bytes(LOG[:3000])
    async with fast(served_as_terminal(tmp_path)) as rig:
        store = await attached(rig)
        await store.read(A, 0, 10)
        rig.server.power_off()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(replace_by_a_terminal, rig, {"A": LOG[:3000]})
            with rig.counting() as log:
                assert await store.read(A, 10, 500) == LOG[10:510]
    assert marked(log) == []


async def test_a_server_that_comes_back_as_a_canfs_is_noticed(autojump_clock, tmp_path):
    async with fast(Terminal()) as rig:
        store = await attached(rig)
        rig.server.power_off()
        await served_as_terminal(tmp_path).start(rig.nursery, rig.bus)
        await trio.sleep(2.5)
        assert store.traits == FULL


async def test_a_trace_tells_it(autojump_clock, tmp_path):
    async with fast(Served(tmp_path)) as rig:
        store = await attached(rig)
        with rig.counting() as log:
            await put(store, A, bytes(1000))
            await store.truncate(A, 600)
            await store.digests(A, 0, 256, 9)
            await store.read(A, 0, 600)
            await store.set_time(A, 10**18, is_dir=False)
    narrator = Narrator()
    told = "\n".join(line for _, frame in log if (line := narrator.feed(frame)))
    for words in (
        "canfs write handle 0, 1000 bytes in ",
        "canfs answer: ok, count 1000\n",
        "canfs truncate handle 1, to 600 bytes",
        "canfs digests handle 1, 9 blocks of 256 from 0",
        "canfs answer: ok, count 3, 48 bytes",
        "canfs read handle 1, 600 bytes",
        'canfs set time "\\\\USB\\A", 2001-09-09 01:46:40',
    ):
        assert words in told
