"""What `--protocol-version` changes."""

import errno
import os

import pytest
import trio

from tests.isobus.server.probe import APPEND, BOTH, CREATE, LIST, WRITE, make, tree_of
from tests.support.raw_peer import RawPeer

h = bytes.fromhex
old_editions = pytest.mark.parametrize("version", [2, 3])


@old_editions
async def test_old_editions_keep_content_and_the_pointer(autojump_clock, site, usb, version):
    make(usb, {"a": b"old"})
    client = await site.connect(usb, version=version)
    assert (await client.exchange("01"))[1] == version
    assert await client.try_open("a", WRITE) == 0
    handle = await client.open("a", WRITE | APPEND)
    await client.write(handle, b"!")
    await client.seek(handle, 0, 0)
    await client.write(handle, b"O")
    assert tree_of(usb) == {"a": b"Old!"}


@old_editions
async def test_old_editions_have_no_errors_46_and_47(autojump_clock, site, usb, version):
    client = await site.connect(usb, version=version)
    assert await client.exchange("24 01 00") == h("24 01 05 FFFFFFFFFF")
    assert await client.exchange("32 01 0100 61") == h("24 01 05 FFFFFFFFFF")
    assert (await client.exchange("32 02 0900 61"))[2] == 42
    assert await client.exchange("25 03") == h("25 03 0C FFFFFFFFFF")


@old_editions
async def test_old_editions_read_paths_and_folders_their_own_way(
    autojump_clock, site, usb, version, xattrs
):
    make(usb, {"d/ä": b"", "d/h": b"", "MCMC0339/own": b""})
    client = await site.connect(usb, version=version)
    client.encoding = "latin-1"
    await client.set_attributes("d/h", 0xF7)
    assert list(await client.list("d")) == ["ä"]
    assert list(await client.list("d", hidden=1)) == ["h", "ä"]
    assert await client.seek(await client.open("d", LIST), 2, 0) == (0, 2)
    assert list(await client.list("~")) == ["own"]
    assert await client.attributes("d") == (0, {2: 0x70, 3: 0x74}[version], 0)
    assert (await client.stamp("/"))[0] == 0


async def test_version_2_names_have_31_characters(autojump_clock, site, usb):
    make(usb, {"x" * 31: b"", "y" * 32: b""})
    client = await site.connect(usb, version=2)
    assert [name[:23] for name in await client.list("/")] == ["x" * 23, "y" * 22 + "~"]
    assert await client.try_open("z" * 32, BOTH | CREATE) == 6


async def test_version_2_has_no_volume_status(autojump_clock, site, usb, stick):
    client = await site.connect(usb, version=2)
    peer = RawPeer(await site.bus.open())
    await client.tell_volume(0)
    assert [line[9:13] for line in await peer.hear() if line[2:4] == "E8"] == ["0102"]
    stick.unmount()
    await trio.sleep(2)
    assert client.announced() == []
    assert await client.try_open("a") == 10


@pytest.mark.parametrize(("version", "error"), [(2, 10), (3, 13), (4, 13)])
async def test_a_volume_that_cannot_be_used(autojump_clock, site, usb, monkeypatch, version, error):
    client = await site.connect(usb, version=version)

    def dead_mount(*args, **folder):
        raise OSError(errno.ENOTCONN, "not connected")

    with monkeypatch.context() as patch:
        patch.setattr(os, "open", dead_mount)
        assert await client.pwd() == (error, "//USB")
