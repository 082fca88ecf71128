"""A file's bytes as programs see them: pending ones first, then the cache, then the store.

The store knows files only by name, and the terminal may give a name to another file at any moment.
So after any pause the file is looked at again, and a few bytes that we saw of it tell whether a
changed one has only grown.
"""

import errno
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import trio

from canfs.catch_up import Copy, Patterns, still_good
from canfs.store import Entry, Interrupted, Store, os_error
from canfs.vfs.calls import despite_breaks, insist, read_fully
from canfs.vfs.errors import DataMissing
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.clock import same_version
from canfs.vfs.mirror.content import SMALLEST_FILE, new_token
from canfs.vfs.mirror.records import Cached, Sample
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import Change, Node
from canfs.vfs.pending.layout import Layout

SAMPLE = 128

_PAUSE = 2.0
"""After this long, the store may have closed its handle, and the name may be another file's."""


class Contents:
    def __init__(self, medium: Medium) -> None:
        self._medium = medium
        self._append_only = Patterns(medium.options.append_only)

    async def fetch(self, node: Node, offset: int, size: int) -> bytes:
        """Some of `size` bytes. None only at the end of the file."""

        async def attempt() -> bytes:
            if (data := await self._fetch_local(node, offset, size)) is not None:
                return data
            async with self.holding(node) as (store, place):
                await self._verify(node, store, place)
                return await self._fetch_stored(node, store, place, offset, size)

        return await despite_breaks(attempt)

    def pending(self, layout: Layout[Change], offset: int, size: int) -> bytes | None:
        """Some of `size` bytes of a layout, unless they are the store's."""
        piece, end = layout.at(offset)
        size = max(0, min(size, end - offset))
        if piece is None:
            return None if offset < layout.base else bytes(size)
        if not self._medium.queue.is_intact(piece.source):
            raise DataMissing
        return self._medium.queue.data(piece.source)[piece.skip : piece.skip + size]

    @asynccontextmanager
    async def holding(self, node: Node) -> AsyncIterator[tuple[Store, Place]]:
        """Inside, nothing is delivered for the node, and its path on the store stays true."""
        medium = self._medium
        while True:
            await medium.reach()
            await medium.wait_until_still(node)
            if node.changes and not medium.queue.durable:
                medium.queue.hurry(node)
            async with node.lock:
                if not medium.is_moving(node):
                    if (place := medium.place(node.next_path)) is None:
                        raise os_error(errno.ESTALE)
                    yield medium.mirror.store, place
                    return

    async def follow(self, node: Node, found: Entry | None) -> None:
        """Take the store's word for an open file, and note if it is another file now."""
        old, opening = node.entry, node.open
        if node.changes or opening.orphan or (old == found and old):
            return
        if opening.samples and found:
            async with self.holding(node) as (store, place):
                await self._verify(node, store, place, regardless=True)
        else:
            self._adopt(node, found, same=found is not None and not (old and old.size > found.size))

    async def reopen(self, node: Node) -> None:
        """Let go of the store's handle, which may lead to a file that has been replaced."""
        opening = node.open
        opening.token = None
        if opening.fetches and self._medium.is_usable:
            async with self.holding(node) as (store, place):
                opening.fetches = 0
                await insist(store.commit, place.path)

    async def take_sample(self, node: Node) -> None:
        """For a writer that may never read, and must still know its file again."""
        if node.entry and node.entry.size and not (node.open.samples or node.changes):
            async with self.holding(node) as (store, place):
                offset = max(0, node.entry.size - SAMPLE // 2) // 2
                data = await self._medium.mirror.read(place, offset, SAMPLE // 2)
                self._note_read(node, store, offset, data)

    async def is_same_file(self, node: Node, place: Place, found: Entry | None) -> bool:
        """Whether `found` is the node's file still, though it may have grown. Needs its lock."""
        old, mirror = node.entry, self._medium.mirror
        if not (old and found) or found.is_dir or found.size < old.size:
            return old is None and found is None
        if found.size == old.size:
            record = mirror.record(place.key)
            if None not in (old.stamp, found.stamp) and old.stamp != found.stamp:
                return False
            is_ours = bool(record and record.is_ours)
            if (is_ours or old.stamp is not None) and not self._has_paused(node):
                return True
            # A file that took the name within the stamp's step would have the same stamp.
            had_left = False
            if record and old.stamp is not None:
                had_left = mirror.clock.has_left(old.stamp, record.since, node.open.checked_at)
            if (is_ours or had_left) and mirror.shows_changes(place.key):
                return True
        if node.open.samples:
            await insist(mirror.store.commit, place.path)
        for offset, sample in [*node.open.samples.items()]:
            node.open.fetches += 1
            data = await insist(read_fully, mirror.store, place.path, offset, len(sample))
            mirror.check()
            if data != sample:
                return False
        return True

    def note_checked(self, node: Node, store: Store) -> None:
        node.open.checked_at, node.open.checked_during = trio.current_time(), store.interruptions

    def _has_paused(self, node: Node) -> bool:
        store, opening = self._medium.mirror.last_store, node.open
        interrupted = not store or store.interruptions != opening.checked_during
        return interrupted or trio.current_time() - opening.checked_at > _PAUSE

    async def _verify(
        self, node: Node, store: Store, place: Place, *, regardless: bool = False
    ) -> None:
        half_delivered = node.changes and node.changes[0].begun is not None
        parked = node.open.orphan and not node.fate
        if half_delivered or parked or not (regardless or self._has_paused(node)):
            return
        found = await self._medium.mirror.just_now(place)
        same = await self.is_same_file(node, place, found)
        if node.changes or node.open.orphan:
            if not same:
                raise os_error(errno.ESTALE, place.path)
        else:
            self._adopt(node, found, same=same)
        self.note_checked(node, store)

    def _adopt(self, node: Node, found: Entry | None, *, same: bool) -> None:
        old, opening = node.entry, node.open
        found = None if found and found.is_dir else found
        if not same:
            opening.replacements += 1
            opening.samples.clear()
        if not (same and old and found and same_version(old, found)):
            opening.edits += 1
            opening.token = None
        self._medium.queue.overlay.set_version(node, found)

    async def _fetch_local(self, node: Node, offset: int, size: int) -> bytes | None:
        if (orphan := node.open.orphan) is None:
            return self.pending(node.laid_out(), offset, size)
        piece, end = orphan.layout.at(offset)
        size = max(0, min(size, end - offset))
        if piece:
            return await orphan.read(offset, size)
        return None if offset < orphan.layout.base else bytes(size)

    async def _fetch_stored(
        self, node: Node, store: Store, place: Place, offset: int, size: int
    ) -> bytes:
        """Raises `Interrupted` if those bytes have stopped being the store's meanwhile."""
        cache, opening = self._medium.cache, node.open
        layout = opening.orphan.layout if opening.orphan else node.laid_out()
        piece, end = layout.at(offset)
        if piece or offset >= layout.base:
            raise Interrupted
        size = min(size, end - offset)
        if token := await self._token(node, store, place):
            data, uncached_until = await cache.get(token, offset, size)
            if data:
                self._note_sample(node, offset, data)
                return data
            size = min(size, uncached_until - offset)
        if not (data := await self._medium.mirror.read(place, offset, size)):  # it was cut short
            await self._medium.mirror.find(place, fresh=True)
            await self._verify(node, store, place, regardless=True)
            raise Interrupted
        self._note_read(node, store, offset, data)
        self._keep_sample(node, place, Sample(offset, data))
        if token and token == opening.token:
            await cache.put(token, offset, data)
        return data

    def _note_read(self, node: Node, store: Store, offset: int, data: bytes) -> None:
        node.open.fetches += 1
        self.note_checked(node, store)
        self._note_sample(node, offset, data)

    def _keep_sample(self, node: Node, place: Place, read: Sample) -> None:
        """Where stamps fail only bytes show a conflict, and the cache takes no small file."""
        mirror, is_small = self._medium.mirror, node.stored_size == len(read.data) < SMALLEST_FILE
        record = mirror.record(place.key)
        if is_small and self._medium.queue.durable and not mirror.shows_changes(place.key):
            mirror.sample(place.key, read)
        elif record and record.sample and record.sample.contradicts(read):
            mirror.sample(place.key, None)

    def _note_sample(self, node: Node, offset: int, data: bytes) -> None:
        """The first bytes that were read, and the latest."""
        samples, last = node.open.samples, data[-SAMPLE:]
        first = next(iter(samples.items()), (offset, data[:SAMPLE]))
        node.open.samples = dict([first, (offset + len(data) - len(last), last)])

    async def _token(self, node: Node, store: Store, place: Place) -> int | None:
        """Under which the cache has this version of the file, or can be given it."""
        medium, opening, entry = self._medium, node.open, node.entry
        mirror, cache = medium.mirror, medium.cache
        record = mirror.record(place.key)
        if not (cache.directory and entry and record and record.entry) or node.changes:
            return None
        if entry.size < SMALLEST_FILE or record.span or not same_version(entry, record.entry):
            return None
        if opening.token and record.cached and record.cached.token == opening.token:
            return opening.token
        if token := mirror.content(place.key):
            opening.token = token
            return token
        # An edit within a stamp's step would not show, so bytes read during it are not vouched for.
        current = entry.stamp is not None and mirror.clock.has_left(entry.stamp, record.since)
        # The user's word is for this mount alone.
        current &= store.traits.digests or not (
            record.cached and self._append_only.match(node.path)
        )
        token = await self._catch_up(node, store, place, record.cached)
        if record.entry and same_version(entry, record.entry) and not record.span:
            mirror.cache(place.key, Cached(token, entry.size, current))
            opening.token = token
        return opening.token

    async def _catch_up(self, node: Node, store: Store, place: Place, old: Cached | None) -> int:
        """A token for what is still good of an earlier version's bytes."""
        medium, cache = self._medium, self._medium.cache
        if old is None:
            return new_token()

        async def read(offset: int, size: int) -> bytes:
            return (await cache.get(old.token, offset, size))[0]

        good: list[range] = []
        if medium.options.shortcuts:
            copy = Copy(old.size, await cache.held(old.token), read)
            append_only = self._append_only.match(node.path) and not old.rewritten
            node.open.fetches += 1
            good = await insist(
                still_good, store, place.path, node.size, copy, append_only=append_only
            )
            medium.mirror.check()
            medium.saved_bytes += sum(map(len, good))
        return await cache.reissue(old.token, good)
