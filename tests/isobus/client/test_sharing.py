"""How the client spends the wire, in bus time on the mock clock."""

import pytest
import trio

from canfs.isobus.sim.bus import SimBus
from tests.support.rig import Served, open_rig
from tests.support.stores import get, names, noise, put
from tests.support.terminal import Quirks, Terminal

WIRE = 12_800
A, B = ("A",), ("B",)


async def share_of_wire(store, size):
    """Writing, then reading."""
    shares = []
    for copy in put(store, A, noise(size)), get(store, A):
        began = trio.current_time()
        assert await copy in (None, noise(size))
        shares.append(size / (trio.current_time() - began) / WIRE)
    return shares


@pytest.mark.parametrize(
    ("quirks", "least"), [(Quirks(), 0.97), (Quirks(etp="ignored", window=16), 0.9)]
)
async def test_fills_the_wire(autojump_clock, quirks, least):
    async with open_rig(Terminal(quirks)) as rig:
        shares = await share_of_wire(await rig.client.store(), 100_000)
        assert min(shares) > least, shares


@pytest.mark.parametrize("max_load", [80, 100])
async def test_noise_shrinks_messages_and_quiet_grows_them_back(autojump_clock, tmp_path, max_load):
    server = Served(tmp_path, max_load=max_load)
    async with open_rig(server, bus=SimBus(seed=3), max_load=max_load) as rig:
        store = await rig.client.store()
        rig.bus.loss = rig.bus.duplication = 1 / 200
        shares = await share_of_wire(store, 100_000)
        assert min(shares) > 0.27, shares
        rig.bus.loss = rig.bus.duplication = 0
        await get(store, A)
        assert len(await store.read(A, 0, 65_000)) > 5000


@pytest.mark.parametrize("code", [43, 44])
async def test_an_error_that_size_did_not_cause_leaves_messages_large(autojump_clock, code):
    async with open_rig(Terminal(files={"A": noise(9000)})) as rig:
        store = await rig.client.store()
        rig.terminal.before = lambda request: code if request.command == "read" else 0
        with pytest.raises(OSError, match=r"allocate memory|other error"):
            await get(store, A)
        rig.terminal.before = None
        assert len(await store.read(A, 0, 9000)) >= 1780


async def test_small_jobs_pass_two_copies_that_share_evenly(autojump_clock):
    async with open_rig(Terminal(files={"D/F": b""}), max_load=80) as rig:
        store = await rig.client.store()
        rig.bus.add_background(0.35)
        async with trio.open_nursery() as nursery:
            for path in A, B:
                nursery.start_soon(put, store, path, noise(200_000))
            for _ in range(5):
                await trio.sleep(2.3)
                with trio.fail_after(1.5):
                    await store.stat(("D",))
                    assert await names(store, ("D",)) == ["F"]
            sizes = [len(rig.terminal.stick.get(name)) for name in "AB"]
            nursery.cancel_scope.cancel()
        assert min(sizes) > 0.8 * max(sizes)


async def test_endless_small_jobs_cannot_starve_a_copy(autojump_clock):
    async def chatter():
        while True:
            await store.stat(())

    async with open_rig() as rig, trio.open_nursery() as nursery:
        store = await rig.client.store()
        nursery.start_soon(chatter)
        with trio.fail_after(6):
            await put(store, A, noise(12_000))
        nursery.cancel_scope.cancel()
        assert rig.terminal.stick.get("A") == noise(12_000)
