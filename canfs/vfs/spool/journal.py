"""An append-only log of numbered, checksummed records, in segments that are deleted once spent."""

import logging
import math
import os
import pathlib
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import trio

from canfs import disk
from canfs.vfs.spool import durable
from canfs.vfs.spool.errors import on_local_disk

logger = logging.getLogger(__name__)

SEGMENT_SIZE = 256 * 1024
_MAGIC = b"\xc5\x9a"
_SEAL = struct.Struct("<2sI")
_HEADER = struct.Struct("<BQQQI")
OVERHEAD = _SEAL.size + _HEADER.size


class Tag(IntEnum):
    STEP = 1
    DATA = 2
    PROGRESS = 3
    FACTS = 4


@dataclass(slots=True)
class Segment:
    path: pathlib.Path
    first: int
    """The serial of its first record, and its name."""
    position: int
    """Bytes in the segments before it, deleted ones included."""
    size: int = 0


class Record(NamedTuple):
    tag: int
    serial: int
    progress: int
    """The serial of the latest PROGRESS record, so that losing that one does not go unnoticed."""
    synced: int
    """Records up to this serial had been synced, so that no power cut explains their loss."""
    body: bytes
    segment: Segment
    start: int
    end: int


class Journal:
    """Appending outlasts the process; `sync` makes it outlast the power."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.serial = 0
        self.segments: list[Segment] = []
        self.dirty_since = math.inf
        """When the oldest record that a power cut could take was written."""
        self._progress = self._synced = 0
        self._descriptor: int | None = None
        self._unsynced: set[pathlib.Path] = set()
        self._syncing = trio.Lock()
        self._failure: OSError | None = None

    @property
    def position(self) -> int:
        return self.segments[-1].position + self.segments[-1].size if self.segments else 0

    @property
    def holds_progress(self) -> bool:
        """Whether the latest PROGRESS record would outlast a power cut."""
        return self._synced >= self._progress

    def scan(self) -> Iterator[Record]:
        """Yield every sound record. Damage shows as a gap in serials."""
        for path in sorted(self.folder.glob("[0-9]" * 16 + ".journal")):
            segment = Segment(path, int(path.stem), self.position)
            self.segments.append(segment)
            for record in _parse(segment, path.read_bytes(), 0):
                segment.size = record.end
                self.serial, self._progress = record.serial, record.progress
                yield record

    def recover(self) -> Iterator[Record]:
        """As `scan`, then cut off a torn tail and get ready to append."""
        yield from self.scan()
        torn = 0
        while self.segments and not self.segments[-1].size:
            path = self.segments.pop().path
            torn += path.stat().st_size
            path.unlink()
        if self.segments:
            # A killed process leaves records that are still only in memory.
            self._unsynced = {self.folder, *(segment.path for segment in self.segments)}
            last = self.segments[-1]
            self._descriptor = durable.open_private(last.path)
            torn += last.path.stat().st_size - last.size
            os.ftruncate(self._descriptor, last.size)
        if torn:
            logger.warning("dropped %d bytes of an unfinished write from %s", torn, self.folder)

    def append(self, tag: Tag, body: bytes) -> Record:
        """Never starts a segment unless there is none: see `start_segment`."""
        if self._descriptor is None:
            self.start_segment()
        assert self._descriptor is not None
        segment, serial = self.segments[-1], self.serial + 1
        progress = serial if tag is Tag.PROGRESS else self._progress
        sealed = _HEADER.pack(tag, serial, progress, self._synced, len(body)) + body
        packed = _SEAL.pack(_MAGIC, _checksum(segment, segment.size, sealed)) + sealed
        with on_local_disk(self.folder):
            durable.write_all(self._descriptor, packed, segment.size)
        self._unsynced.add(segment.path)
        self.dirty_since = min(self.dirty_since, trio.current_time())
        self.serial, self._progress = serial, progress
        start, segment.size = segment.size, segment.size + len(packed)
        return Record(tag, serial, progress, self._synced, body, segment, start, segment.size)

    def start_segment(self) -> None:
        if self.segments and not self.segments[-1].size:
            return
        path = self.folder / f"{self.serial + 1:016}.journal"
        with on_local_disk(self.folder):
            descriptor = durable.open_private(path)
        self.close()
        self._descriptor = descriptor
        self._unsynced.add(self.folder)
        self.segments.append(Segment(path, self.serial + 1, self.position))

    def read(self, segment: Segment, start: int, end: int) -> Iterator[Record]:
        with on_local_disk(self.folder), segment.path.open("rb") as file:
            file.seek(start)
            return _parse(segment, file.read(end - start), start)

    async def sync(self) -> None:
        async with self._syncing:
            paths, serial = self._unsynced, self.serial
            self._unsynced, self.dirty_since = set(), math.inf
            try:
                if paths and not self._failure:
                    with trio.CancelScope(shield=True), on_local_disk(self.folder):
                        await disk.run_blocking(durable.sync, *sorted(paths, reverse=True))
            except OSError as error:
                # Linux reports a failed write-back once, and a second try would pass.
                self._failure = error
            if self._failure:
                raise self._failure.with_traceback(None)
            self._synced = serial

    def spent(self, done: int) -> list[Segment]:
        """The segments with no record after `done`. The newest always stays."""
        pairs = zip(self.segments, self.segments[1:], strict=False)
        return [segment for segment, following in pairs if following.first <= done + 1]

    def delete(self, segments: list[Segment]) -> None:
        """Oldest first, so that the record of their being spent goes last."""
        for segment in segments:
            with on_local_disk(self.folder):
                segment.path.unlink(missing_ok=True)
            self.segments.remove(segment)
            self._unsynced.discard(segment.path)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def _checksum(segment: Segment, offset: int, sealed: bytes) -> int:
    # Tied to its place, so that a journal that was itself spooled does not pass for records.
    return zlib.crc32(sealed, zlib.crc32(struct.pack("<QQ", segment.first, offset)))


def _parse(segment: Segment, content: bytes, offset: int) -> Iterator[Record]:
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
