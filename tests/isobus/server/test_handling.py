"""Move, Delete, attributes, stamps and Initialize Volume (C.4, C.5)."""

import errno
import os

import pytest

from canfs.folder.items import Folder, Item
from canfs.isobus.protocol.codes import Handling
from canfs.isobus.protocol.requests import Move
from canfs.isobus.server import ServerConfig
from canfs.isobus.server.clients import Client
from canfs.isobus.server.commands import Commands
from tests.isobus.server.probe import (
    BOTH,
    COPY,
    CREATE,
    EXCLUSIVE,
    FORCE,
    HIDDEN_TOO,
    LIST,
    RECURSIVE,
    WRITE,
    make,
    tree_of,
)

TREE = {"a": b"A", "b": b"B", "d": None, "d/s": None, "d/s/x": b"X", "e": None}
D_AS_E = {"e/s": None, "e/s/x": b"X"}
D = ["d", "d/s", "d/s/x"]


@pytest.mark.parametrize(
    ("source", "destination", "mode", "gone", "new"),
    [
        ("a", "n", 0, ["a"], {"n": b"A"}),
        ("a", "a", 0, [], {}),
        ("a", "p/n", 0, ["a"], {"p": None, "p/n": b"A"}),
        ("a", "e/", FORCE, ["a"], {"e/a": b"A"}),
        ("a", "b", FORCE, ["a"], {"b": b"A"}),
        ("a", "B", FORCE, ["a", "b"], {"B": b"A"}),
        ("a", "e", FORCE, ["a"], {"e": b"A"}),
        ("a", "n", COPY, [], {"n": b"A"}),
        ("a", "b", COPY | FORCE, [], {"b": b"A"}),
        ("e/", "n/", 0, ["e"], {"n": None}),
        ("d/", "e/", RECURSIVE | FORCE, D, D_AS_E),
        ("d", "e", COPY | RECURSIVE | FORCE, [], D_AS_E),
    ],
)
async def test_move_and_copy(autojump_clock, client, usb, source, destination, mode, gone, new):
    make(usb, TREE)
    assert await client.move(source, destination, mode) == 0
    assert tree_of(usb) == {name: TREE[name] for name in TREE if name not in gone} | new


@pytest.mark.parametrize(
    ("source", "destination", "mode", "error"),
    [
        ("a", "B", 0, 1),
        ("a", "b", COPY, 1),
        ("a", "A", COPY | FORCE, 1),
        ("d/", "p/n/", 0, 1),
        ("d/", "p/n/", COPY, 1),
        ("d/", "D/p/n/", RECURSIVE, 1),
        ("d/s/", "d/", RECURSIVE | FORCE, 1),
        ("e/", "d/", FORCE, 1),
        ("/", "e/n/", RECURSIVE | COPY, 1),
        ("e/", "/", RECURSIVE | FORCE, 1),
        ("a/", "n", 0, 2),
        ("missing", "p/n", 0, 4),
        ("a", "//NO/n", 0, 4),
        ("*", "e/", 0, 6),
        ("a", "p/n?", 0, 7),
    ],
)
async def test_a_refused_move_changes_nothing(
    autojump_clock, client, usb, source, destination, mode, error
):
    make(usb, TREE)
    assert await client.move(source, destination, mode) == error
    assert tree_of(usb) == TREE


@pytest.mark.parametrize("mode", [0, FORCE])
async def test_a_change_of_case_keeps_the_file(autojump_clock, client, usb, mode):
    make(usb, {"note.txt": b"keep", "d/x": b""})
    assert await client.move("note.txt", "NOTE.TXT", mode) == 0
    assert await client.move("d/", "D/", mode | RECURSIVE) == 0
    assert tree_of(usb) == {"NOTE.TXT": b"keep", "D": None, "D/x": b""}


async def test_a_change_of_case_where_rename_ignores_it(autojump_clock, client, usb, monkeypatch):
    rename = Folder.rename

    def as_on_fat(self, name, target, new_name):
        if name.upper() != new_name.upper():
            rename(self, name, target, new_name)

    monkeypatch.setattr(Folder, "rename", as_on_fat)
    make(usb, {"a": b"keep"})
    assert await client.move("a", "A") == 0
    assert tree_of(usb) == {"A": b"keep"}


@pytest.mark.parametrize("mode", [FORCE, FORCE | COPY])
async def test_a_file_replaces_a_file_in_one_step(autojump_clock, client, usb, monkeypatch, mode):
    make(usb, {"new": b"new", "old": b"old"})
    rename, seen = os.rename, []

    def watched(*args, **folders):
        seen.append((usb / "old").read_bytes())
        rename(*args, **folders)
        seen.append((usb / "old").read_bytes())

    monkeypatch.setattr(os, "rename", watched)
    assert await client.move("new", "old", mode) == 0
    assert seen == [b"old", b"new"]


