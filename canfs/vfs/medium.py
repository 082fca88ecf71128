"""All that belongs to one stick, card or drive, so that none of it can reach another."""

from collections.abc import Awaitable, Callable

import trio

from canfs.store import Path, Store
from canfs.vfs.errors import Elsewhere
from canfs.vfs.mirror.content import ContentCache
from canfs.vfs.mirror.lookups import Mirror
from canfs.vfs.names import Place
from canfs.vfs.options import Options
from canfs.vfs.pending.changes import Kind, Node
from canfs.vfs.pending.queue import Queue
from canfs.vfs.presence import Presence


class Medium:
    def __init__(
        self,
        slot: str,
        mirror: Mirror,
        queue: Queue,
        *,
        options: Options,
        presence: Presence,
        cache: ContentCache,
        find: Callable[[str], Awaitable[object]],
    ) -> None:
        """`find` asks the server what is in a slot, and attaches that medium's mirror."""
        self.slot = slot
        """The volume as the mount names it. Empty for the primary one."""
        self.mirror = mirror
        self.queue = queue
        self.options = options
        self.presence = presence
        self.cache = cache
        self.saved_bytes = 0
        """What shortcuts have kept off the line."""
        self._find = find
        self._naming: tuple[Mirror, int] | None = None

    @property
    def is_usable(self) -> bool:
        """Whether a call to the store is likely to be answered."""
        return self.presence.source.online and self.mirror.is_attached

    @property
    def is_read_only(self) -> bool:
        store = self.mirror.last_store
        return self.options.read_only or bool(store and store.volume.read_only)

    def index(self) -> None:
        """Have the overlay compare names as the mirror now does."""
        if self._naming != (self.mirror, self.mirror.namings):
            self._naming = self.mirror, self.mirror.namings
            self.queue.overlay.rekey(self._key)

    def place(self, path: Path | None) -> Place | None:
        return None if path is None else self.mirror.locate(path)

    async def reach(self) -> Store:
        """The store, once it is known to hold this medium. Waits as long as the store would."""
        if not self.mirror.is_attached:
            await self._find(self.slot)
        if not self.mirror.is_attached:
            raise Elsewhere
        self.index()
        return self.mirror.store

    def is_moving(self, node: Node | None = None) -> bool:
        """Whether a rename is half-way, so that paths on the store are in doubt."""
        first = node.changes[0] if node and node.changes else None
        renaming = first is not None and first.kind is Kind.RENAME and first.begun is not None
        return renaming or self.queue.overlay.is_moving_folder()

    async def wait_until_still(self, node: Node | None = None) -> None:
        while self.is_moving(node):
            store = await self.reach()
            if not self.is_usable:
                await store.stat(())  # fails, once the server is given up
            await self.queue.changed.wait(trio.current_time() + 1)

    def _key(self, folder: Node, name: str) -> str:
        return self.mirror.locate((*(folder.store_path or ("\0",)), name)).key[-1]
