import itertools

import pytest
import trio

from canfs.isobus.client.errors import NoServer
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.sim.bus import SimBus
from canfs.store import VolumeGone
from tests.support.rig import Served, open_rig
from tests.support.stores import get, names, put
from tests.support.terminal import Listed, Stick, Terminal

A = ("A",)


async def test_several_volumes(autojump_clock):
    sticks = [Stick("USB", {"A": b"1"}), Stick("Flash", {"A": b"2"}, 2**20, removable=False)]
    async with open_rig(Terminal(sticks=sticks)) as rig:
        assert await rig.client.volumes() == ["USB", "Flash"]
        flash = await rig.client.store("FLASH")
        assert ((await flash.space()).total, await get(flash, A)) == (2**20, b"2")
        assert await get(await rig.client.store(), A) == b"1"
        with pytest.raises(NoServer, match="no volume SD; it has USB, Flash"):
            await rig.client.store("SD")


@pytest.mark.parametrize("kind", ["v2", "v4"])
@pytest.mark.parametrize("announce", [True, False])
async def test_a_pulled_stick_is_never_a_missing_file(autojump_clock, kind, announce):
    sticks = [Stick("USB", {"A": b"1"}), Stick("Flash", removable=False)]
    async with open_rig(Terminal(kind, sticks=sticks)) as rig:
        old = await rig.client.store()
        await old.write(A, 0, b"x")
        rig.terminal.pull(announce=announce)
        rig.terminal.forget()
        for attempt in old.stat, old.list, old.commit:
            with pytest.raises(VolumeGone):
                await attempt(A)
        rig.terminal.insert(Stick("NEW", {"B": b""}))
        assert await names(await rig.client.store("NEW")) == ["B"]


async def test_a_swapped_stick_of_the_same_name_is_another_store(autojump_clock):
    async with open_rig() as rig:
        old = await rig.client.store()
        await old.empty(A)
        rig.terminal.swap(Stick())
        await trio.sleep(1)
        with pytest.raises(VolumeGone):
            await old.empty(A)
        assert await names(await rig.client.store()) == []


async def test_says_in_use_while_writing(autojump_clock):
    async with open_rig(Terminal(files={"A": b"1"})) as rig:
        store = await rig.client.store()
        await get(store, A)
        assert rig.terminal.volume_requests == []
        await put(store, A, b"one")
        await put(store, A, b"two")
        await trio.sleep(10)
        assert [said[1:] for said in rig.terminal.volume_requests] == [
            (1, "E82C-0533"),
            (0, "E82C-0533"),
        ]


async def test_holds_a_leaving_volume_until_all_is_saved_and_closed(autojump_clock):
    async with open_rig() as rig:
        store = await rig.client.store()

        async def save():
            await trio.sleep(7)
            await store.write(A, 0, b"last words")

        store.on_leaving(save)
        await store.empty(A)
        stick = await rig.terminal.eject()
        assert stick.tree() == {"A": b"last words"}
        assert rig.terminal.volume_requests[-1][1] == 0


async def test_eject(autojump_clock):
    async with open_rig(Terminal(sticks=[Stick("USB"), Stick("Flash", removable=False)])) as rig:
        await rig.client.eject()
        assert [stick.name for stick in rig.terminal.sticks] == ["Flash"]
        with pytest.raises(OSError, match="not removable"):
            await rig.client.eject("Flash")


@pytest.mark.parametrize("name", [b"S\xfcd", b"\xff\xfe", b"a*", b"E82C-0533x"])
async def test_another_volumes_removal_leaves_ours_untouched(autojump_clock, name):
    async with open_rig(Terminal(files={"A": b"1"})) as rig:
        store = await rig.client.store()
        await rig.terminal.node.send(0xAB00, 0xFF, bytes([2, 3, 0, 0, len(name), 0]) + name)
        await trio.sleep(1)
        assert await get(store, A) == b"1"


async def test_our_volumes_removal_is_understood_in_an_older_encoding(autojump_clock):
    async with open_rig(Terminal(sticks=[Stick("Süd")])) as rig:
        store = await rig.client.store()
        rig.terminal.pull()
        await trio.sleep(1)
        assert store.gone


async def test_news_of_another_volume_is_no_answer_to_eject(autojump_clock):
    async with open_rig(Terminal(sticks=[Stick("A"), Stick("B")])) as rig:
        await rig.client.store()
        rig.bus.drop = lambda frame: frame.identifier >> 16 == 0x1CAA and frame.data[0] == 2
        rig.terminal.pull(rig.terminal.sticks[1])
        with pytest.raises(OSError, match="cannot eject"):
            await rig.client.eject("A")


async def test_a_current_directory_without_its_volume(autojump_clock):
    sticks = [Stick("USB", {"A": b"1"}, 2**20), Stick("Flash", removable=False)]
    async with open_rig(Terminal("strict-v2", sticks=sticks)) as rig:
        assert await rig.client.volumes() == ["USB", "Flash"]
        await (await rig.client.store("Flash")).space()
        store = await rig.client.store()
        assert (store.volume.name, (await store.space()).total) == ("USB", 2**20)


async def test_the_manufacturer_code_opens_its_own_folder_only(autojump_clock, tmp_path):
    node = NodeOptions(manufacturer=77, identity=1)
    async with open_rig(Served(tmp_path), node=node) as rig:
        store = await rig.client.store()
        await put(store, ("MCMC0077", "A"), b"ours")
        with pytest.raises(PermissionError):
            await store.mkdir(("MCMC0078",))
    assert (tmp_path / "MCMC0077" / "A").read_bytes() == b"ours"


@pytest.mark.parametrize("name", [lambda n: b"same", lambda n: b"%d" % n], ids=["same", "new"])
async def test_a_listing_without_end_is_an_error(autojump_clock, monkeypatch, name):
    monkeypatch.setattr("canfs.isobus.client.listing.MAX_ENTRIES", 500)
    async with open_rig(bus=SimBus(paced=False)) as rig:
        rig.terminal.listing_hook = lambda *_: (Listed(name(n)) for n in itertools.count())
        with pytest.raises(OSError, match="no end"):
            await (await rig.client.store()).list(())
        await trio.sleep(1)
        assert rig.terminal.handles == {}
