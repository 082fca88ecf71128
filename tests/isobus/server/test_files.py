"""Open, Seek, Read, Write and Close on files (C.3)."""

import errno
import os
import random

import pytest
import trio

from tests.isobus.server.probe import (
    APPEND,
    BOTH,
    CREATE,
    EXCLUSIVE,
    LIST,
    READ,
    WRITE,
    make,
    tree_of,
)


def failing(code):
    def fail(*args):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("size", [0, 1, 3, 4, 1780, 1781, 65530])
async def test_bytes_arrive_both_ways(autojump_clock, client, usb, size):
    data = random.Random(size).randbytes(size)
    handle = await client.open("a.bin", BOTH | CREATE)
    assert await client.write(handle, data) == 0
    assert (usb / "a.bin").read_bytes() == data
    assert await client.seek(handle, 0, 0) == (0, 0)
    assert await client.read(handle, 65530) == (0 if size else 45, data)


@pytest.mark.parametrize(
    ("flags", "start", "read_error", "write_error", "content"),
    [
        (READ, 0, 0, 1, b"old"),
        (READ | APPEND, 3, 0, 1, b"old"),
        (WRITE, 0, 1, 0, b"X"),
        (WRITE | APPEND, 3, 1, 0, b"oldX"),
        (BOTH, 0, 0, 0, b"oXd"),
        (BOTH | CREATE, 0, 0, 0, b"oXd"),
        (BOTH | APPEND, 3, 0, 0, b"oldX"),
    ],
)
async def test_open_modes(
    autojump_clock, client, usb, flags, start, read_error, write_error, content
):
    make(usb, {"a": b"old"})
    handle = await client.open("a", flags)
    assert await client.seek(handle, 1, 0) == (0, start)
    await client.seek(handle, 0, 0)
    assert (await client.read(handle, 1))[0] == read_error
    assert await client.write(handle, b"X") == write_error
    assert (usb / "a").read_bytes() == content


async def test_create_makes_the_file_and_its_parents(autojump_clock, client, usb):
    assert await client.try_open("a/b/c") == 4
    assert await client.try_open("a/b/c", READ | CREATE) == 0
    assert await client.try_open("A/d/", LIST | CREATE) == 0
    assert await client.try_open("a/d/", LIST | CREATE) == 0
    assert tree_of(usb) == {"a": None, "a/b": None, "a/b/c": b"", "a/d": None}


@pytest.mark.parametrize(
    ("path", "flags", "error"),
    [
        ("dir", READ, 2),
        ("file/", READ, 2),
        ("file/", LIST, 2),
        ("file/x", BOTH | CREATE, 2),
        ("file", LIST | CREATE, 2),
        ("//USB", READ, 2),
        ("fil*", READ, 6),
        ("new*", LIST | CREATE, 6),
        ("d*/x", LIST, 6),
        ("x" * 255, BOTH | CREATE, 6),
        ("d/" * 65 + "x", BOTH | CREATE, 6),
        ("//NEW/", LIST | CREATE, 1),
        ("//NEW/a", BOTH | CREATE, 4),
    ],
)
async def test_open_errors(autojump_clock, client, usb, path, flags, error):
    make(usb, tree := {"dir": None, "file": b""})
    assert await client.try_open(path, flags) == error
    assert tree_of(usb) == tree


async def test_a_create_that_fails_takes_its_parents_back(autojump_clock, site, usb):
    await site.serve(usb)
    old = await site.join(version=3)
    assert await old.try_open("a/b/" + "ä" * 200, BOTH | CREATE) == 6  # 400 bytes on the disk
    assert tree_of(usb) == {}


async def test_one_writer_and_exclusive_access(autojump_clock, site, client, usb):
    make(usb, {"a": b"keep"})
    other = await site.join()
    handle = await client.open("a", BOTH)
    tries = [WRITE, BOTH, READ | EXCLUSIVE, READ]
    assert [await other.try_open("A", flags) for flags in tries] == [1, 1, 1, 0]
    assert await client.try_open("a", BOTH) == 1
    await client.close(handle)
    handle = await client.open("a", READ | EXCLUSIVE)
    assert [await other.try_open("a", flags) for flags in tries] == [1, 1, 1, 1]
    assert (usb / "a").read_bytes() == b"keep"
    await client.close(handle)
    assert await other.try_open("a", BOTH | EXCLUSIVE) == 0


