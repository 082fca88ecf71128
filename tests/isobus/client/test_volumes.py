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
        with pytest.raises(NoServer, match="put a USB stick in"):
            await rig.client.store()
        rig.terminal.insert(Stick("NEW", {"B": b""}))
        assert await names(await rig.client.store()) == ["B"]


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


@pytest.mark.parametrize(
    ("kind", "name", "outcome"),
    [
        ("v4", "Süd ☃", "Süd ☃"),
        ("v4", "~", "~"),
        ("v3", "Süd", "Süd"),
        ("8.3", "field.xml", "FIELD.XML"),
        ("v3", "~", "Invalid argument"),
        ("v3", "☃", "Invalid argument"),
        ("v4", "a*", "Invalid argument"),
        ("v4", "a\\b", "Invalid argument"),
        ("v2", "x" * 32, "name too long"),
        ("8.3", "toolongname", "name too long"),
    ],
)
async def test_a_name_is_stored_exactly_or_refused(autojump_clock, kind, name, outcome):
    async with open_rig(Terminal(kind)) as rig:
        store = await rig.client.store()
        if outcome.upper() == name.upper():
            await put(store, (name,), b"")
            assert [store.spelling(name)] == list(rig.terminal.stick.tree()) == [outcome]
        else:
            with pytest.raises(OSError, match=outcome):
                store.spelling(name)


async def test_a_name_that_fat_would_alter_is_usable_but_never_made(autojump_clock, tmp_path):
    (tmp_path / "a<b").write_bytes(b"1")
    async with open_rig(Served(tmp_path)) as rig:
        store = await rig.client.store()
        await put(store, (store.spelling("a<b"),), b"2")
        for make in store.empty, store.mkdir:
            with pytest.raises(OSError, match="Invalid argument"):
                await make(("dot.",))
        assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"a<b": b"2"}


async def test_the_manufacturer_code_opens_its_own_folder_only(autojump_clock, tmp_path):
    node = NodeOptions(manufacturer=77, identity=1)
    async with open_rig(Served(tmp_path), node=node) as rig:
        store = await rig.client.store()
        await put(store, ("MCMC0077", "A"), b"ours")
        with pytest.raises(PermissionError):
            await store.mkdir(("MCMC0078",))
    assert (tmp_path / "MCMC0077" / "A").read_bytes() == b"ours"


async def test_a_hostile_listing_is_cleaned(autojump_clock):
    bad = [b".", b"..", b"", b"../x", b"a\0b", b"a\\b", b"\xff", b"ok", b"OK", b"ok"]
    async with open_rig() as rig:
        rig.terminal.listing_hook = lambda path, entries: map(Listed, bad)
        assert await names(await rig.client.store()) == ["ok"]


@pytest.mark.parametrize("name", [lambda n: b"same", lambda n: b"%d" % n], ids=["same", "new"])
async def test_a_listing_without_end_is_an_error(autojump_clock, monkeypatch, name):
    monkeypatch.setattr("canfs.isobus.client.listing.MAX_ENTRIES", 500)
    async with open_rig(bus=SimBus(paced=False)) as rig:
        rig.terminal.listing_hook = lambda *_: (Listed(name(n)) for n in itertools.count())
        with pytest.raises(OSError, match="no end"):
            await (await rig.client.store()).list(())
        await trio.sleep(1)
        assert rig.terminal.handles == {}
