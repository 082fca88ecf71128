"""Cost grows with the job. It is counted here; the benchmark times it."""

import contextlib
import itertools
import os
import pathlib
import re
import sys
from unittest import mock

import pytest
import trio

from canfs.isobus.client.remote import RemoteVolume
from tests.farm.farm import APPEND, both_queues, noise, read_to_end, usb, wire

PAGE = 4096
LINEAR = 1.5
"""How much dearer each piece of a larger job may be."""


@contextlib.contextmanager
def counting_lines():
    """Yields a list whose one number counts the lines of Python that run."""
    count = [0]

    def trace(frame, event, argument):
        count[0] += 1
        return trace

    earlier = sys.gettrace()
    sys.settrace(lambda frame, *_: trace if "/canfs/" in frame.f_code.co_filename else None)
    try:
        yield count
    finally:
        sys.settrace(earlier)


def process_io(field):
    return int(re.search(rf"{field}: (\d+)", pathlib.Path("/proc/self/io").read_text())[1])


async def log_and_rewrite(sh, turn):
    await sh.append("LOG.CSV", b"row %d\n" % turn)
    await sh.cp("STATUS.TXT", b"turn %d\n" % turn)


async def log_and_replace(sh, turn):
    await sh.append("LOG.CSV", b"row %d\n" % turn)
    await sh.rsync("STATUS.TXT", b"turn %d\n" % turn, mtime=turn)


async def make_and_rename(sh, turn):
    await sh.cp("PHOTO.TMP", b"photo")
    await sh.mv("PHOTO.TMP", f"{turn}.JPG")


@pytest.mark.parametrize("work", [log_and_rewrite, log_and_replace, make_and_rename])
async def test_offline_work_costs_the_same_however_much_is_pending(autojump_clock, farm, work):
    await farm.tractor(usb({"README.TXT": b"north"}))
    costs = []
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        for first in (0, 100):
            for turn in range(first, first + 10):
                await work(sh, turn)
            with counting_lines() as count:
                for turn in range(first + 10, first + 20):
                    await work(sh, turn)
            costs += count
            for turn in range(first + 20, 100):
                await work(sh, turn)
    assert 0 < costs[1] < LINEAR * costs[0]


@pytest.mark.parametrize("piece", [2**17, 4096], ids=["cp", "small-writes"])
async def test_reading_back_a_pending_file_costs_by_its_size(autojump_clock, farm, piece):
    costs = []
    async with farm.mount(spool=True) as sh:
        for size in (400_000, 3_200_000):
            data = noise(size)
            async with sh.open(f"{size}.BIN", APPEND) as file:
                for start in range(0, size, piece):
                    await file.write(0, data[start : start + piece])
            async with sh.open(f"{size}.BIN") as file:
                read = process_io("rchar")
                with counting_lines() as count:
                    assert await read_to_end(file) == data
                assert process_io("rchar") - read < 4 * size
            costs.append(count[0] / size)
    assert 0 < costs[1] < LINEAR * costs[0]


@both_queues
async def test_removing_a_folder_costs_frames_by_its_files(autojump_clock, farm, spool):
    counts, costs = (20, 200), []
    files = {f"{count}/TLG{n:05}.BIN": b"" for count in counts for n in range(count)}
    tractor = await farm.tractor(usb(files | {"README.TXT": b"north"}), bus=wire(paced=False))

    def slow_to_delete(request, answer):
        tractor.stall = 0.4 if request.command == "delete" else 0
        return answer

    # The job must outlast many listings, as thousands of files would on a paced bus.
    tractor.after = slow_to_delete
    async with farm.mount(spool=spool) as sh:
        await sh.stat("README.TXT")
        for count in counts:
            frames = tractor.bus.frames
            await sh.rm(str(count))
            await sh.sync()
            costs.append((tractor.bus.frames - frames) / count)
    assert list(tractor.stick.tree()) == ["README.TXT"]
    assert costs[1] < LINEAR * costs[0]


class Wear:
    """Bytes that would reach the card: each sync writes whole pages."""

    def __init__(self):
        self._dirty = set()
        self._pages = self._seen = 0
        self._start = process_io("wchar")

    @property
    def bytes(self):
        unseen = process_io("wchar") - self._start - self._seen  # sqlite's, say
        return (self._pages + len(self._dirty)) * PAGE + unseen

    def patch(self):
        pwrite = os.pwrite

        def on_pwrite(descriptor, data, offset):
            file, count = os.fstat(descriptor).st_ino, pwrite(descriptor, data, offset)
            pages = range(offset // PAGE, (offset + count - 1) // PAGE + 1)
            self._dirty |= {(file, page) for page in pages}
            self._seen += count
            return count

        def on_fsync(descriptor):
            file = os.fstat(descriptor).st_ino
            synced = {page for page in self._dirty if page[0] == file}
            self._dirty -= synced
            self._pages += len(synced) + 1  # and the inode's

        return mock.patch.multiple(os, pwrite=on_pwrite, fsync=on_fsync, fdatasync=on_fsync)


@pytest.mark.parametrize("kept_open", [True, False], ids=["kept-open", "echo"])
async def test_a_slow_logger_spares_the_card(autojump_clock, farm, kept_open):
    tractor = await farm.tractor(usb({"README.TXT": b"north"}))
    line, seconds = b"%039d\n" % 0, 60
    async with farm.mount(spool=True) as sh, sh.open("LOG.CSV", APPEND) as file:
        await file.write(0, line)
        await trio.sleep(10)
        with (wear := Wear()).patch():
            for _ in range(seconds):
                await (file.write(0, line) if kept_open else sh.append("LOG.CSV", line))
                await trio.sleep(1)
        assert wear.bytes <= 100 * seconds * len(line)
        assert len(tractor.stick.get("LOG.CSV")) > (seconds - 10) * len(line)


async def test_housekeeping_makes_no_pause_in_a_copy(autojump_clock, farm, monkeypatch):
    monkeypatch.setattr(RemoteVolume, "_tidy", lambda _: trio.sleep(0.001))  # on a real clock
    tractor = await farm.tractor(usb({"README.TXT": b"north"}), bus=wire())
    async with farm.mount() as sh:
        store = await sh.fs.store()
        await store.empty(("MAP.BIN",))
        for start in range(0, 100_000, 1250):
            await store.write(("MAP.BIN",), start, bytes(1250))
        await store.commit(("MAP.BIN",))
    times = [request.time for request in tractor.requests if request.command == "write"]
    steps = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert max(steps) - min(steps) < 0.01
