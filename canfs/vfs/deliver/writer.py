"""One file on the store, from when it is opened for writing until it is committed."""

import errno
import math

import trio

from canfs.store import Store, WritesLost
from canfs.vfs.calls import write_fully
from canfs.vfs.contents import Contents
from canfs.vfs.deliver import flags, shrinking
from canfs.vfs.deliver.differences import KnownContent
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.errors import Conflict, changed_on_server
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.content import SMALLEST_FILE
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import Change, Node

_RIVAL_PATIENCE = 10.0
_RIVAL_ERRORS = {errno.EACCES, errno.EBUSY, errno.EMFILE, errno.ENFILE}
_ZEROS = bytes(2**16)


class Writer:
    """Needs the node's lock."""

    def __init__(self, medium: Medium, store: Store, node: Node) -> None:
        if (place := medium.place(node.next_path)) is None:
            raise Conflict(errno.ESTALE, "it or its folder is gone")
        self.medium, self.queue, self.mirror = medium, medium.queue, medium.mirror
        self.contents = Contents(medium)
        self.store = store
        self.node = node
        self.place = place
        self.entry = node.entry
        """The file as it was before."""
        self.end = node.stored_size
        self.known = KnownContent(medium, store, place)
        self.is_open = False
        self.has_changed = False
        self.has_sent = False
        """Bytes were written, so the store must have stamped the file."""

    async def look(self) -> None:
        self.entry = await self.mirror.just_now(self.place)
        self.end = self.entry.size if self.entry else 0
        self.known = KnownContent(self.medium, self.store, self.place)

    async def open(
        self, *, create: bool = False, patient: bool = True, any_size: bool = False
    ) -> None:
        """Another client may have the file between our checkpoints. `patient` waits for it."""
        deadline = trio.current_time() + _RIVAL_PATIENCE if patient else -math.inf
        if not self.is_open:
            await self._unprotect(self.node.changes[0])
        while True:
            try:
                end = await self.store.open_for_writing(self.place.path, create=create)
                break
            except OSError as error:
                protected = self.entry and self.entry.read_only
                if error.errno not in _RIVAL_ERRORS or protected or trio.current_time() > deadline:
                    raise
            await trio.sleep(0.3)
        if self.is_open and end < self.end:
            raise WritesLost(self.place.path)  # and some other call was the one to be told
        if end != self.end:
            self.known.forget()
            if end < self.end and not (create or any_size):
                raise changed_on_server()
        self.end, self.is_open = end, True

    async def send(self, offset: int, data: bytes) -> None:
        await write_fully(self.store, self.place.path, offset, data)
        self.end = max(self.end, offset + len(data))
        self.has_changed = self.has_sent = True
        self.queue.fit(self.store.chunk_size)

    async def overwrite(self, offset: int, data: bytes) -> None:
        """Send those parts of `data` that the file is not known to have."""
        if not data:
            return
        await self._fill(offset)
        for part in await self.known.needed(offset, data, self.end):
            await self.send(offset + part.start, data[part.start : part.stop])
        if max(self.node.size, self.end) >= SMALLEST_FILE:
            await self.known.note(offset, data)
        else:
            self.known.forget()

    async def start_as_copy(self, basis: Place, size: int) -> bool:
        """Says whether the file now has the `size` bytes that `basis` is known to have."""
        self.is_open = False
        if await self.known.copy_from(basis) != size:
            return False
        self.end, self.has_changed = size, True
        await self.open()
        return True

    async def resize(self, change: Change, temporaries: Temporaries, *, is_new: bool) -> None:
        """`is_new` if the file has only just been made, so that there is nothing to cut."""
        size = change.offset or 0
        if not size and not is_new:
            await self._unprotect(change)
            await self.store.empty(self.place.path)
            self.end, self.is_open = 0, True
        elif size >= self.end:
            await self.open()
            await self._fill(size)
        else:
            await self._unprotect(change)
            head = shrinking.Head(self.medium, self.store, self.place, size, self.known.token)
            was_held_back = bool(change.begun) and not self.queue.durable
            await shrinking.shrink(head, temporaries, expendable=was_held_back)
            self.end, self.is_open = size, False
        await self.known.cut(size)
        self.has_changed = True

    async def commit(self) -> None:
        await self.store.commit(self.place.path)

    async def _fill(self, size: int) -> None:
        """The store has no holes, so they are written out."""
        while self.end < size:
            await self.send(self.end, _ZEROS[: size - self.end])

    async def _unprotect(self, change: Change) -> None:
        await flags.lift(self.mirror, self.place, self.entry, change.metadata)
