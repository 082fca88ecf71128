"""get and put on a bad day."""

import errno
import json
import os
import random
from contextlib import suppress

import pytest
import trio

from canfs import xdg
from canfs.ecma85 import flow, install, line, session
from canfs.ecma85.client import open_client
from canfs.ecma85.ends import Draft
from canfs.ecma85.errors import LineLost
from canfs.ecma85.line import Address

SIZE = 240_000
CONTENT = random.Random(85).randbytes(SIZE)


class Meter:
    def __init__(self, on_moved=lambda: None):
        self.total = self.done = 0
        self._on_moved = on_moved

    def planned(self, size):
        self.total += size

    def moved(self, size):
        self.done += size
        self._on_moved()


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(flow, "_SHORTEST_STRIDE", 8000)
    monkeypatch.setattr(flow, "MAX_DATA", 4000)


class Copy:
    """One file's way to or from the server, through a line that can be cut."""

    def __init__(self, rig, tmp_path, verb):
        self.rig, self.verb, self.local = rig, verb, tmp_path / "local"
        ends = self.local, rig.folder / "F"
        self.source, self.target = ends if verb == "put" else reversed(ends)
        self.source.write_bytes(CONTENT)
        self.target.write_bytes(b"old")
        self._cut_after = None

    async def listen(self, nursery):
        listeners = await trio.open_tcp_listeners(0, host="127.0.0.1")
        await nursery.start(trio.serve_listeners, self._relay, listeners)
        self._address = Address(*listeners[0].socket.getsockname())

    async def _relay(self, near):
        async def carry(source, target, left):
            with suppress(trio.BrokenResourceError):
                while left and (chunk := await source.receive_some(left)):
                    await target.send_all(chunk)
                    left -= len(chunk)
                await target.send_eof()
                async for _ in source:  # lost
                    pass

        async with await self.rig.stream() as far, trio.open_nursery() as nursery:
            limits = self._cut_after or 2**20, 2**20
            up, down = limits if self.verb == "put" else reversed(limits)
            nursery.start_soon(carry, near, far, up)
            nursery.start_soon(carry, far, near, down)

    async def run(self, cut_after=None, meter=None, **how):
        self._cut_after, meter = cut_after, meter or Meter()
        async with self.rig.client(self._address) as client:
            if self.verb == "put":
                await client.put(str(self.local), "F", meter, **how)
            else:
                await client.get("F", str(self.local), meter, **how)
        assert meter.total == meter.done
        return meter.done

    async def cut(self, after=SIZE // 2, **how):
        with pytest.raises(LineLost):
            await self.run(after, **how)
        assert self.target.read_bytes() == b"old"
        assert os.listdir(self.rig.folder) == ["F"]

    def check(self):
        assert self.target.read_bytes() == self.source.read_bytes()
        assert sorted(os.listdir(self.local.parent)) == ["local", "served"]
        assert (os.listdir(self.rig.folder), self.rig.unfinished()) == (["F"], [])


@pytest.fixture(params=["put", "get"])
async def copy(request, rig, tmp_path, nursery):
    copy = Copy(rig, tmp_path, request.param)
    await copy.listen(nursery)
    return copy


async def test_a_cut_transfer_goes_on_even_with_a_new_server(copy):
    await copy.cut()
    await copy.rig.start()
    assert SIZE // 2 <= await copy.run() < SIZE * 0.7
    copy.check()


async def test_a_change_that_keeps_size_and_time_starts_it_afresh(copy):
    await copy.cut()
    before = copy.source.stat()
    with copy.source.open("r+b") as file:
        file.write(b"changed")
    os.utime(copy.source, ns=(before.st_atime_ns, before.st_mtime_ns))
    await copy.cut(after=2000)  # and the news of that may be lost too
    assert await copy.run() == SIZE
    copy.check()


@pytest.mark.parametrize("damage", ["force", "part", "torn"])
async def test_what_was_left_is_only_a_shortcut(copy, damage):
    await copy.cut()
    await copy.rig.start()
    for path in xdg.state_dir().rglob({"part": "*.part", "torn": "*.json"}.get(damage, "none")):
        path.write_bytes(b"")
    assert await copy.run(force=damage == "force") == SIZE
    copy.check()


async def test_a_newer_bookmark_is_left_alone(copy):
    await copy.cut()
    await copy.rig.start()
    for path in xdg.state_dir().rglob("*.json"):
        assert json.loads(path.read_text())["format"] == 1
        path.write_text('{"format": 2}')
    with pytest.raises(OSError, match="newer canfs"):
        await copy.run()
    assert copy.rig.unfinished() == [".json", ".json", ".part"]


async def test_a_file_that_changes_on_its_way_is_not_delivered(copy, monkeypatch):
    read = os.pread

    def read_and_change(fd, count, offset):
        if offset == 16_000:
            copy.source.write_bytes(CONTENT[::-1])
        return read(fd, count, offset)

    monkeypatch.setattr(os, "pread", read_and_change)
    with pytest.raises(OSError, match="changed while"):
        await copy.run()
    assert (copy.target.read_bytes(), copy.rig.unfinished()) == (b"old", [])


async def test_a_full_disk_is_told_and_leaves_nothing(copy, monkeypatch):
    def full(draft, offset, data):
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(Draft, "write", full)
    with pytest.raises(OSError, check=lambda error: error.errno == errno.ENOSPC):
        await copy.run()
    assert (copy.target.read_bytes(), copy.rig.unfinished()) == (b"old", [])


@pytest.mark.parametrize("nameless_files", [True, False])
async def test_the_state_folder_may_be_on_another_disk(copy, monkeypatch, nameless_files):
    monkeypatch.setattr(install.Place, "_move", lambda *arguments: False)
    if not nameless_files:
        monkeypatch.setattr(os, "O_TMPFILE", os.O_DIRECTORY)
    copy.target.chmod(0o640)
    await copy.run()
    copy.check()
    assert copy.target.stat().st_mode & 0o777 == 0o640


async def test_a_copy_that_a_crash_left_goes_at_the_next_start(rig, tmp_path, monkeypatch):
    def crash(*arguments):
        raise RuntimeError

    monkeypatch.setattr(install.Place, "_move", lambda *arguments: False)
    monkeypatch.setattr(install, "_remove", lambda *arguments: None)
    monkeypatch.setattr(install.Folder, "rename", crash)
    (tmp_path / "new").write_bytes(b"new")
    async with rig.client() as client:
        with pytest.raises(LineLost):
            await client.put(str(tmp_path / "new"), "F", Meter())
    assert len(rig.held()) == 1
    await rig.start()
    assert rig.held() == {}


async def test_a_server_that_keeps_no_more_still_transfers(copy, monkeypatch, caplog):
    monkeypatch.setattr(session, "MAX_UNFINISHED", 0)
    await copy.run()
    copy.check()
    assert "cannot resume" in caplog.text


@pytest.mark.parametrize(("size", "is_resumed"), [(80, True), (60, False)])
async def test_records_restart_by_their_rank(rig, tmp_path, nursery, size, is_resumed):
    copy = Copy(rig, tmp_path, "put")
    await copy.listen(nursery)
    await copy.cut(record_size=80)
    assert (await copy.run(record_size=size) < SIZE) == is_resumed
    copy.check()
    async with rig.client() as client:
        assert (await client.describe("F")).record_size == size


async def test_a_reader_keeps_the_file_that_is_replaced_under_it(rig, tmp_path, monkeypatch):
    monkeypatch.setattr(flow, "_SHORTEST_STRIDE", 2**18)
    (rig.folder / "F").write_bytes(CONTENT * 40)
    (tmp_path / "new").write_bytes(b"new")
    pieces = []

    async def take(piece):
        if not pieces:
            await writer.put(str(tmp_path / "new"), "F", Meter())
        pieces.append(piece)

    async with rig.client() as reader, rig.client() as writer:
        await reader.stream("F", take, Meter())
    assert (b"".join(pieces) == CONTENT * 40, rig.held()) == (True, {"F": b"new"})


async def test_a_slow_disk_is_not_a_silent_server(rig, tmp_path, mock_clock, monkeypatch):
    async def a_minute():
        for _ in range(6):
            await trio.testing.wait_all_tasks_blocked(0.02)
            mock_clock.jump(10)

    finish = Draft.finish
    monkeypatch.setattr(
        Draft, "finish", lambda self: (trio.from_thread.run(a_minute), finish(self))
    )
    (tmp_path / "new").write_bytes(b"new")
    async with open_client(rig.address, "USB", 30) as client:
        await client.put(str(tmp_path / "new"), "F", Meter())
        monkeypatch.setattr(line, "_PULSE_SECONDS", 1e9)
        with pytest.raises(LineLost, match="silent for 30 s"):
            await client.put(str(tmp_path / "new"), "G", Meter())