async def test_fats_other_spellings_of_a_name_lose_nothing(
    autojump_clock, client, usb, monkeypatch
):
    item, rename = Folder.item, Folder.rename

    def stored(name):
        return name if name.startswith(".") else name.rstrip(".")

    def item_on_fat(self, name="."):
        return Item(self, name, item(self, stored(name)).status)

    def enter_on_fat(self):
        return entered(Item(self.folder, stored(self.name), self.status))

    entered = Item.entered
    monkeypatch.setattr(Folder, "item", item_on_fat)
    monkeypatch.setattr(Item, "entered", enter_on_fat)
    monkeypatch.setattr(Folder, "rename", lambda f, a, g, b: rename(f, stored(a), g, stored(b)))
    make(usb, TREE)
    assert await client.move("a", "a.", FORCE) == 0
    assert await client.move("d/", "d./s/n/", COPY | RECURSIVE) == 1
    assert await client.move("d/s/", "d./", FORCE | RECURSIVE) == 1
    assert tree_of(usb) == TREE


async def test_moving_onto_a_hard_link(autojump_clock, client, usb):
    make(usb, {"a": b"keep"})
    os.link(usb / "a", usb / "b")
    assert await client.move("a", "b", FORCE) == 0
    assert tree_of(usb) == {"b": b"keep"}


async def test_a_copy_keeps_times_and_attributes(autojump_clock, client, usb, xattrs):
    make(usb, {"d/a": b"A"})
    os.utime(usb / "d/a", (0, 1577880003))
    await client.set_attributes("d/a", 0xF5)
    assert await client.move("d/", "e/", COPY | RECURSIVE) == 0
    assert await client.list("e/", HIDDEN_TOO) == {"a": (0x67, 0x5021, 0x6001, 1)}


async def test_a_copy_that_fails_leaves_nothing(autojump_clock, client, usb, monkeypatch):
    make(usb, TREE)
    write = os.write

    def full(fd, data):
        if data in (b"X", b"A"):
            raise OSError(errno.ENOSPC, "full")
        return write(fd, data)

    monkeypatch.setattr(os, "write", full)
    assert await client.move("d/", "p/n/", COPY | RECURSIVE) == 8
    assert await client.move("a", "b", COPY | FORCE) == 8
    assert tree_of(usb) == TREE


async def test_move_between_file_systems(autojump_clock, site, usb, tmp_path, monkeypatch):
    make(tmp_path, {"sd": None, "usb/d/x": b"X", "usb/odd": None})
    (usb / "odd/link").symlink_to("nowhere")
    rename = Folder.rename

    def within_a_folder(self, name, target, new_name):
        if self is not target:
            raise OSError(errno.EXDEV, "another file system")
        rename(self, name, target, new_name)

    monkeypatch.setattr(Folder, "rename", within_a_folder)
    client = await site.connect({"USB": usb, "SD": tmp_path / "sd"})
    assert await client.move("d/", "//SD/d/", RECURSIVE) == 0
    assert await client.move("odd/", "//SD/p/odd/", RECURSIVE) == 1
    assert tree_of(usb) == {"odd": None, "odd/link": None}
    assert tree_of(tmp_path / "sd") == {"d": None, "d/x": b"X"}


async def test_delete(autojump_clock, client, usb):
    make(usb, TREE)
    refused = ["d/", "/", "//", "missing", "*", "a/"]
    assert [await client.delete(path, FORCE) for path in refused] == [1, 1, 1, 4, 6, 2]
    assert tree_of(usb) == TREE
    assert [await client.delete(path) for path in ("A", "e")] == [0, 0]
    assert await client.delete("d/", RECURSIVE) == 0
    assert tree_of(usb) == {"b": b"B"}


async def test_a_refused_recursive_delete_changes_nothing(autojump_clock, client, usb):
    make(usb, {f"d/{name}/{name}": b"" for name in "abcde"})
    before = tree_of(usb)
    await client.set_attributes("d/c/c", 0xFD)
    await client.set_attributes("d/c/", 0xFD)
    assert await client.delete("d/", RECURSIVE) == 1
    assert tree_of(usb) == before
    assert await client.delete("d/", RECURSIVE | FORCE) == 0
    assert tree_of(usb) == {}


@pytest.mark.parametrize(("flags", "copy_error"), [(BOTH, 0), (EXCLUSIVE, 1)])
async def test_a_file_being_written_stays_where_it_is(
    autojump_clock, site, client, usb, flags, copy_error
):
    make(usb, TREE)
    await client.open("d/s/x", flags)
    await client.open("a")
    other = await site.join()
    assert await other.delete("d/", RECURSIVE | FORCE) == 1
    assert await other.move("d/", "n/", RECURSIVE) == 1
    assert await other.move("b", "d/s/x", FORCE) == 1
    assert tree_of(usb) == TREE
    assert await other.move("d/", "n/", RECURSIVE | COPY) == copy_error
    assert await other.move("b", "a", FORCE) == 0


