"""Open files and listings, and who holds them."""

import logging
import threading
from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import trio

from canfs import disk
from canfs.folder.files import DurableFile
from canfs.folder.items import Identity
from canfs.isobus.protocol.codes import MAX_DATA, MAX_SIZE, Access, ErrorCode, Whence
from canfs.isobus.server.clients import Client
from canfs.isobus.server.errors import Refused, deny_if
from canfs.isobus.server.limits import MAX_HANDLES, MAX_HANDLES_PER_CLIENT, MAX_LISTED_PER_CLIENT
from canfs.isobus.server.volumes import Volume

logger = logging.getLogger(__name__)


def _sought(position: int, end: int, whence: Whence, offset: int) -> int:
    """Where a Seek leads (C.3.3.1)."""
    origins = {Whence.START: 0, Whence.CURRENT: position, Whence.END: end}
    if whence not in origins:
        raise Refused(ErrorCode.OTHER_ERROR)
    target = origins[whence] + offset
    if target > end and position >= end:
        raise Refused(ErrorCode.END_OF_FILE)
    if not 0 <= target <= end:
        raise Refused(ErrorCode.INVALID_LENGTH)
    return target


@dataclass(eq=False)
class OpenFile:
    owner: Client
    volume: Volume
    file: DurableFile
    access: Access
    exclusive: bool
    appends: bool
    position: int = 0
    last_request: int = 0
    """The owner's latest request about it, by number."""

    def gives_way_to(self, client: Client) -> bool:
        """Whether `client` holds it from before a restart, and so can never close it."""
        return self.owner is client and self.last_request < client.restarted_at

    @property
    def identity(self) -> Identity:
        return self.file.identity

    @property
    def writes(self) -> bool:
        return self.access is not Access.READ

    def seek(self, whence: Whence, offset: int) -> int:
        self.position = _sought(self.position, self._size(), whence, offset)
        return self.position

    def read(self, count: int) -> bytes:
        deny_if(self.access is Access.WRITE)
        count = min(count, MAX_DATA, MAX_SIZE - self.position)
        data = self.file.read(self.position, count)
        if not data and (count or self.position >= self._size()):
            raise Refused(ErrorCode.END_OF_FILE)
        self.position += len(data)
        return data

    def write(self, data: bytes) -> None:
        """A failed write has no count (B.9), so it leaves pointer and length as they were."""
        deny_if(not self.writes)
        start = self._size() if self.appends else self.position
        if start + len(data) > MAX_SIZE:
            raise Refused(ErrorCode.OUT_OF_SPACE)
        self.file.write(start, data)
        self.position = start + len(data)

    def empty(self) -> None:
        self.file.truncate(0)

    def close(self) -> None:
        self.file.close()

    def _size(self) -> int:
        return min(self.file.size(), MAX_SIZE)


class Listed(NamedTuple):
    encoded: bytes
    hidden: bool


@dataclass(eq=False)
class OpenListing:
    """A folder as it was when it was opened, so that no change makes a reader skip an entry."""

    owner: Client
    volume: Volume | None
    entries: list[Listed]
    counts_hidden: bool
    """Whether Seek's positions count hidden entries."""
    shows_hidden: bool
    """Whether Open asked for them."""
    last_request: int = 0
    _next: int = 0

    @property
    def position(self) -> int:
        return bisect_left(self._stops(), self._next)

    def _stops(self) -> list[int]:
        return [i for i, entry in enumerate(self.entries) if self.counts_hidden or not entry.hidden]

    def seek(self, whence: Whence, offset: int) -> int:
        stops = self._stops()
        position = _sought(self.position, len(stops), whence, offset)
        self._next = stops[position - 1] + 1 if position else 0
        return position

    def read(self, count: int, *, hidden_too: bool) -> list[bytes]:
        """Up to `count` entries, as far as one message holds them."""
        chosen: list[bytes] = []
        room = MAX_DATA
        for index in range(self._next, len(self.entries)):
            encoded, hidden = self.entries[index]
            if hidden and not hidden_too:
                continue
            room -= len(encoded)
            if len(chosen) == count or room < 0:
                return chosen
            chosen.append(encoded)
            self._next = index + 1
        if not chosen:
            raise Refused(ErrorCode.END_OF_FILE)
        return chosen

    def close(self) -> None:
        pass


