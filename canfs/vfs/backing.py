"""All that belongs to one volume, so that none of it can reach another."""

import logging
from dataclasses import replace

import trio

from canfs.store import Entry, Source, Store, Unreachable, VolumeGone
from canfs.vfs.catalog import Catalog
from canfs.vfs.content import ContentCache
from canfs.vfs.kept import Keeper, Kept
from canfs.vfs.leftovers import Leftovers
from canfs.vfs.names import Names, Place
from canfs.vfs.outbox import insist

log = logging.getLogger(__name__)


class Backing:
    def __init__(
        self,
        source: Source,
        store: Store,
        nursery: trio.Nursery,
        content: ContentCache,
        keeper: Keeper,
        kept: Kept,
    ) -> None:
        self.source = source
        self.store = store
        self.nursery = nursery
        self.content = content
        self.clock = kept.clock
        self.names = Names(store)
        self.catalog = Catalog(source, store, self.names, kept)
        self.listings = self.catalog.listings
        self.leftovers = Leftovers(source, store, self.listings, keeper, kept)
        self.unheard: OSError | None = None
        """A loss of data that no caller has been told of."""

    async def drop_content(self, place: Place) -> None:
        await self.content.drop(self.store.volume.identity, place.key)

    async def set_read_only(self, place: Place, entry: Entry, read_only: bool) -> Entry:
        """Where the server will not protect a file, the kept mode has to do."""
        try:
            with self.listings.changing(place):
                await insist(
                    self.store.set_flags, place.path, is_dir=entry.is_dir, read_only=read_only
                )
        except OSError as error:
            if not read_only or isinstance(error, Unreachable | VolumeGone | FileNotFoundError):
                raise
            log.debug("/%s stays writable on the server: %s", "/".join(place.path), error)
            return entry
        entry = replace(entry, read_only=read_only)
        self.listings.note(place, entry)
        return entry
