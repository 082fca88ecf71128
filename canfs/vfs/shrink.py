"""Cutting a file to a length, which the store cannot do."""

import errno
from contextlib import suppress

import trio

from canfs.store import Entry, os_error
from canfs.vfs.backing import Backing
from canfs.vfs.names import Place
from canfs.vfs.outbox import Outbox, insist


async def shrink(backing: Backing, place: Place, entry: Entry, size: int) -> None:
    """Put a copy of the first `size` bytes in the file's place. Until then it is untouched."""
    store, leftovers = backing.store, backing.leftovers
    head = await leftovers.reserve(place.parent, place)
    try:
        await _copy_head(backing, place, head, size)
        if entry.hidden:
            await insist(store.set_flags, head.path, is_dir=False, hidden=True)
        await leftovers.will_replace(head, place)
        with backing.listings.changing(place, head):
            await insist(store.move, head.path, place.path, is_dir=False, replace=True)
    except BaseException:
        leftovers.discard(head)
        if backing.source.online:
            with suppress(OSError):
                await leftovers.sweep()
        raise
    backing.listings.note(head, None)
    leftovers.forget(head)


async def _copy_head(backing: Backing, place: Place, head: Place, size: int) -> None:
    store = backing.store
    outbox = Outbox(store, head.path)
    failure = None
    async with trio.open_nursery() as nursery:
        nursery.start_soon(outbox.run)
        try:
            await outbox.open(create=True)
            while outbox.size < size:
                room = min(await outbox.room(size - outbox.size), store.chunk_size)
                data = await insist(store.read, place.path, outbox.size, room)
                outbox.check(0)
                if not data:
                    raise os_error(errno.ESTALE, place.path)
                outbox.take(outbox.size, data)
            await outbox.flush()
            outbox.check(0)
        except OSError as error:
            failure = error  # raised outside, to keep it out of an exception group
        nursery.cancel_scope.cancel()
    if failure:
        raise failure
