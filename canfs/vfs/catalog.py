"""What is known of each file: the server's entry, joined with the metadata kept for it."""

import logging
import math
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TypeVar

import trio

from canfs.store import STAMP_RESOLUTION, Entry, Path, Source, Store, Unreachable, VolumeGone
from canfs.vfs.clock import Span
from canfs.vfs.folder import Seen
from canfs.vfs.interface import Metadata, Stat
from canfs.vfs.kept import UNKNOWN_SIZE, Kept, Record
from canfs.vfs.listings import ENTRIES_PER_LOOKUP, Listings
from canfs.vfs.names import Names, Place, is_within
from canfs.vfs.waiting import Changes

log = logging.getLogger(__name__)

QUIET = 0.5
"""The stamps of our own changes are fetched after a pause this long, all in one go..."""
SETTLE_WITHIN = 10.0
"""...or after this long without one."""


Described = TypeVar("Described", Metadata, Stat)


def merged(old: Described, change: Metadata) -> Described:
    return replace(old, **{k: v for k, v in asdict(change).items() if v is not None})


class Catalog:
    """Kept metadata holds while the server's size and stamp are those that our change left.

    Asking for that stamp after each change would cost a tenth of a small file's frames, so a
    record is "unsettled" until the next listing or lookup, which `run` sees to.
    """

    def __init__(self, source: Source, store: Store, names: Names, kept: Kept) -> None:
        self.listings = Listings(source, store, names, self)
        self._source = source
        self._kept = kept
        self._unsettled: dict[Path, Place] = {}
        self._settle_at = math.inf
        self._changes = Changes()

    def describe(self, place: Place, entry: Entry) -> Stat:
        record = self._record(place, entry)
        kept = record.metadata
        mtime_ns = kept.mtime_ns
        if mtime_ns is None and entry.stamp is not None:
            mtime_ns = entry.stamp * 10**9
        elif mtime_ns is None:
            # Without a stamp, the time at which we first saw it this size is the best there is.
            mtime_ns = time.time_ns()
            self._kept.put(place.key, replace(record, metadata=replace(kept, mtime_ns=mtime_ns)))
        mode = kept.mode
        if mode is not None and entry.read_only and mode & 0o200:
            mode &= ~0o222
        return Stat(
            name=record.name or entry.name,
            is_dir=entry.is_dir,
            size=entry.size,
            mtime_ns=mtime_ns,
            read_only=entry.read_only,
            hidden=entry.hidden,
            mode=mode,
            uid=kept.uid,
            gid=kept.gid,
            stamp=entry.stamp,
        )

    # Our own changes

    def set_metadata(self, place: Place, entry: Entry, change: Metadata) -> None:
        record = self._record(place, entry)
        self._kept.put(place.key, replace(record, metadata=merged(record.metadata, change)))

    def created(self, place: Place, new: Metadata | None, *, is_dir: bool) -> Entry:
        entry = Entry(place.path[-1], is_dir, size=0, stamp=None)
        metadata = merged(Metadata(mtime_ns=time.time_ns()), new or Metadata())
        self._kept.remove(place.key)
        self._kept.put(place.key, Record(is_dir, 0, None, metadata, _spelling(place), _just_now()))
        self.listings.note(place, entry, pinned=not is_dir)
        if is_dir:
            self.listings.note_empty(place)
            self._await_stamp(place)
        self._touch(place.parent)
        return entry

    def writing(self, place: Place, entry: Entry) -> None:
        """The file has changed, and the server has yet to commit that."""
        record = self._record(place, entry)
        metadata = replace(record.metadata, mtime_ns=time.time_ns())
        self._kept.put(place.key, replace(record, metadata=metadata, span=_just_now()))
        self._unsettled.pop(place.key, None)
        self.listings.note(place, entry, pinned=True)

    def written(self, place: Place, entry: Entry, span: Span) -> None:
        self._kept.put(place.key, replace(self._record(place, entry), size=entry.size, span=span))
        self.listings.note(place, entry)
        self._await_stamp(place)
        if span.wrote and self._kept.clock.wants_reading:
            self._settle_at = -math.inf

    def doubt(self, place: Place) -> None:
        """A change failed half-way, so the file is not what its kept time would suggest."""
        self.listings.forget(place)
        if record := self._kept.get(place.key):
            metadata = replace(record.metadata, mtime_ns=None)
            doubted = replace(record, size=UNKNOWN_SIZE, metadata=metadata, span=None)
            self._kept.put(place.key, doubted)

    def removed(self, place: Place, *, is_dir: bool) -> None:
        self._kept.remove(place.key)
        self._unsettled.pop(place.key, None)
        self.listings.note(place, None)
        if is_dir:
            self.listings.forget_below(place)
        self._touch(place.parent)

    def moved(self, source: Place, target: Place, entry: Entry) -> None:
        records = self._kept.remove(source.key)
        if entry.is_dir:
            records |= self._kept.remove_below(source.key)
            self.listings.forget_below(source)
            self.listings.forget_below(target)
        self._kept.remove(target.key)
        record = records.pop(source.key, None) or Record(entry.is_dir, entry.size, entry.stamp)
        records[source.key] = replace(record, name=_spelling(target))
        for key, record in records.items():
            self._kept.put(target.key + key[len(source.key) :], record)
        keys = [key for key in self._unsettled if is_within(key, source.key)]
        for place in [self._unsettled.pop(key).moved(source, target) for key in keys]:
            self._await_stamp(place)
        self.listings.note(source, None)
        self.listings.note(target, replace(entry, name=target.path[-1]))
        self._touch(source.parent)
        self._touch(target.parent)

    def _touch(self, folder: Place) -> None:
        """A folder's time follows the changes in it."""
        if record := self._kept.get(folder.key):
            metadata = replace(record.metadata, mtime_ns=time.time_ns())
            span = _just_now() if folder.key else None  # the root has no stamp
            self._kept.put(folder.key, replace(record, metadata=metadata, span=span))
            if span:
                self.listings.note_touched(folder)
                self._await_stamp(folder)
        self.settle_soon()

    def _record(self, place: Place, entry: Entry) -> Record:
        return self._kept.get(place.key) or Record(entry.is_dir, entry.size, entry.stamp)

    # What the server says

    def saw(self, place: Place, entry: Entry | None, before: Seen | None) -> None:
        self._unsettled.pop(place.key, None)
        record = self._kept.get(place.key)
        if entry and before and not (record and record.span):
            self._watch_clock(entry, before)
        if entry is None or (record and record.is_dir != entry.is_dir):
            self._kept.remove(place.key)
        elif record:
            metadata = record.metadata
            if not self._holds(record, entry):
                ours = entry.is_dir or record.size == UNKNOWN_SIZE
                metadata = replace(metadata, mtime_ns=None) if ours else Metadata()
            settled = Record(entry.is_dir, entry.size, entry.stamp, metadata, record.name)
            self._kept.put(place.key, settled)

    def saw_all(self, folder: Place, present: set[str]) -> None:
        for key in self._kept.children(folder.key):
            if key[-1] not in present:
                self._kept.remove(key)
                self._unsettled.pop(key, None)

    def _holds(self, record: Record, entry: Entry) -> bool:
        if record.size != entry.size:
            return False
        if record.span is None or (record.stamp == entry.stamp and not record.span.wrote):
            return record.stamp == entry.stamp
        return self._kept.clock.explains(entry.stamp, record.span)

    def _watch_clock(self, entry: Entry, before: Seen) -> None:
        old, clock = before.entry, self._kept.clock
        if old is None or old.stamp is None or entry.stamp is None or entry.is_dir:
            return
        if entry.stamp > old.stamp:
            clock.saw_change(entry.stamp, after=before.at)
        elif entry.stamp == old.stamp and entry.size != old.size:
            # Changed under an old stamp: either that stamp is still current, or time stands still.
            if before.at - before.since >= STAMP_RESOLUTION:
                clock.stands_still = True
            else:
                clock.saw_change(entry.stamp, after=before.at)
        else:
            return
        self._kept.changes.announce()

    # Fetching the stamps of our changes

    def settle_soon(self) -> None:
        """A piece of work has ended. Unless more follows, now is the time."""
        if self._settle_at != -math.inf:
            self._settle_at = trio.current_time() + QUIET
        self._changes.announce()

    async def run(self) -> None:
        while True:
            await self._changes.until(lambda: self._unsettled)
            latest = trio.current_time() + SETTLE_WITHIN
            while trio.current_time() < (due := min(self._settle_at, latest)):
                with trio.move_on_at(due):
                    await self._changes.next()
            self._settle_at = math.inf
            await self._source.wait_online()
            try:
                await self.settle()
            except Unreachable:
                continue
            except VolumeGone:
                return

    async def settle(self) -> None:
        by_folder = defaultdict(list)
        for place in self._unsettled.values():
            by_folder[place.key[:-1]].append(place)
        for places in by_folder.values():
            try:
                await self._settle_siblings(places)
            except (Unreachable, VolumeGone):
                raise
            except OSError as error:
                log.debug("no stamps from /%s: %s", "/".join(places[0].parent.path), error)
                for place in places:
                    self._unsettled.pop(place.key, None)

    async def _settle_siblings(self, places: list[Place]) -> None:
        folder, worth = places[0].parent, (len(places) - 1) * ENTRIES_PER_LOOKUP
        if worth > self.listings.size_of(folder):
            await self.listings.refresh(folder, worth)
        for place in places:
            if place.key in self._unsettled:
                with suppress(FileNotFoundError, NotADirectoryError):
                    await self.listings.find(place, fresh=True)
                if self._unsettled.get(place.key) is place and not self._is_unsettled(place):
                    del self._unsettled[place.key]

    def _is_unsettled(self, place: Place) -> bool:
        record = self._kept.get(place.key)
        return bool(record and record.span and self.listings.last_seen(place))

    def _await_stamp(self, place: Place) -> None:
        self._unsettled[place.key] = place
        self._changes.announce()


def _just_now() -> Span:
    return Span(trio.current_time(), trio.current_time())


def _spelling(place: Place) -> str | None:
    return None if place.name == place.path[-1] else place.name
