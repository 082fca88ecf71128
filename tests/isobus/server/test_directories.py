"""Listings, the volume list and the current directory (A.2.3, C.2, C.3)."""

import os
import struct

import pytest

from canfs.isobus.server import handles
from tests.isobus.server.probe import BOTH, CREATE, HIDDEN_TOO, LIST, make, tree_of


async def test_entries(autojump_clock, client, usb):
    make(usb, {"a.txt": b"12345", "d/x": b"", "d/y": None})
    os.utime(usb / "a.txt", (0, 1577880003))
    entries = await client.list("/")
    assert list(entries) == ["a.txt", "d"]
    assert entries["a.txt"][1:] == (0x5021, 0x6001, 5)
    assert [entry.attributes & ~0x04 for entry in entries.values()] == [0x60, 0x70]
    assert entries["d"].size == 2
    assert await client.entries(await client.open("d/y/", LIST)) == (45, {})


async def test_seek_and_read_count_entries(autojump_clock, client, usb):
    make(usb, dict.fromkeys("abcd", b""))
    handle = await client.open(".", LIST)
    assert await client.seek(handle, 2, 0) == (0, 4)
    assert (await client.seek(handle, 1, 1))[0] == 45
    assert await client.seek(handle, 0, 1) == (0, 1)
    assert list((await client.entries(handle, 2))[1]) == ["b", "c"]
    assert (await client.seek(handle, 1, 2))[0] == 42
    assert await client.seek(handle, 1, -3) == (0, 0)


async def test_deleting_while_listing_skips_nothing(autojump_clock, client, usb):
    make(usb, dict.fromkeys("abcd", b""))
    handle = await client.open("/", LIST)
    while entries := (await client.entries(handle, 1))[1]:
        assert await client.delete(*entries) == 0
    assert tree_of(usb) == {}


async def test_a_listing_is_cut_to_one_message(autojump_clock, client, usb):
    names = [f"{n:0254d}" for n in range(250)]
    make(usb, dict.fromkeys(names, b""))
    handle = await client.open("*", LIST)
    assert list((await client.entries(handle))[1]) == names[:248]  # 264 bytes each
    assert list((await client.entries(handle))[1]) == names[248:]


async def test_open_listings_are_limited(autojump_clock, client, usb, monkeypatch):
    monkeypatch.setattr(handles, "MAX_LISTED_PER_CLIENT", 5)
    make(usb, dict.fromkeys("abc", b""))
    handle = await client.open("/", LIST)
    assert await client.try_open("/", LIST) == 43
    await client.close(handle)
    assert await client.try_open("/", LIST) == 0


@pytest.mark.parametrize(
    ("path", "names"),
    [
        ("*.TXT", ["a.txt", "bb.txt"]),
        ("?.*", ["a.txt"]),
        ("d/*", ["x"]),
        ("*.none", []),
        ("d/", ["x"]),
        ("D", ["d"]),
        ("a.txt", ["a.txt"]),
        ("//U*", ["USB"]),
        ("//usb", ["USB"]),
    ],
)
async def test_patterns(autojump_clock, client, usb, path, names):
    make(usb, {"a.txt": b"", "bb.txt": b"", "d/x": b""})
    assert list(await client.list(path)) == names


async def test_hidden_entries(autojump_clock, site, client, usb, xattrs):
    make(usb, {"a": b"", "b": b"", ".c": b""})
    assert await client.set_attributes("a", 0xF7) == 0
    assert list(await client.list("/", hidden=1)) == [".c", "b"]
    assert (await client.list("/", HIDDEN_TOO))["a"].attributes == 0x66
    assert await client.seek(await client.open("/", LIST), 2, 0) == (0, 2)
    assert await client.seek(await client.open("/", LIST | HIDDEN_TOO), 2, 0) == (0, 3)
    old = await site.join(version=3)
    assert ["a" in await old.list("/", hidden=byte) for byte in (0, 1, 255)] == [False, True, False]
    assert sorted(os.listdir(usb)) == [".c", "a", "b"]


async def test_several_volumes_are_listed(autojump_clock, site, usb, tmp_path):
    make(tmp_path, {"maps/m": b""})
    client = await site.connect({"USB": usb, "My Maps": tmp_path / "maps"})
    assert await client.exchange("01") == bytes.fromhex("01 04 20 01 FFFFFFFF")
    volumes = await client.list("//")
    assert {name: e.attributes & 0x18 for name, e in volumes.items()} == {"USB": 8, "My Maps": 8}
    assert (await client.attributes("//USB/"))[1] & 0x18 == 0x10
    assert await client.cd("//") == 0
    assert await client.list(".") == volumes
    assert await client.cd("my maps/") == 0
    assert list(await client.list("/")) == ["m"]


async def test_each_client_has_its_own_current_directory(autojump_clock, site, client, usb):
    make(usb, {"Aa/Bb/f": b""})
    other = await site.join()
    steps = [
        ("aa/bb", "//USB/Aa/Bb"),
        ("./../", "//USB/Aa"),
        ("../..", "//"),
        ("..", "//"),
        ("/", "//USB"),
        ("/missing/../Aa/Bb/", "//USB/Aa/Bb"),
    ]
    for path, directory in steps:
        assert await client.cd(path) == 0
        assert await client.pwd() == (0, directory)
    assert [await client.cd(path) for path in ("f", "x", "a*", "//NO/")] == [2, 4, 7, 4]
    assert (await client.try_open("f"), await other.try_open("f")) == (0, 4)
    assert await other.delete("Aa/", 4) == 0
    assert await client.pwd() == (4, "//USB/Aa/Bb")


async def test_free_space(autojump_clock, client, monkeypatch):
    space = os.statvfs_result((4096, 4096, 2**40, 30, 20, 0, 0, 0, 0, 255))
    monkeypatch.setattr(os, "fstatvfs", lambda fd: space)
    assert struct.unpack("<II", (await client.ask(0x10))[3:11]) == (2**32 - 1, 160)


async def test_case_is_ignored_but_kept_and_the_exact_name_wins(autojump_clock, client, usb):
    make(usb, {"Äb": b"1", "twin": b"lower", "TWIN": b"upper"})
    assert await client.try_open("äB", BOTH | CREATE) == 0
    assert await client.read(await client.open("twin"), 9) == (0, b"lower")
    assert await client.read(await client.open("Twin"), 9) == (0, b"upper")
    assert list(await client.list("/")) == ["TWIN", "twin", "Äb"]


async def test_case_sensitive(autojump_clock, site, usb):
    make(usb, {"a": b""})
    client = await site.connect(usb, case_sensitive=True)
    assert await client.try_open("A") == 4
    assert await client.list("A*") == {}
    assert (await client.attributes("a"))[1] & 0x80


async def test_a_name_is_in_the_encoding_of_the_clients_version(autojump_clock, site, client, usb):
    make(usb, {"ä": b""})
    old = await site.join(version=3)
    assert list(await client.list("/")) == list(await old.list("/")) == ["ä"]
    assert (await old.try_open(b"\xe4"), await client.try_open(b"\xe4")) == (0, 6)
