"""The attribute and listing cache, and the choice between asking for one name or for all."""

import errno
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Protocol

import trio

from canfs.store import Entry, Path, Source, Store, Unreachable, VolumeGone, os_error
from canfs.vfs.folder import FRESH, Burst, Folder, Seen
from canfs.vfs.names import Names, Place, is_within

MAX_ENTRIES = 100_000
"""A listing this long is taken to have no end. A FAT folder holds 65,536 at most."""
ENTRIES_PER_LOOKUP = 6
"""How many entries of a listing cost as much as asking for one name."""

_FIRST_LIMIT = 64
_LOOKUPS_BEFORE_LISTING = 3
_FORGET_AFTER = 60.0

ROOT = Entry("", is_dir=True, size=0, stamp=None)


class Observer(Protocol):
    """Hears what the server says, except where a change of ours has overtaken it."""

    def saw(self, place: Place, entry: Entry | None, before: Seen | None) -> None: ...

    def saw_all(self, folder: Place, present: set[str]) -> None: ...


class Listings:
    def __init__(self, source: Source, store: Store, names: Names, observer: Observer) -> None:
        self._source = source
        self._store = store
        self._names = names
        self._observer = observer
        self._folders: dict[Path, Folder] = {}
        self._changing: list[Path] = []
        self._order = itertools.count()
        self._pruned_at = trio.current_time()

    def last_seen(self, place: Place) -> Seen | None:
        """However old it is."""
        folder = self._folders.get(place.key[:-1])
        return folder.names.get(place.key[-1]) if folder and place.key else None

    def cached(self, place: Place) -> Entry | None:
        seen = self.last_seen(place)
        if seen and (seen.pinned or (self._source.online and seen.age < FRESH)):
            return seen.entry
        return None

    def size_of(self, place: Place) -> int:
        """How many entries a folder is likely to have."""
        return self._folder(place).likely_size

    async def lookup(self, place: Place, *, fresh: bool = False) -> Entry:
        if entry := await self.find(place, fresh=fresh):
            return entry
        raise os_error(errno.ENOENT, place.path)

    async def find(self, place: Place, *, fresh: bool = False) -> Entry | None:
        """None if only the last name is missing. ENOENT or ENOTDIR if its folder is."""
        if not place.key:
            return ROOT
        folder, name = self._folder(place.parent), place.key[-1]
        if (seen := folder.names.get(name)) and seen.pinned:
            return seen.entry
        if not fresh and self._source.online:
            if not folder.knows(name):
                await self._list_if_cheaper(place.parent, folder, name)
            if folder.knows(name):
                if (seen := folder.names.get(name)) and seen.entry:
                    folder.visit(seen)
                    return seen.entry
                folder.misses.add(name)
                return None
        return await self._ask(place, folder)

    async def entries(self, place: Place) -> list[Entry]:
        await self._require_folder(place)
        folder = self._folder(place)
        async with folder.listing:
            cached = folder.is_complete and self._source.online
            if not cached and not await self._fetch(place, folder, MAX_ENTRIES):
                self._folders.pop(place.key, None)
                raise OSError(errno.EIO, "the server's listing has no end", "/".join(place.path))
        return [seen.entry for seen in folder.names.values() if seen.entry]

    async def refresh(self, place: Place, limit: int) -> None:
        """Hear anew of a folder's first `limit` entries."""
        await self._fetch(place, self._folder(place), limit)

    def note(self, place: Place, entry: Entry | None, *, pinned: bool = False) -> None:
        """Take in a change of ours."""
        now = trio.current_time()
        folder, before = self._folder(place.parent), self.last_seen(place)
        folder.likely_size += bool(entry) - bool(before and before.entry)
        folder.names[place.key[-1]] = Seen(entry, now, next(self._order), now, pinned)

    def note_empty(self, place: Place) -> None:
        self.forget_below(place)
        self._folder(place).mark_complete()

    def note_touched(self, place: Place) -> None:
        """A change of ours may have given `place` a new stamp."""
        if seen := self.last_seen(place):
            seen.order = next(self._order)

    def expire(self, place: Place) -> None:
        """Have the server asked again about `place` and all below it."""
        below = [folder for key, folder in self._folders.items() if is_within(key, place.key)]
        stale = [seen for folder in below for seen in folder.names.values()]
        if place.key:
            below.append(self._folder(place.parent))
            stale += filter(None, [self.last_seen(place)])
        for folder in below:
            folder.listed_at = -math.inf
            folder.lookups = Burst()
        for seen in stale:
            seen.expired = True

    def forget(self, place: Place) -> None:
        if place.key and (folder := self._folders.get(place.key[:-1])):
            folder.names.pop(place.key[-1], None)
            folder.listed_at = -math.inf
        self.forget_below(place)

    def forget_below(self, place: Place) -> None:
        for key in [key for key in self._folders if is_within(key, place.key)]:
            del self._folders[key]

    @contextmanager
    def changing(self, *places: Place) -> Iterator[None]:
        """Around a change on the server: half-way states go unheard, and a failure leaves doubt."""
        self._changing.extend(place.key for place in places)
        try:
            yield
        except BaseException:
            for place in places:
                if not ((seen := self.last_seen(place)) and seen.pinned):
                    self.forget(place)
            raise
        finally:
            for place in places:
                self._changing.remove(place.key)

    async def _require_folder(self, place: Place) -> None:
        if not (await self.lookup(place)).is_dir:
            raise os_error(errno.ENOTDIR, place.path)

    async def _ask(self, place: Place, folder: Folder) -> Entry | None:
        name, asked = place.key[-1], next(self._order)
        entry: Entry | None
        try:
            entry = await self._store.stat(place.path)
        except (FileNotFoundError, NotADirectoryError):
            await self._require_folder(place.parent)
            folder.misses.add(name)
            entry = None
        known = seen.entry if (seen := folder.names.get(name)) else None
        if known and entry:
            entry = replace(entry, name=known.name)
        elif known or entry:
            folder.listed_at = -math.inf
        return self._hear(place, folder, entry, asked)

    async def _list_if_cheaper(self, place: Place, folder: Folder, name: str) -> None:
        """List once single lookups have cost about as much as the listing would."""
        folder.lookups.add(name)
        spare = folder.lookups.count - _LOOKUPS_BEFORE_LISTING
        if spare < 0 or folder.is_complete or folder.listing.locked():
            return
        size = self.size_of(place)
        if size < _FIRST_LIMIT + spare * ENTRIES_PER_LOOKUP:
            async with folder.listing:
                try:
                    await self._fetch(place, folder, min(max(_FIRST_LIMIT, 2 * size), MAX_ENTRIES))
                except (Unreachable, VolumeGone):
                    raise
                except OSError:
                    pass  # the single lookup tells what is wrong

    async def _fetch(self, place: Place, folder: Folder, limit: int) -> bool:
        """Returns whether that was the whole folder."""
        asked = next(self._order)
        try:
            entries = await self._store.list(place.path, limit)
        except (FileNotFoundError, NotADirectoryError):
            with suppress(FileNotFoundError):
                await self.find(place, fresh=True)
            raise
        listed = set()
        for entry in entries:
            child = self._names.child(place, entry.name)
            listed.add(child.key[-1])
            self._hear(child, folder, entry, asked)
        folder.likely_size = len(entries)
        if len(entries) >= limit:
            folder.likely_size *= 2
            return False
        for name in folder.names.keys() - listed:
            if gone := folder.names[name].entry:
                self._hear(self._names.child(place, gone.name), folder, None, asked)
        folder.mark_complete()
        if self._is_steady(place.key, folder):
            present = {name for name, seen in folder.names.items() if seen.entry}
            present.update(key[-1] for key in self._changing if key[:-1] == place.key)
            self._observer.saw_all(place, present)
        return True

    def _hear(self, place: Place, folder: Folder, entry: Entry | None, asked: int) -> Entry | None:
        """Take in the server's answer, unless we know better by now. Returns what holds."""
        before = folder.names.get(place.key[-1])
        steady = place.key not in self._changing and self._is_steady(place.key[:-1], folder)
        if before and (before.pinned or before.order > asked or place.key in self._changing):
            return before.entry
        now = since = trio.current_time()
        old = before.entry if before else None
        if before and old and entry and (old.size, old.stamp) == (entry.size, entry.stamp):
            since = before.since
        folder.names[place.key[-1]] = Seen(entry, now, asked, since)
        if steady:
            if place.key in self._folders and not (entry and entry.is_dir):
                self.forget_below(place)
            self._observer.saw(place, entry, before)
        return entry

    def _is_steady(self, key: Path, folder: Folder) -> bool:
        """Whether `folder` is still the one at `key`, and is not being moved."""
        moving = any(is_within(key, changing) for changing in self._changing)
        return self._folders.get(key) is folder and not moving

    def _folder(self, place: Place) -> Folder:
        now = trio.current_time()
        if now - self._pruned_at > _FORGET_AFTER:
            self._pruned_at = now
            self._prune(now - _FORGET_AFTER)
        if (folder := self._folders.get(place.key)) is None:
            folder = self._folders[place.key] = Folder()
        folder.used_at = now
        return folder

    def _prune(self, before: float) -> None:
        for key, folder in list(self._folders.items()):
            folder.names = {
                name: seen for name, seen in folder.names.items() if seen.pinned or seen.at > before
            }
            if not folder.names and folder.used_at < before and not folder.listing.locked():
                del self._folders[key]