async def test_seek(autojump_clock, client, usb):
    make(usb, {"a": b"0123456789"})
    handle = await client.open("a")
    assert await client.seek(handle, 0, 4) == (0, 4)
    assert await client.seek(handle, 1, -1) == (0, 3)
    refused = [(0, 11), (0, -1), (1, -4), (2, 1), (3, 0)]
    assert [(await client.seek(handle, *move))[0] for move in refused] == [42, 42, 42, 42, 44]
    assert await client.read(handle, 1) == (0, b"3")
    assert await client.seek(handle, 2, 0) == (0, 10)
    assert (await client.seek(handle, 1, 1))[0] == 45
    assert await client.seek(handle, 2, -2) == (0, 8)


async def test_read_is_short_at_the_end_and_then_reports_it(autojump_clock, client, usb):
    make(usb, {"a": bytes(65532)})
    handle = await client.open("a")
    assert await client.read(handle, 0) == (0, b"")
    assert await client.read(handle, 65535) == (0, bytes(65530))
    assert await client.read(handle, 9) == (0, bytes(2))
    assert (await client.ask(0x22, bytes([handle, 9, 0])))[2:] == bytes.fromhex("2D 0000 FFFFFF")


async def test_handles_belong_to_their_client(autojump_clock, site, client, usb):
    other = await site.join()
    handle = await client.open("a", BOTH | CREATE)

    async def errors(probe):
        moves = [await probe.seek(handle, 0, 0), await probe.read(handle, 1)]
        return {*dict(moves), await probe.write(handle, b"x"), await probe.close(handle)}

    assert await errors(other) == {1}
    assert await client.close(handle) == 0
    assert await client.open("a") != handle
    assert await errors(client) == {5}
    assert await client.write(await client.open("/", LIST), b"x") == 1


async def test_handle_limits(autojump_clock, site, client, usb):
    make(usb, {"a": b""})
    handles = [await client.open("a") for _ in range(32)]
    assert await client.try_open("new", BOTH | CREATE) == 3
    assert not (usb / "new").exists()
    for count in [32] * 6 + [31]:
        other = await site.join()
        handles += [await other.open("a") for _ in range(count)]
    assert sorted(handles) == list(range(255))
    assert await other.try_open("a") == 3
    await client.close(handles[5])
    assert await other.open("a") == handles[5]


async def test_a_full_disk_leaves_pointer_and_length_true(autojump_clock, client, usb, monkeypatch):
    handle = await client.open("a", BOTH | CREATE)
    await client.write(handle, b"one")
    pwrite = os.pwrite

    def room_for_five(fd, data, offset):
        return pwrite(fd, data[: 5 - offset], offset) if offset < 5 else failing(errno.ENOSPC)()

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", room_for_five)
        assert await client.write(handle, b"two") == 8
    assert await client.seek(handle, 1, 0) == (0, 3)
    assert (usb / "a").read_bytes() == b"one"
    assert await client.write(handle, b"two") == 0
    assert (usb / "a").read_bytes() == b"onetwo"


async def test_disk_faults_are_reported(autojump_clock, client, usb, monkeypatch):
    handle = await client.open("a", BOTH | CREATE)
    for call in "pread", "pwrite", "fsync":
        monkeypatch.setattr(os, call, failing(errno.EIO))
    assert (await client.read(handle, 1))[0] == 11
    assert await client.write(handle, b"x") == 9
    assert await client.close(handle) == 9
    assert await client.close(handle) == 5


async def test_close_makes_changes_durable(autojump_clock, client, usb, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda fd: synced.append(os.readlink(f"/proc/self/fd/{fd}")))
    await client.try_open("a", BOTH | CREATE)
    assert synced == [str(usb / "a"), str(usb)]
    await client.try_open("a", BOTH | CREATE)
    handle = await client.open("a", BOTH)
    await client.write(handle, b"x")
    assert synced[2:] == []
    await client.close(handle)
    assert synced[2:] == [str(usb / "a")]


async def test_stopping_the_server_closes_files(autojump_clock, site, client, usb, monkeypatch):
    await client.write(await client.open("a", BOTH | CREATE), b"x")
    synced = []
    monkeypatch.setattr(os, "fsync", synced.append)
    await site.stop()
    await trio.sleep(1)
    assert len(synced) == 2


async def test_files_of_4_gib(autojump_clock, client, usb):
    for name, size in ("huge", 2**32), ("largest", 2**32 - 1):
        (usb / name).touch()
        os.truncate(usb / name, size)
    assert (await client.list("/"))["huge"].size == 2**32 - 1
    assert await client.try_open("huge") == 1
    assert await client.delete("huge") == 0
    handle = await client.open("largest", BOTH)
    assert await client.seek(handle, 2, -1) == (0, 2**32 - 2)
    assert await client.write(handle, b"xy") == 8
    assert await client.write(handle, b"x") == 0
    assert await client.read(handle, 1) == (45, b"")
    (usb / "largest").unlink()
