"""Cutting a file to a length, which many stores cannot do."""

import errno
from dataclasses import dataclass

from canfs.store import Store, os_error
from canfs.vfs.calls import insist, write_fully
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.medium import Medium
from canfs.vfs.names import Place
from canfs.vfs.pending.orphan import Orphan


@dataclass(frozen=True, slots=True)
class Head:
    """The part of a file that stays."""

    medium: Medium
    store: Store
    place: Place
    size: int
    token: int | None

    async def read(self, offset: int) -> bytes:
        size = min(self.store.chunk_size, self.size - offset)
        data = (await self.medium.cache.get(self.token, offset, size))[0] if self.token else b""
        self.medium.mirror.check()
        if not (data := data or await self.medium.mirror.read(self.place, offset, size)):
            raise os_error(errno.ESTALE, self.place.path)
        return data


async def shrink(head: Head, temporaries: Temporaries, *, expendable: bool) -> None:
    """An `expendable` file was to be emptied anyway, so it may be rewritten in place."""
    try:
        if head.store.traits.truncates:
            return await head.store.truncate(head.place.path, head.size)
    except OSError as error:
        if error.errno != errno.EOPNOTSUPP:  # or else the server restarted as a plain one
            raise
    if expendable:  # what was held back is sent after all
        head.medium.saved_bytes = max(0, head.medium.saved_bytes - head.size)
    await head.store.commit(head.place.path)
    try:
        await _replace_by_copy(head, temporaries)
    except OSError as error:
        if not (expendable and error.errno == errno.ENOSPC):
            raise
        await _rewrite(head)


async def _replace_by_copy(head: Head, temporaries: Temporaries) -> None:
    """Until the last step the file is untouched."""
    store, place = head.store, head.place
    old = head.medium.mirror.entry(place.key)
    async with temporaries.reserved(place.parent, place) as copy:
        await store.empty(copy.path)
        offset = 0
        while offset < head.size:
            await write_fully(store, copy.path, offset, data := await head.read(offset))
            offset += len(data)
        await store.commit(copy.path)
        if old and old.hidden:
            await store.set_flags(copy.path, is_dir=False, hidden=True)
        await temporaries.will_replace(copy, place)
        await insist(store.move, copy.path, place.path, is_dir=False, replace=True)
    temporaries.forget(copy)


async def _rewrite(head: Head) -> None:
    local, offset = Orphan(0, None, readable=True), 0
    while local.layout.size < head.size:
        await local.write(local.layout.size, await head.read(local.layout.size))
    await head.store.empty(head.place.path)
    while data := await local.read(offset, head.store.chunk_size):
        await write_fully(head.store, head.place.path, offset, data)
        offset += len(data)
