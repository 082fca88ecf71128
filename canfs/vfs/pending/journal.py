"""An append-only log of numbered, checksummed records, in segments that are deleted once spent."""

import math
import os
import pathlib
import struct
import zlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

import trio

from canfs import disk, durable
from canfs.vfs.errors import on_local_disk
from canfs.vfs.pending.changes import Extent

SEGMENT_SIZE = 256 * 1024
MARK = "synced"
_MAGIC = b"\xc5\x9a"
_SEAL = struct.Struct("<2sI")
_HEADER = struct.Struct("<BQQQI")
_MARK = struct.Struct("<QQ")
OVERHEAD = _SEAL.size + _HEADER.size


class Tag(IntEnum):
    CHANGE = 1
    DATA = 2
    PROGRESS = 3
    NOTE = 4


class Record(NamedTuple):
    tag: int
    serial: int
    progress: int
    """The serial of the latest PROGRESS record, so that losing that one does not go unnoticed."""
    synced: int
    """Records up to this serial had been synced, so that no power cut explains their loss."""
    body: bytes
    segment: int
    start: int
    end: int


class Mark(NamedTuple):
    serial: int = 0
    progress: int = 0

    def after(self, record: Record) -> "Mark":
        return Mark(max(self.serial, record.serial), max(self.progress, record.progress))


class Journal:
    """Appending outlasts the process; `sync` makes it outlast the power.

    A segment is named after the serial of its first record. Each run starts a new one.
    """

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.serial = 0
        mark = durable.read_sealed(folder / MARK)
        self.mark = Mark(*_MARK.unpack(mark)) if mark else Mark()
        """How far the records are known to have reached. Each sync writes it down."""
        self.has_lost_mark = not mark and (folder / MARK).exists()
        paths = sorted(folder.glob("[0-9]" * 16 + ".journal"))
        self.sizes = {int(path.stem): path.stat().st_size for path in paths}
        self.segment: int | None = None
        """The one that is being written."""
        self.dirty_since = math.inf
        """When the oldest record that a power cut could take was written."""
        self._synced = 0
        self._descriptor = -1
        # A killed process leaves records that are still only in memory.
        self._unsynced = {folder, *paths}
        self._syncing = trio.Lock()
        self._failure: OSError | None = None

    @property
    def has_room(self) -> bool:
        """Whether the next record goes into the same segment as the last."""
        return self.segment is not None and self.sizes[self.segment] < SEGMENT_SIZE

    def path(self, segment: int) -> pathlib.Path:
        return self.folder / f"{segment:016}.journal"

    def scan(self, after: int = -1) -> Iterator[Record]:
        """Every sound record of the segments that start after a serial. Damage shows as a gap."""
        for segment, size in sorted(self.sizes.items()):
            if segment > after:
                yield from self.read(segment, 0, size)

    def read(self, segment: int, start: int, end: int) -> Iterator[Record]:
        with on_local_disk(self.folder):
            try:
                with self.path(segment).open("rb") as file:
                    file.seek(start)
                    return _parse(segment, file.read(end - start), start)
            except FileNotFoundError:
                return iter(())

    def append(self, tag: Tag, body: bytes) -> Record:
        """Data always goes into the same segment as the record before it."""
        if self.segment is None or not (self.has_room or tag is Tag.DATA):
            self._start_segment()
        assert self.segment is not None
        segment, start, serial = self.segment, self.sizes[self.segment], self.serial + 1
        progress = serial if tag is Tag.PROGRESS else self.mark.progress
        end = start + OVERHEAD + len(body)
        record = Record(tag, serial, progress, self._synced, body, segment, start, end)
        with on_local_disk(self.folder):
            durable.write_all(self._descriptor, _pack(record, segment, start), start)
        self._unsynced.add(self.path(segment))
        self.dirty_since = min(self.dirty_since, trio.current_time())
        self.serial, self.mark, self.sizes[segment] = serial, self.mark.after(record), end
        return record

    def copy(self, runs: Iterable[Iterable[Record]], segment: int) -> list[Extent]:
        """Make a segment of these records, and say where each run of them now lies."""
        content, extents = bytearray(), []
        for run in runs:
            start = len(content)
            for record in run:
                content += _pack(record, segment, len(content))
            extents.append(Extent(segment, start, len(content)))
        self.sizes[segment] = len(content)
        with on_local_disk(self.folder):
            durable.patch(self.path(segment), bytes(content), size=0, sync=False)
        self._unsynced |= {self.folder, self.path(segment)}
        return extents

    async def sync(self) -> None:
        async with self._syncing:
            paths, serial, mark = self._unsynced, self.serial, self.mark
            self._unsynced, self.dirty_since = set(), math.inf
            try:
                if paths and not self._failure:
                    with trio.CancelScope(shield=True), on_local_disk(self.folder):
                        await disk.run_blocking(
                            self._sync, paths, durable.sealed(_MARK.pack(*mark))
                        )
            except OSError as error:
                # Linux reports a failed write-back once, and a second try would pass.
                self._failure = error
            if self._failure:
                raise self._failure.with_traceback(None)
            self._synced = serial

    async def delete(self, segments: Iterable[int]) -> None:
        async with self._syncing:  # a sync may be about to open them
            for segment in segments:
                if segment != self.segment:
                    with on_local_disk(self.folder):
                        self.path(segment).unlink(missing_ok=True)
                    self.sizes.pop(segment, None)
                    self._unsynced.discard(self.path(segment))

    def end_segment(self) -> None:
        if self.segment is not None:
            os.close(self._descriptor)
            self.segment = None

    def _sync(self, paths: set[pathlib.Path], mark: bytes) -> None:
        """Only the mark shows a lost tail. A late one is still true, so it needs no sync itself."""
        durable.sync(*sorted(paths, reverse=True))
        with suppress(OSError):
            if (self.folder / MARK).exists():
                durable.patch(self.folder / MARK, mark, size=len(mark), sync=False)
            else:
                durable.replace(self.folder / MARK, mark)

    def _start_segment(self) -> None:
        self.end_segment()
        with on_local_disk(self.folder):
            self._descriptor = durable.open_private(self.path(self.serial + 1))
            os.ftruncate(self._descriptor, 0)  # a first record that was never finished
        self.segment = self.serial + 1
        self.sizes[self.segment] = 0
        self._unsynced.add(self.folder)


def _pack(record: Record, segment: int, offset: int) -> bytes:
    sealed = _HEADER.pack(*record[:4], len(record.body)) + record.body
    return _SEAL.pack(_MAGIC, _checksum(segment, offset, sealed)) + sealed


def _checksum(segment: int, offset: int, sealed: bytes) -> int:
    # Tied to its place, so that a journal that was itself spooled does not pass for records.
    return zlib.crc32(sealed, zlib.crc32(struct.pack("<QQ", segment, offset)))


def _parse(segment: int, content: bytes, offset: int) -> Iterator[Record]:
    at = 0
    while 0 <= (at := content.find(_MAGIC, at)) <= len(content) - OVERHEAD:
        _, checksum = _SEAL.unpack_from(content, at)
        tag, serial, progress, synced, length = _HEADER.unpack_from(content, at + _SEAL.size)
        end = at + OVERHEAD + length
        if end <= len(content) and checksum == _checksum(
            segment, offset + at, content[at + _SEAL.size : end]
        ):
            body = content[at + OVERHEAD : end]
            yield Record(tag, serial, progress, synced, body, segment, offset + at, offset + end)
            at = end
        else:
            at += 1
