"""No change reaches a stick that it was not meant for."""

import itertools

import pytest
import trio

from canfs.store import Interrupted, VolumeGone, WritesLost
from tests.isobus.client.test_exchange import lose_one_answer
from tests.support.rig import open_rig
from tests.support.stores import get, put
from tests.support.terminal import Stick, Terminal

A, B = ("A",), ("B",)
FILES = {"A": b"aaaa", "D": None}
CHANGES = {
    "empty": lambda store: store.empty(A),
    "create": lambda store: store.open_for_writing(B, create=True),
    "write": lambda store: store.write(A, 0, b"x"),
    "mkdir": lambda store: store.mkdir(B),
    "remove": lambda store: store.remove(A, is_dir=False),
    "rmdir": lambda store: store.remove(("D",), is_dir=True),
    "move": lambda store: store.move(A, B, is_dir=False, replace=True),
    "copy": lambda store: store.copy(A, B, is_dir=False, replace=True),
    "flags": lambda store: store.set_flags(A, is_dir=False, hidden=True),
}


async def trusted_store(rig):
    store = await rig.client.store()
    store.trust(store.interruptions)
    return store


async def repeat_claim(rig):
    """As every node does when another joins the bus."""
    async with rig.open_client(identity=2):
        pass


@pytest.mark.parametrize("away", [0, 10])
@pytest.mark.parametrize("change", CHANGES)
async def test_a_change_that_waits_out_an_ignition_cycle_is_refused(autojump_clock, change, away):
    async with open_rig(Terminal(files=FILES)) as rig:
        store, terminal = await trusted_store(rig), rig.terminal
        terminal.power_off()
        terminal.swap(Stick(files=FILES))
        rig.nursery.start_soon(lambda: terminal.restart(away=away))
        with pytest.raises(Interrupted):
            await CHANGES[change](store)
        assert terminal.stick.tree() == FILES
        assert (terminal.handles, terminal.count("set_attributes")) == ({}, 0)
        store.trust(store.interruptions)
        began = trio.current_time()
        await CHANGES[change](store)
        assert trio.current_time() < began + 1


async def test_a_later_trust_does_not_release_an_earlier_call(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await trusted_store(rig)
        rig.terminal.power_off()

        async def look():
            await store.stat(())
            store.trust(store.interruptions)

        rig.nursery.start_soon(look)
        rig.nursery.start_soon(lambda: rig.terminal.restart(away=10))
        await trio.sleep(1)
        with pytest.raises(Interrupted):
            await CHANGES["rmdir"](store)


async def test_a_change_is_not_repeated_on_the_stick_that_was_announced_next(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()

        def swap(request, answer):
            rig.terminal.after = None
            rig.terminal.swap(Stick(files=FILES))
            rig.terminal.forget()

        rig.terminal.after = swap
        with pytest.raises(VolumeGone):
            await store.remove(A, is_dir=False)
        assert rig.terminal.stick.tree() == FILES


async def test_a_repeated_claim_costs_an_open_file_nothing(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await trusted_store(rig)
        await store.write(A, 4, b"1")
        await repeat_claim(rig)
        with pytest.raises(Interrupted):
            await store.empty(B)
        assert await store.open_for_writing(A) == 5
        await store.write(A, 5, b"2")
        await store.commit(A)
        assert await get(store, A) == b"aaaa12"
        await trio.sleep(10)
        assert max(b - a for a, b in itertools.pairwise(rig.terminal.keepalives)) < 2.1


async def test_an_open_that_was_interrupted_after_it_arrived_can_be_made_again(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await trusted_store(rig)
        await trio.sleep(3)
        lose_one_answer(rig.terminal, "open")
        rig.nursery.start_soon(repeat_claim, rig)
        with pytest.raises(Interrupted):
            await store.empty(A)
        store.trust(store.interruptions)
        await put(store, A, b"new")
        assert (rig.terminal.stick.get("A"), rig.terminal.handles) == (b"new", {})


@pytest.mark.parametrize("moves", [2, 3])
async def test_an_interrupted_change_of_case_leaves_no_temporary_name(autojump_clock, moves):
    async with open_rig(Terminal(files={"a": b"keep"})) as rig:
        store = await trusted_store(rig)

        def interrupt(request, answer):
            if rig.terminal.count("move") < moves:
                return answer
            rig.terminal.after = None
            rig.nursery.start_soon(repeat_claim, rig)
            return None

        rig.terminal.after = interrupt
        try:
            await store.move(("a",), A, is_dir=False, replace=False)
        except Interrupted:
            assert (moves, rig.terminal.stick.tree()) == (2, {"a": b"keep"})
        else:
            assert (moves, rig.terminal.stick.tree()) == (3, {"A": b"keep"})


@pytest.mark.parametrize("call", [CHANGES["write"], lambda store: store.commit(A)])
async def test_a_restart_that_only_a_handle_shows_is_counted(autojump_clock, call):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        await store.write(A, 0, b"x")
        before = store.interruptions
        rig.terminal.forget()
        with pytest.raises(WritesLost):
            await call(store)
        assert store.interruptions > before


async def test_only_a_break_is_counted(autojump_clock):
    async with open_rig(Terminal("busy", FILES)) as rig:
        store = await rig.client.store()
        before = store.interruptions
        for pause in 0.3, 1.1, 2.9, 20:
            await put(store, B, b"b")
            await trio.sleep(pause)
        assert store.interruptions == before
        rig.bus.outage = True
        await trio.sleep(3.1)
        assert store.interruptions > before
