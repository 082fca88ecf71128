"""Our temporary files on the volume, which are removed even after an outage or a crash."""

import itertools
import logging

import trio

from canfs.store import Path, Source, Store, Unreachable, VolumeGone
from canfs.vfs.kept import Keeper, Kept
from canfs.vfs.listings import Listings
from canfs.vfs.names import Names, Place, short_name
from canfs.vfs.outbox import insist

log = logging.getLogger(__name__)

_RETRY = 2.0


class Leftovers:
    def __init__(
        self, source: Source, store: Store, listings: Listings, keeper: Keeper, kept: Kept
    ) -> None:
        self._source = source
        self._store = store
        self._names = Names(store)
        self._listings = listings
        self._keeper = keeper
        self._files = kept.leftovers
        self._changes = kept.changes
        self._in_use: set[Path] = set()
        self._sweeping = trio.Lock()

    def __contains__(self, path: Path) -> bool:
        return path in self._files

    def __bool__(self) -> bool:
        return bool(self._files)

    async def reserve(self, folder: Place, purpose: Place) -> Place:
        """An unused name in `folder`, on record before anything is made under it."""
        for attempt in itertools.count():
            place = self._names.child(folder, short_name(f"{purpose.key}/{attempt}"))
            if not await self._listings.find(place, fresh=True) and place.path not in self._files:
                break
        self._files[place.path] = None
        self._in_use.add(place.path)
        await self._keeper.save()
        return place

    async def will_replace(self, place: Place, target: Place) -> None:
        """From here on, `place` may be the only copy of `target`."""
        self._files[place.path] = target.path
        await self._keeper.save()

    def forget(self, place: Place) -> None:
        """The file is gone, or has become a real one."""
        self._in_use.discard(place.path)
        self._files.pop(place.path, None)
        self._changes.announce()

    def spare(self, place: Place) -> None:
        """A program wants the file after all."""
        if place.path in self._files and place.path not in self._in_use:
            self.forget(place)

    def discard(self, place: Place) -> None:
        """Have the file removed as soon as the server allows."""
        self._files.setdefault(place.path, None)
        self._in_use.discard(place.path)
        self._changes.announce()

    async def run(self) -> None:
        while True:
            await self._changes.until(lambda: self._files.keys() - self._in_use)
            await self._source.wait_online()
            try:
                await self.sweep()
            except Unreachable:
                await trio.sleep(_RETRY)
            except VolumeGone:
                return

    async def sweep(self) -> None:
        async with self._sweeping:
            while unused := sorted(self._files.keys() - self._in_use):
                path = unused[0]
                try:
                    await self._remove(path, self._files[path])
                except (Unreachable, VolumeGone):
                    raise
                except FileNotFoundError:
                    pass
                except OSError as error:
                    log.warning("cannot remove /%s: %s", "/".join(path), error.strerror)
                self._files.pop(path, None)
                self._changes.announce()

    async def _remove(self, path: Path, target: Path | None) -> None:
        self._listings.forget(self._names.place(path))
        await insist(self._store.commit, path)
        if target and not await self._listings.find(self._names.place(target), fresh=True):
            await insist(self._store.move, path, target, is_dir=False, replace=False)
            self._listings.forget(self._names.place(target))
        else:
            await insist(self._store.remove, path, is_dir=False)
        self._listings.note(self._names.place(path), None)