Opened = OpenFile | OpenListing


class Handles:
    """The one table for all clients. Its lock is never held across disk work."""

    def __init__(self) -> None:
        self._open: dict[int, Opened] = {}
        self._promised = 0
        self._last = -1
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._open)

    def all(self) -> list[Opened]:
        with self._lock:
            return list(self._open.values())

    def files(self, client: Client) -> list[OpenFile]:
        """Those that can stand in `client`'s way."""
        files = (opened for opened in self.all() if isinstance(opened, OpenFile))
        return [file for file in files if not file.gives_way_to(client)]

    def get(self, client: Client, handle: int) -> Opened:
        opened = self._open.get(handle)
        if opened is None:
            raise Refused(ErrorCode.INVALID_HANDLE)
        deny_if(opened.owner is not client)
        opened.last_request = client.requests
        return opened

    def room_for_entries(self, client: Client) -> int:
        listings = (o for o in self.all() if isinstance(o, OpenListing) and o.owner is client)
        return MAX_LISTED_PER_CLIENT - sum(len(listing.entries) for listing in listings)

    @contextmanager
    def promise(self, client: Client) -> Iterator[None]:
        """Keep room for one `add`, so that an Open with no handle to give creates nothing."""
        with self._lock:
            own = sum(opened.owner is client for opened in self._open.values())
            if own >= MAX_HANDLES_PER_CLIENT or len(self._open) + self._promised >= MAX_HANDLES:
                raise Refused(ErrorCode.TOO_MANY_FILES_OPEN)
            self._promised += 1
        try:
            yield
        finally:
            with self._lock:
                self._promised -= 1

    def add(self, opened: Opened) -> int:
        opened.last_request = opened.owner.requests
        _close_each(self.take(lambda old: _replaces(opened, old)))
        with self._lock:
            if opened.volume and not opened.volume.present:
                raise Refused(ErrorCode.MEDIA_NOT_PRESENT)
            deny_if(any(_clash(opened, other) for other in self._open.values()))
            # Numbers go round, so that a stale handle is refused rather than taken for a new one.
            self._last = (self._last + 1) % MAX_HANDLES
            while self._last in self._open:
                self._last = (self._last + 1) % MAX_HANDLES
            self._open[self._last] = opened
            return self._last

    def take(self, wanted: Callable[[Opened], bool]) -> list[Opened]:
        """Free some handles. The caller closes what they stood for."""
        with self._lock:
            handles = [handle for handle, opened in self._open.items() if wanted(opened)]
            return [self._open.pop(handle) for handle in handles]


async def close_all(abandoned: list[Opened]) -> None:
    """Close files with no client to tell about a failure, even when cancelled."""
    if abandoned:
        with trio.CancelScope(shield=True):
            await disk.run_blocking(_close_each, abandoned)


def _close_each(abandoned: list[Opened]) -> None:
    for opened in abandoned:
        try:
            opened.close()
        except OSError as error:
            where = opened.volume and opened.volume.folder
            logger.warning("a file left open in %s could not be saved: %s", where, error.strerror)


def _replaces(new: Opened, old: Opened) -> bool:
    return isinstance(old, OpenFile) and old.gives_way_to(new.owner) and _clash(new, old)


def _clash(new: Opened, old: Opened) -> bool:
    if isinstance(new, OpenFile) and isinstance(old, OpenFile) and new.identity == old.identity:
        return new.exclusive or old.exclusive or (new.writes and old.writes)
    return False
