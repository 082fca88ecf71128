import itertools
import random

import pytest
import trio

from canfs.isobus.sim.bus import SimBus
from canfs.store import Unreachable, VolumeGone
from tests.support.raw_peer import text
from tests.support.rig import open_rig, open_server_rig
from tests.support.stores import get, noise, put
from tests.support.terminal import Stick, Terminal

FILE = ("F",)


def single_frames(log, command):
    return [
        (time, frame.data)
        for time, frame in log
        if frame.identifier >> 16 & 0xFF == 0xAA and frame.data[0] == command
    ]


def lose_one_answer(terminal, command):
    def after(request, answer):
        if request.command != command:
            return answer
        terminal.after = None
        return None

    terminal.after = after


async def test_opening_words_are_those_of_the_standard(autojump_clock):
    async with open_server_rig() as rig:
        with rig.counting() as log:
            async with rig.open_client() as client:
                await client.connect()
    said = [text(frame)[9:] for _, frame in log if text(frame).startswith("1CAAF8")]
    assert said[-2:] == ["0004FFFFFFFFFFFF", "1000FFFFFFFFFFFF"]
    assert said[0] == "01FFFFFFFFFFFFFF"


async def test_a_lost_answer_is_asked_for_again_with_the_same_tan_after_600_ms(autojump_clock):
    async with open_rig(Terminal(files={"F": b"abc"})) as rig:
        store = await rig.client.store()
        lose_one_answer(rig.terminal, "read")
        with rig.counting() as log:
            assert await store.read(FILE, 0, 3) == b"abc"
        (first, request), (second, repeat) = single_frames(log, 0x22)
        assert repeat == request
        assert second - first == pytest.approx(0.6, abs=0.01)
        assert (rig.terminal.count("read"), rig.client.status().retries) == (1, 1)


async def test_nothing_is_repeated_while_the_server_is_busy(autojump_clock):
    async with open_rig(Terminal(files={"F": b"abc"}), timeout=3) as rig:
        store = await rig.client.store()
        rig.terminal.stall = 8
        assert await get(store, FILE) == b"abc"
        assert rig.client.status().retries == 0


@pytest.mark.parametrize("function", [0x33, 0xFF])
async def test_a_nack_means_not_supported(autojump_clock, function):
    async with open_rig(Terminal(files={"F": b""})) as rig:
        store, node = await rig.client.store(), rig.terminal.node
        (client,) = node.peers
        rig.terminal.after = lambda request, answer: node.nack(0xAA00, client, function)
        with pytest.raises(OSError, match="not supported"):
            await store.set_flags(FILE, is_dir=False, hidden=True)
        assert rig.client.status().retries == 0


async def test_tan_ff_is_skipped(autojump_clock):
    async with open_rig(Terminal("tan-ff-bug", {"F": b""}), bus=SimBus(paced=False)) as rig:
        store = await rig.client.store()
        for _ in range(140):
            await store.stat(FILE)
        assert {request.data[1] for request in rig.terminal.requests} == set(range(255))


@pytest.mark.parametrize("kind", ["v3", "v4"])
async def test_a_tan_left_from_the_previous_run_is_passed_over(autojump_clock, kind):
    async with open_server_rig(Terminal(kind, {"F": b"abc"})) as rig:
        async with rig.open_client() as client:
            store = await client.store()
            while rig.terminal.requests[-1].data[1] != 0:
                await store.stat(())
        async with rig.open_client() as client:
            assert await get(await client.store(), FILE) == b"abc"


async def test_keepalive_holds_its_beat_through_a_long_transfer_and_idleness(autojump_clock):
    async with open_rig() as rig:
        store = await rig.client.store()
        await put(store, FILE, noise(100_000))
        await store.write(FILE, 0, b"a")
        await trio.sleep(20)
        await store.write(FILE, 1, b"b")
        gaps = [b - a for a, b in itertools.pairwise(rig.terminal.keepalives)]
        assert len(gaps) > 12
        assert all(1.95 < gap < 2.05 for gap in gaps)


async def test_an_absent_server_costs_one_timeout_and_then_nothing(autojump_clock):
    async with open_rig(Terminal(files={"F": b"abc"}), timeout=10) as rig:
        store = await rig.client.store()
        rig.bus.outage, began = True, trio.current_time()
        for _ in range(20):
            with pytest.raises(Unreachable, match="does not answer"):
                await store.stat(FILE)
        assert trio.current_time() - began == pytest.approx(10, abs=0.1)
        assert not rig.client.online
        with rig.counting() as log:
            rig.bus.outage = False
            await rig.client.wait_online()
        assert len(log) <= 5  # a status, then its NAME and its properties
        assert await get(store, FILE) == b"abc"


async def test_a_server_that_is_heard_but_never_answers_times_out(autojump_clock):
    async with open_rig(timeout=10) as rig:
        store = await rig.client.store()
        rig.bus.drop = lambda frame: frame.data[:1] == b"\x32"
        with trio.fail_after(11), pytest.raises(Unreachable):
            await store.stat(FILE)


@pytest.mark.parametrize("seed", range(4))
async def test_arbitrary_answers_give_errors_or_results_but_no_crash_or_hang(autojump_clock, seed):
    dice, outcomes = random.Random(seed), set()

    def garble(request, answer):
        if dice.random() < 0.7:
            return answer
        tail = bytes(
            dice.choice([0, 0, 1, 3, 4, 5, 45, 46, 255]) for _ in range(dice.randrange(30))
        )
        return answer[: dice.choice([1, 2, 2, 3, 3, 5])] + tail

    async with open_rig(Terminal(files={"F": noise(300)}), bus=SimBus(paced=False)) as rig:
        rig.terminal.after = garble
        for _ in range(150):
            with trio.fail_after(300):
                try:
                    store = await rig.client.store()
                    await dice.choice(
                        [
                            lambda store: store.list(()),
                            lambda store: store.stat(FILE),
                            lambda store: store.space(),
                            lambda store: store.read(FILE, 5, 100),
                            lambda store: store.empty(FILE),
                            lambda store: store.write(FILE, 0, noise(50)),
                            lambda store: store.commit(FILE),
                            lambda store: store.move(FILE, ("G",), is_dir=False, replace=True),
                            lambda store: rig.client.volumes(),
                        ]
                    )(store)
                    outcomes.add("result")
                except OSError:
                    outcomes.add("error")
    assert outcomes == {"result", "error"}


async def test_a_write_that_shrinks_after_it_landed_counts_all_that_landed(autojump_clock):
    data = noise(1500)
    async with open_rig() as rig:
        store = await rig.client.store()
        await store.empty(FILE)
        lose_one_answer(rig.terminal, "write")
        gaps = iter(range(3))
        rig.bus.drop = lambda frame: (
            rig.terminal.count("write") == 1
            and text(frame).startswith("1CEBF8")
            and frame.data[0] == 2
            and next(gaps, None) is not None
        )
        assert await store.write(FILE, 0, data) == len(data)
        assert rig.terminal.count("write") > 2
        assert await get(store, FILE) == data


async def test_an_unanswered_delete_is_not_taken_for_done_because_the_stick_left(autojump_clock):
    async with open_rig(Terminal(files={"F": b"abc"})) as rig:
        store, first = await rig.client.store(), rig.terminal.stick

        async def swap_unseen():
            await trio.sleep(1)
            rig.terminal.swap(Stick("OTHER"), announce=False)
            rig.bus.outage = False

        rig.bus.outage = True
        rig.nursery.start_soon(swap_unseen)
        with pytest.raises(VolumeGone):
            await store.remove(FILE, is_dir=False)
        assert first.tree() == {"F": b"abc"}
