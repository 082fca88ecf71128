"""Keeping an open file usable while its name is removed, or given to another file."""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from canfs.store import Unreachable, VolumeGone
from canfs.vfs.names import Place
from canfs.vfs.node import Node
from canfs.vfs.outbox import insist
from canfs.vfs.scratch import Scratch

DOWNLOAD_LIMIT = 32 * 1024
"""A larger file is parked under a temporary name on the volume until it is closed."""


@asynccontextmanager
async def unlinking(node: Node, *, keep_name: bool) -> AsyncIterator[bool]:
    """Around the call that takes a paused `node`'s name. Yields whether the name is still there.

    With `keep_name` it always is: a file that is being replaced must never be missing.
    """
    backing, looked = node.backing, node.describe()
    scratch = parked = None
    try:
        if node.readers and node.size > DOWNLOAD_LIMIT:
            parked = await _park(node, copy=keep_name)
        if not parked:
            scratch = await _download(node)
        yield keep_name or not parked
    except BaseException as error:
        refused = isinstance(error, OSError) and not isinstance(error, Unreachable)
        if refused or not (scratch or parked):
            if scratch:
                scratch.close()
            if parked:
                backing.leftovers.discard(parked)
            scratch = parked = None
        else:
            # The name may be another file's by now, or may still be this one's.
            node.outbox.report(OSError(errno.EIO, "the file may have been removed"))
        raise
    finally:
        if scratch or parked:
            node.unlinked, node.scratch = looked, scratch
        if scratch:
            node.outbox.give_up_path()
        if parked:
            node.move_to(parked)


async def _park(node: Node, *, copy: bool) -> Place | None:
    """In the root, so that the file's folder can be removed."""
    backing, store = node.backing, node.backing.store
    parked = await backing.leftovers.reserve(Place((), ()), node.place)
    try:
        with backing.listings.changing(node.place, parked):
            await insist(
                store.copy if copy else store.move,
                node.place.path,
                parked.path,
                is_dir=False,
                replace=False,
            )
    except BaseException as error:
        backing.leftovers.discard(parked)
        if isinstance(error, OSError) and not isinstance(error, Unreachable | VolumeGone):
            return None
        raise
    return parked


async def _download(node: Node) -> Scratch:
    if not node.readers:
        return Scratch(node.size)
    store, scratch = node.backing.store, await Scratch.on_disk()
    try:
        while node.readers and scratch.size < node.size:
            wanted = min(store.chunk_size, node.size - scratch.size)
            data = await insist(store.read, node.place.path, scratch.size, wanted)
            if not data:
                break
            await scratch.write(scratch.size, data)
    except BaseException:
        scratch.close()
        raise
    return scratch
