"""No file is invisible: whatever a server lists can be reached, or the listing fails."""

import os
import random

import pytest

from canfs.isobus.client.charset import LosslessRules
from canfs.isobus.client.options import ClientOptions
from tests.isobus.server.probe import make, tree_of
from tests.support.rig import Served, open_rig
from tests.support.stores import get, names, put
from tests.support.terminal import Listed, Quirks, Terminal

FOREIGN = [
    (3, "utf-8", "Straße.xml"),
    (3, "cp850", "Süd.xml"),
    (3, "cp1252", "Šumava.xml"),
    (2, "cp850", "Süd.xml"),
    (4, "latin-1", "Süd.xml"),
    (4, "cp850", "Süd.xml"),
]


@pytest.mark.parametrize(
    ("kind", "name", "outcome"),
    [
        ("v4", "Süd ☃", "Süd ☃"),
        ("v4", "~", "~"),
        ("v3", "Süd", "Süd"),
        ("8.3", "field.xml", "FIELD.XML"),
        ("v2", ".profile", ".profile"),
        ("v2", ".a.xml.Xq3b7Z", "Invalid argument"),
        ("v3", "a\x9f", "a\x9f"),
        ("v4", "a\x9f", "Invalid argument"),
        ("v3", "a\n", "Invalid argument"),
        ("v4", "a\udcfc", "Invalid argument"),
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
        for create in store.empty, store.mkdir:
            with pytest.raises(OSError, match="Invalid argument"):
                await create(("dot.",))
        assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == {"a<b": b"2"}


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize(("version", "charset", "name"), FOREIGN)
async def test_a_name_in_any_charset_is_listed_read_renamed_and_deleted(
    autojump_clock, caplog, version, charset, name, told
):
    terminal = Terminal(Quirks(version, charset=charset), {f"{name}/{name}": b"old"})
    async with open_rig(terminal, charset=charset if told else None) as rig:
        store = await rig.client.store()
        (shown,) = await names(store)
        assert (shown == name, "--charset" in caplog.text) == (told, not told)
        assert await names(store, (shown,)) == [shown] == [store.spelling(shown)]
        assert await get(store, (shown, shown)) == b"old"
        await store.move((shown, shown), (shown, "X"), is_dir=False, replace=False)
        await put(store, (shown, shown), b"new")
        await store.remove((shown, "X"), is_dir=False)
        assert terminal.stick.tree() == {name: None, f"{name}/{name}": b"new"}


@pytest.mark.parametrize("charset", ["utf-8", "latin-1", "cp1252", "ascii", "cp932", "gb18030"])
def test_any_bytes_are_text_that_maps_back(charset):
    dice, rules = random.Random(1), LosslessRules(charset)
    samples = [dice.randbytes(dice.randrange(1, 6)) for _ in range(2000)]
    for data in [*samples, "\uef80".encode(), b"\x87\x90"]:
        text = rules.decode(data)
        assert rules.encode(os.fsdecode(text.encode())) == data


@pytest.mark.parametrize("charset", ["", "klingon", "utf-16", "utf-7", "rot13", "cp037", "idna"])
def test_a_charset_must_keep_ascii(charset):
    with pytest.raises(ValueError, match="not a charset for names"):
        ClientOptions(charset=charset)


@pytest.mark.parametrize("kind", ["v2", "8.3", "v4"])
async def test_names_that_the_edition_bars_are_listed(autojump_clock, kind):
    listed = [b".", b"..", b"ok", b"ok", b"ended\0", b"a\nb", b"~", b"x" * 255]
    async with open_rig(Terminal(kind)) as rig:
        rig.terminal.listing_hook = lambda path, entries: map(Listed, listed)
        assert await names(await rig.client.store()) == ["a\nb", "ended", "ok", "x" * 255, "~"]


@pytest.mark.parametrize("name", [b"", b"../x", b"a\0b", b"a\\b", b"S?d", b"*"])
async def test_a_name_that_no_path_can_carry_fails_the_listing(autojump_clock, name):
    async with open_rig() as rig:
        rig.terminal.listing_hook = lambda path, entries: map(Listed, [b"ok", name])
        with pytest.raises(OSError, match="no path can name"):
            await (await rig.client.store()).list(())


@pytest.mark.parametrize(("kind", "files"), [("v3", 2), ("v4", 1)])
async def test_case_is_folded_as_the_edition_does(autojump_clock, kind, files):
    async with open_rig(Terminal(kind)) as rig:
        store = await rig.client.store()
        for name in "ä.txt", "Ä.TXT":
            await put(store, (name,), b"")
        assert len(await names(store)) == len({store.key("ä.txt"), store.key("Ä.TXT")}) == files


async def test_a_change_of_case_is_safe_where_a_disk_folds_more_than_its_edition(autojump_clock):
    terminal = Terminal("v3", {"ä": b"keep"})
    terminal.stick.fit(terminal.now, str.upper)
    async with open_rig(terminal) as rig:
        await (await rig.client.store()).move(("ä",), ("Ä",), is_dir=False, replace=True)
        assert terminal.stick.tree() == {"Ä": b"keep"}


@pytest.mark.parametrize(("kind", "stored"), [("v3", "Süd"), ("v4", "Su\u0308d")])
async def test_the_unicode_spelling_that_fits_is_taken(autojump_clock, kind, stored):
    async with open_rig(Terminal(kind)) as rig:
        store = await rig.client.store()
        await put(store, ("Su\u0308d",), b"")
        assert await names(store) == [store.spelling("Su\u0308d")] == [stored]
        assert store.key("Su\u0308d") == store.key(stored)


@pytest.mark.parametrize("version", [2, 4])
async def test_names_that_differ_in_case_each_keep_their_content(autojump_clock, tmp_path, version):
    make(tmp_path, {"D/A.TXT": b"upper", "D/a.txt": b"lower!", "d/A.TXT": b"other"})
    async with open_rig(Served(tmp_path, version=version)) as rig:
        store = await rig.client.store()
        assert (await names(store), await names(store, ("D",))) == (["D", "d"], ["A.TXT", "a.txt"])
        await store.move(("D",), ("E",), is_dir=True, replace=False)
        paths = [("E", "A.TXT"), ("E", "a.txt"), ("d", "A.TXT")]
        assert [await store.read(path, 0, 9) for path in paths] == [b"upper", b"lower!", b"other"]
        await store.write(paths[1], 0, b"L")
        await store.write(paths[0], 0, b"U")
        with pytest.raises(FileExistsError):
            await store.move(paths[1], paths[0], is_dir=False, replace=False)
        assert tree_of(tmp_path / "E") == {"A.TXT": b"Upper", "a.txt": b"Lower!"}
        await store.move(paths[1], paths[0], is_dir=False, replace=True)
        assert tree_of(tmp_path / "E") == {"A.TXT": b"Lower!"}


async def test_twins_share_no_handle_before_a_listing(autojump_clock, tmp_path):
    make(tmp_path, {"D/A": b"1", "D/a": b"2", "d/A": b"3"})
    async with open_rig(Served(tmp_path)) as rig:
        store = await rig.client.store()
        paths = [("D", "a"), ("D", "A"), ("d", "A")]
        assert [await store.read(path, 0, 9) for path in paths] == [b"2", b"1", b"3"]


async def test_twins_that_the_server_takes_for_one_fail_the_listing(autojump_clock):
    async with open_rig(Terminal(files={"A": b"1"})) as rig:
        rig.terminal.listing_hook = lambda path, entries: [*entries, Listed(b"a", size=2)]
        with pytest.raises(OSError, match="cannot tell 'A' from 'a'"):
            await (await rig.client.store()).list(())
