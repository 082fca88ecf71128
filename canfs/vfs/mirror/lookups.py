"""Asking a store about names: when memory will do, and whether to ask for one name or for all."""

import errno
import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace

import trio

from canfs.store import Entry, Interrupted, Path, Source, Store
from canfs.vfs.calls import AWAY, insist, stat_if_there, unless_refused
from canfs.vfs.mirror.catalog import LATER, Catalog, Label
from canfs.vfs.mirror.clock import hours_apart
from canfs.vfs.mirror.holdings import Holdings
from canfs.vfs.mirror.index import Unknown
from canfs.vfs.mirror.records import FRESH, Folder
from canfs.vfs.names import Names, Place, shown

MAX_ENTRIES = 100_000
"""A listing this long is taken to have no end. A FAT folder holds 65,536 at most."""
QUIET = 0.5
"""The stamps of our own changes are fetched after a pause this long, all in one go..."""
SETTLE_WITHIN = 10.0
"""...or after this long without one."""

_ENTRIES_PER_LOOKUP = 6
"""How many entries of a listing cost as much as asking for one name."""
_FIRST_LIMIT = 64
_LOOKUPS_BEFORE_LISTING = 3


class Mirror(Holdings):
    """An answer counts only if the medium cannot have been swapped since it was recognised."""

    def __init__(self, label: Label, catalog: Catalog, source: Source) -> None:
        super().__init__(label, catalog)
        self.temporaries: dict[Path, Path | None] = {}
        """Our temporary files on the medium, each with the file that it is about to replace."""
        self.suspect: Place | None = None
        """A file whose stamp has gone back or moved by whole hours, which a survey must explain."""
        self.last_store: Store | None = None
        self.delivering = trio.Lock()
        self._source = source
        self._trusted: int | None = None
        self.attached_at = -math.inf

    @property
    def is_attached(self) -> bool:
        store = self.last_store
        return bool(store and not store.gone and store.interruptions == self._trusted)

    @property
    def was_taken_out(self) -> bool:
        """As against found missing after a restart, which may only be a terminal that is slow."""
        store = self.last_store
        return bool(store and store.gone and store.interruptions == self._trusted)

    @property
    def store(self) -> Store:
        self.check()
        assert self.last_store
        return self.last_store

    def check(self) -> None:
        if not self.is_attached:
            raise Interrupted

    def use_names_of(self, store: Store) -> None:
        if store is not self.last_store:
            self.restore(self.rows(), Names(store))
            self.last_store, self._trusted = store, None

    def attach(self, store: Store, interruptions: int) -> None:
        store.trust(interruptions)
        self._trusted, self.attached_at, self.suspect = interruptions, trio.current_time(), None
        self.changed.notify()

    def detach(self) -> None:
        self._trusted = None

    def normalised(self, entry: Entry) -> Entry:
        shift = self.label.shift
        return replace(entry, stamp=entry.stamp - shift) if shift and entry.stamp else entry

    async def find(self, place: Place, *, fresh: bool = False) -> Entry | None:
        """None if the name, or a folder on the way to it, is missing."""
        if not place.key:
            return self.recall(())
        folder, name = self.folder(place.key[:-1]), place.key[-1]
        if (record := folder.records.get(name)) and not record.entry:
            fresh |= record.vacated not in (None, place.path[-1])
        if not fresh and self._source.online and self.is_attached:
            if not folder.knows(name):
                await self._list_if_cheaper(place.parent, folder, name)
            if folder.knows(name):
                if (record := folder.records.get(name)) and record.entry:
                    folder.visit(record)
                    return record.entry
                folder.misses.add(name)
                return None
        return await self._ask(place, folder)

    async def just_now(self, place: Place) -> Entry | None:
        """For a change that is about to be made."""
        record = self.record(place.key)
        if not (record and record.entry and record.age < QUIET and self.is_attached):
            await self.find(place, fresh=True)
        try:
            return self.version(place.key)
        except Unknown:
            raise Interrupted from None

    async def peek(self, place: Place) -> Entry | None:
        """Ask the store, and remember nothing."""
        entry = await stat_if_there(self.store, place.path)
        self.check()
        return entry and self.normalised(entry)

    async def with_stamp(self, place: Place, entry: Entry) -> Entry:
        """What a change of ours has just left, with its stamp if that can be had."""
        with suppress(*AWAY), unless_refused():
            found = await self.find(place, fresh=True)
            # A file that has grown again since is not the one that the program was shown.
            return found if found and found.size == entry.size else entry
        return entry

    async def read(self, place: Place, offset: int, size: int) -> bytes:
        """At most a second's worth, of a file with nothing uncommitted."""
        data = await insist(self.store.read, place.path, offset, min(size, self.store.chunk_size))
        self.check()
        return data

    async def find_all(self, place: Place) -> None:
        folder = self.folder(place.key)
        async with folder.listing:
            if not (folder.is_fresh and self._source.online and self.is_attached):
                if not await self._fetch(place, MAX_ENTRIES):
                    self._take(place.key) if place.key else folder.records.clear()
                    raise OSError(errno.EIO, "the server's listing has no end", shown(place.path))
                if not self.folder(place.key).is_fresh:
                    raise Interrupted  # a change of ours has overtaken it

    async def glance(self, place: Place, limit: int) -> None:
        """Hear of a folder's first entries, if it can be listed."""
        with unless_refused():
            await self._fetch(place, limit)

    def note_temporary(self, path: Path, target: Path | None = None, *, gone: bool = False) -> None:
        self.temporaries[path] = target
        if gone:
            del self.temporaries[path]
        self._catalog.unsaved(self.label).temporaries[path] = False if gone else target
        self.changed.notify()

    async def save(self) -> None:
        self.save_label()
        await self._catalog.save()

    async def measure(self) -> None:
        space = await self.store.space()
        self.check()
        self.label.total, self.label.free = space.total, space.free
        self.save_label(LATER)

    async def run(self) -> None:
        """Fetch the stamps that our changes left."""
        while True:
            await self.changed.until(lambda: self.unsettled and self.is_attached)
            await trio.lowlevel.checkpoint()
            latest = trio.current_time() + SETTLE_WITHIN
            while trio.current_time() < (due := min(self.changed_at + QUIET, latest)):
                await trio.sleep_until(due)
            await self._source.wait_online()
            with suppress(*AWAY):
                await self.settle()

    async def settle(self) -> None:
        by_folder = defaultdict(list)
        for key in self.unsettled:
            by_folder[key[:-1]].append(key)
        for folder, keys in by_folder.items():
            worth = (len(keys) - 1) * _ENTRIES_PER_LOOKUP
            if worth > self.folder(folder).likely_size:
                await self.glance(self.place(folder), worth)
            for key in keys:
                if key in self.unsettled and self.record(key) and not self.is_changing(key):
                    with unless_refused():
                        await self.find(self.place(key), fresh=True)
                        continue
                self.unsettled.pop(key, None)

    async def _ask(self, place: Place, folder: Folder) -> Entry | None:
        asked = next(self.order)
        try:
            entry = await self.peek(place)
        except OSError as error:
            if error.errno == errno.EINVAL:
                place.require_holdable()  # we can tell a name that is too long, and it cannot
            raise
        self._accept(place.parent, [entry] if entry else [])
        known = self.entry(place.key)
        if known and entry:
            entry = replace(entry, name=known.name)
        elif known or entry:
            folder.listed_at = -math.inf
        if entry is None:
            folder.misses.add(place.key[-1])
        return self.hear(place, entry, asked)

    async def _list_if_cheaper(self, place: Place, folder: Folder, name: str) -> None:
        """List once single lookups have cost about as much as the listing would."""
        folder.lookups.add(name)
        spare, size = folder.lookups.count - _LOOKUPS_BEFORE_LISTING, folder.likely_size
        if spare < 0 or folder.is_fresh or folder.listing.locked():
            return
        if size < _FIRST_LIMIT + spare * _ENTRIES_PER_LOOKUP:
            async with folder.listing:
                await self.glance(place, min(max(_FIRST_LIMIT, 2 * size), MAX_ENTRIES))

    async def _fetch(self, place: Place, limit: int) -> bool:
        """Returns whether that was the whole folder."""
        asked = next(self.order)
        try:
            entries = [*map(self.normalised, await self.store.list(place.path, limit))]
        except (FileNotFoundError, NotADirectoryError):
            await self.find(place, fresh=True)
            raise
        if not place.key and len(entries) < limit:
            self._doubt_root(entries)
        self._accept(place, entries)
        self.hear_all(place, entries, asked, whole=len(entries) < limit)
        return len(entries) < limit

    def _doubt_root(self, entries: list[Entry]) -> None:
        """Not every terminal announces a swap. Names that both went and came call for a survey."""
        folder, found = self.folder(()), self.by_key((), entries).keys()
        known = {name for name, record in folder.records.items() if record.entry}
        came, went = (
            [name for name in names if not self.is_changing((name,))]
            for names in (found - known, known - found)
        )
        if folder.listed and came and went and trio.current_time() - self.attached_at > QUIET:
            self.detach()

    def _accept(self, folder: Place, entries: list[Entry]) -> None:
        """Raise `Interrupted` unless these can be taken at face value."""
        for entry in entries if trio.current_time() - self.attached_at > FRESH else ():
            child = self.locate((entry.name,), folder)
            record = self.record(child.key)
            if not (record and record.entry and record.is_settled) or entry.is_dir:
                continue
            is_swapped = self.label.removable and self.clock.has_gone_back(record.entry, entry)
            if is_swapped or hours_apart(record.entry, entry):
                self.suspect = child
                self.detach()
        self.check()