async def test_read_only_holds_even_for_root(autojump_clock, client, usb):
    make(usb, TREE)
    assert await client.set_attributes("a", 0xFD) == await client.set_attributes("d/s", 0xFD) == 0
    assert await client.set_attributes("a", 0xFE) == 0
    assert (await client.attributes("a"))[1] & 1
    assert {
        await client.try_open("a", WRITE),
        await client.try_open("a", BOTH),
        await client.delete("a"),
        await client.try_open("d/s/new", BOTH | CREATE),
        await client.try_open("d/s/new/", LIST | CREATE),
        await client.delete("d/s/x", FORCE),
        await client.move("d/s/x", "out"),
        await client.move("b", "d/s/in"),
    } == {1}
    assert tree_of(usb) == TREE
    assert await client.set_attributes("a", 0xFC) == await client.set_attributes("d/s", 0xFC) == 0
    assert await client.try_open("a", BOTH) == 0


async def test_a_read_only_server_changes_nothing(autojump_clock, site, usb):
    make(usb, TREE)
    client = await site.connect(usb, read_only=True, allow_initialize=True)
    assert {
        *[await client.try_open("a", flags) for flags in (WRITE, BOTH, CREATE)],
        await client.try_open("n/", LIST | CREATE),
        await client.move("a", "n"),
        await client.move("a", "n", COPY),
        await client.delete("a", FORCE),
        await client.set_attributes("a", 0xFD),
        await client.initialize("USB"),
    } == {1}
    assert tree_of(usb) == TREE
    assert await client.try_open("a") == 0
    assert (await client.list("//"))["USB"].attributes & (await client.attributes("/"))[1] & 1


async def test_attributes_are_set_one_by_one(autojump_clock, client, usb, xattrs):
    make(usb, {"a": b"123"})
    for command, attributes in (0xFD, 0x65), (0xF7, 0x67), (0xF3, 0x65), (0xF4, 0x66):
        assert await client.set_attributes("a", command) == 0
        assert await client.attributes("a") == (0, attributes, 3)
    assert [await client.set_attributes(path, 0xF5) for path in ("/", "b", "*")] == [1, 4, 6]


async def test_hidden_is_unsupported_where_it_has_no_home(autojump_clock, site, usb, monkeypatch):
    def unsupported(*args):
        raise OSError(errno.EOPNOTSUPP, "no extended attributes")

    monkeypatch.setattr(os, "getxattr", unsupported)
    make(usb, {"a": b""})
    client = await site.connect(usb)
    assert await client.set_attributes("a", 0xF5) == 12
    assert await client.attributes("a") == (0, 0x60, 0)
    assert await client.set_attributes("a", 0xF1) == 0


async def test_stamps_are_modification_times_in_utc(autojump_clock, client, usb):
    make(usb, {"a": b"A"})
    os.utime(usb / "a", (0, 1577880003))
    handle = await client.open("a", BOTH)
    await client.read(handle, 1)
    await client.close(handle)
    assert await client.stamp("a") == (0, 0x5021, 0x6001)
    assert [(await client.stamp(path))[0] for path in ("/", "//", "b")] == [1, 1, 4]


async def test_initialize_is_off_by_default(autojump_clock, client, usb):
    make(usb, TREE)
    assert await client.initialize("USB") == 1
    assert tree_of(usb) == TREE


async def test_initialize(autojump_clock, site, usb, monkeypatch):
    make(usb, TREE | {"MCMC0001/x": b""})
    before = tree_of(usb)
    client = await site.connect(usb, allow_initialize=True)
    space = os.statvfs_result((512, 512, 100, 0, 0, 0, 0, 0, 0, 255))
    monkeypatch.setattr(os, "fstatvfs", lambda fd: space)
    handle = await client.open("a")
    assert await client.initialize("USB") == 1
    await client.close(handle)
    refused = [("USB", 0), ("NEW", 1), ("", 1), ("USB", 3, 101), ("//USB/d/", 1)]
    assert [await client.initialize(*request) for request in refused] == [1, 4, 6, 42, 6]
    assert tree_of(usb) == before
    assert await client.initialize("//USB", 3, 100) == 0
    assert tree_of(usb) == {}


async def test_a_tree_too_deep_is_refused_whole(autojump_clock, client, usb):
    make(usb, {"d/a": b"", "d/" * 130: None})
    before = tree_of(usb)
    assert await client.delete("d/", RECURSIVE) == 43
    assert await client.move("d/", "e/", COPY | RECURSIVE) == 43
    assert tree_of(usb) == before


def test_a_server_that_is_stopping_gives_up_a_copy(usb):
    make(usb, TREE)
    commands = Commands(ServerConfig({"USB": usb}))
    commands.stopping.set()
    request = Move(Handling.COPY | Handling.RECURSIVE, b"d", b"n")
    assert commands.execute(Client(None, 4), request).error == 44
    assert tree_of(usb) == TREE
