"""The cable is moved from one running tractor to another."""

import pytest
import trio

from canfs.store import Unreachable, VolumeGone
from tests.support.rig import open_rig, open_server_rig
from tests.support.stores import names
from tests.support.terminal import Terminal


async def move_cable(rig, old, new, seconds):
    """The new terminal is running by the time the cable is in, so no claim is heard."""
    rig.bus.outage = True
    old.power_off()
    await new.start(rig.nursery, rig.bus)
    await trio.sleep(seconds)
    rig.bus.outage = False


def terminal_b(address=0xF8):
    return Terminal("v3", {"B": b""}, address=address, identity=7)


@pytest.mark.parametrize("seconds", [3, 8, 100])
@pytest.mark.parametrize("address", [0xF8, 0x90])
async def test_the_client_follows_the_cable_there_and_back(autojump_clock, address, seconds):
    a, b = Terminal(files={"A": b""}), terminal_b(address)
    async with open_rig(a) as rig:
        for old, new, content in (a, b, ["B"]), (b, a, ["A"]), (a, b, ["B"]):
            store = await rig.client.store()
            await move_cable(rig, old, new, seconds)
            assert not rig.client.online
            with trio.fail_after(8):
                await rig.client.wait_online()
            with pytest.raises(VolumeGone, match="took the place of"):
                await store.empty(("X",))
            assert await names(await rig.client.store()) == content


@pytest.mark.parametrize("address", [0xF8, 0x90])
async def test_waiting_calls_end_or_go_to_the_new_server(autojump_clock, address):
    async with open_rig(timeout=60) as rig:
        store, other = await rig.client.store(), terminal_b(address)
        await store.empty(("OPEN",))
        rig.terminal.power_off()

        async def fails(call, *arguments):
            with pytest.raises(VolumeGone):
                await call(*arguments)

        with trio.fail_after(10):
            async with trio.open_nursery() as nursery:
                nursery.start_soon(fails, store.list, ())
                nursery.start_soon(fails, store.empty, ("X",))
                nursery.start_soon(fails, store.commit, ("OPEN",))
                await trio.sleep(3)
                nursery.start_soon(other.start, rig.nursery, rig.bus)
                assert await rig.client.volumes() == [other.stick.name]
        assert other.stick.tree() == {"B": b""}


async def test_the_old_server_is_offline_as_soon_as_another_claims_its_address(autojump_clock):
    async with open_rig() as rig:
        store, other = await rig.client.store(), terminal_b()
        rig.terminal.power_off()
        await other.start(rig.nursery, rig.bus)
        assert not rig.client.online
        with pytest.raises(VolumeGone):
            await store.empty(("X",))
        assert other.requests == []


async def test_a_switch_too_quick_to_miss_a_status_shows_in_the_beat(autojump_clock):
    async with open_rig() as rig:
        store = await rig.client.store()
        await trio.sleep(6 - trio.current_time() % 2 + 0.6)
        await move_cable(rig, rig.terminal, terminal_b(), 0.01)
        await trio.sleep(8)
        assert store.gone


@pytest.mark.parametrize("together", [0.1, 10])
async def test_a_server_that_was_beside_ours_never_takes_its_place(autojump_clock, together):
    async with open_rig(Terminal(files={"A": b""})) as rig:
        store, other = await rig.client.store(), terminal_b(0x90)
        await other.start(rig.nursery, rig.bus)
        await trio.sleep(together)
        rig.terminal.power_off()
        await trio.sleep(20)
        await other.restart(0xF8, away=20)
        with pytest.raises(Unreachable):
            await store.list(())
        await trio.sleep(20)
        await rig.terminal.power_on(0x91)
        await rig.client.wait_online()
        assert (await names(store), other.requests) == (["A"], [])


async def test_a_stranger_at_a_neighbours_address_is_followed(autojump_clock):
    async with open_rig() as rig:
        await rig.client.store()
        neighbour = Terminal(address=0x90, identity=8)
        await neighbour.start(rig.nursery, rig.bus)
        await trio.sleep(3)
        rig.terminal.power_off()
        await trio.sleep(20)
        await move_cable(rig, neighbour, terminal_b(0x90), 10)
        with trio.fail_after(8):
            await rig.client.wait_online()
        assert await names(await rig.client.store()) == ["B"]


@pytest.mark.parametrize(("pin", "addresses"), [(0xF8, [0xF8]), (None, [0xF8, 0x90])])
async def test_a_chosen_server_or_a_choice_of_two_is_not_followed(autojump_clock, pin, addresses):
    async with open_server_rig() as rig, rig.open_client(server=pin) as client:
        store = await client.store()
        others = [Terminal(address=address, identity=address) for address in addresses]
        for other in others:
            await move_cable(rig, rig.terminal, other, 8)
        await trio.sleep(30)
        with pytest.raises(Unreachable):
            await store.empty(("A",))
        assert not any(other.requests for other in others)
