"""The changes that move no data: making folders, removing, renaming, and setting metadata."""

import errno
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import replace

from canfs.store import STAMP_RESOLUTION, Entry, Store, os_error
from canfs.vfs.calls import insist, unless_refused
from canfs.vfs.deliver import flags
from canfs.vfs.deliver.expectations import is_expected, require_same_bytes
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.errors import Conflict, changed_on_server
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.index import ROOT, Unknown
from canfs.vfs.names import Place, shown
from canfs.vfs.pending.changes import Change, Kind, Node, Spot, store_path

DOWNLOAD_LIMIT = 32 * 1024
"""A larger file that is open as it loses its name is parked on the medium until it is closed."""


class Naming:
    """One attempt at one change."""

    def __init__(
        self, medium: Medium, temporaries: Temporaries, store: Store, change: Change
    ) -> None:
        self._medium, self._queue, self._mirror = medium, medium.queue, medium.mirror
        self._temporaries = temporaries
        self._store = store
        self._change = change
        self._node = change.node
        # A plain mount's caller has only just looked, and is told of any surprise.
        self._looks_first = medium.queue.durable or change.begun is not None
        self._parked: tuple[Node, Place] | None = None

    async def run(self) -> None:
        change, node, kind = self._change, self._node, self._change.kind
        steps = {
            Kind.MKDIR: self._mkdir,
            Kind.REMOVE: self._remove,
            Kind.RENAME: self._rename,
            Kind.METADATA: self._metadata,
        }
        inside = self._queue.overlay.stored_in(node) if change.moves_folder else []
        async with AsyncExitStack() as stack:
            for each in sorted(change.nodes + inside, key=lambda each: each.id):
                if each.lock.locked():
                    self._queue.hurry(each)
                await stack.enter_async_context(each.lock)
            if not change.pending or (change.node, change.kind) != (node, kind):
                return
            try:
                entry = await steps[kind]()
            except BaseException:
                if self._parked:
                    self._temporaries.discard(self._parked[1].path)
                raise
            if change.pending and change.node is node:
                self._queue.finish([change], entry)
            self._hand_over_parked()

    async def _mkdir(self) -> Entry | None:
        change, mirror, place = self._change, self._mirror, self._target()
        found = await mirror.just_now(place) if self._looks_first else None
        if found and not found.is_dir:
            raise Conflict(errno.EEXIST, "a file of that name is on the server")
        is_ours = found is None or change.begun is not None
        if found is None and await self._begin():
            with mirror.changing(place):
                await self._store.mkdir(place.path)
            mirror.made(place, Entry(place.path[-1], is_dir=True), change.time_ns)
        if is_ours:
            mirror.keep(place.key, change.metadata, change.time_ns)
        return found or Entry(place.path[-1], is_dir=True)

    async def _remove(self, victim: Node | None = None) -> Entry | None:
        node, mirror = victim or self._node, self._mirror
        if (place := self._medium.place(node.store_path)) is None:
            return None
        found = await mirror.just_now(place) if self._looks_first else node.entry
        if not is_expected(found, node.entry):
            raise changed_on_server()
        await require_same_bytes(self._medium, node, place)
        if found and await self._begin():
            await self._remove_from_store(node, place)
        if self._change.pending:
            mirror.removed(place, self._change.time_ns)
        return None

    async def _remove_from_store(self, node: Node, place: Place) -> None:
        if node.is_dir:
            await self._temporaries.sweep()
        with self._mirror.changing(place):
            if await self._rescue(node, place, keep_name=False):
                await insist(self._store.remove, place.path, is_dir=node.is_dir)

    async def _rename(self) -> Entry | None:
        change, node, mirror, target = self._change, self._node, self._mirror, self._target()
        source, victim = self._medium.place(node.store_path), change.victim
        if source is None:
            raise Conflict(errno.ESTALE, "its folder was set aside")
        found, old = node.entry, victim.entry if victim else None
        with mirror.changing(*(source, target) if change.begun is not None else ()):
            if self._looks_first:
                found = await self._stat(source)
                old = None if source.key == target.key else await self._stat(target)
        if found is None and (change.begun is None or old is None):
            if not node.fate:
                raise Conflict(errno.ENOENT, "it was removed from the server before its rename")
            if victim:
                await self._remove(victim)
            return None
        surprise = not is_expected(found, node.entry)
        if found:
            if surprise and (node.is_threatened or found.is_dir != node.is_dir):
                raise changed_on_server()
            if old and not (victim and is_expected(old, victim.entry)):
                what = "was changed on the server" if victim else "is on the server already"
                raise Conflict(errno.EEXIST, f"{shown(target.path)} {what}")
            if old and victim:
                await require_same_bytes(self._medium, victim, target)
            if not await self._begin():
                return None
            with mirror.changing(source, target):
                await self._move(source, target, old)
        entry = found or node.entry or old
        assert entry
        entry = replace(entry, name=target.path[-1])
        mirror.moved(source, target, entry, change.time_ns)
        if node.is_dir and self._queue.durable:
            await mirror.save()
        # A move may give a file a new stamp. After a break, that could as well be an edit's.
        return await self._after(target, entry) if found else entry

    async def _move(self, source: Place, target: Place, old: Entry | None) -> None:
        victim = self._change.victim
        if old and victim and old.is_dir:
            await self._remove_from_store(victim, target)
            old = None
        elif old and victim:
            await self._rescue(victim, target, keep_name=True)
        if source.path != target.path:
            async with self._unprotected(target, old):
                is_dir, replaces = self._node.is_dir, old is not None
                await insist(
                    self._store.move, source.path, target.path, is_dir=is_dir, replace=replaces
                )

    @asynccontextmanager
    async def _unprotected(self, place: Place, entry: Entry | None) -> AsyncIterator[None]:
        if not (entry and entry.read_only):
            yield
            return
        await flags.set_read_only(self._mirror, place, entry, False)
        try:
            yield
        except OSError:
            with suppress(OSError):
                await flags.set_read_only(self._mirror, place, entry, True)
            raise

    async def _metadata(self) -> Entry | None:
        node, mirror, change = self._node, self._mirror, self._change.metadata
        if (place := self._medium.place(node.store_path)) is None:
            return node.entry
        found = await mirror.just_now(place) if self._looks_first else node.entry
        if found is None or not (is_expected(found, node.entry) or self._has_our_time(found)):
            if node.is_threatened and found:
                raise changed_on_server()
            change = replace(change, mtime_ns=None)  # or rsync would take the edit for ours
        if not await self._begin() or found is None:
            return node.entry
        with suppress(Unknown):
            found = mirror.version(place.key) or found
        if change.mode is not None and found.read_only and not change.protects:
            await flags.set_read_only(mirror, place, found, False)
        if change.mtime_ns is not None and self._store.traits.sets_times and place.key:
            with unless_refused():
                if (record := mirror.record(place.key)) and record.cached:
                    await mirror.just_now(place)  # our stamp is about to hide any edit
                await insist(self._store.set_time, place.path, change.mtime_ns, is_dir=found.is_dir)
                mirror.restamped(place.key, change.mtime_ns // 10**9 - mirror.label.shift)
                found = replace(found, stamp=None)
        mirror.keep(place.key, change, self._change.time_ns)
        await flags.protect(mirror, place)
        found = replace(found, read_only=change.protects) if change.mode is not None else found
        return await self._after(place, found) if found.stamp is None and place.key else found

    def _has_our_time(self, found: Entry) -> bool:
        """Whether an attempt whose answer was lost explains a new stamp."""
        change, old = self._change, self._node.entry
        if change.begun is None or change.metadata.mtime_ns is None or not (old and found.stamp):
            return False
        stamp = change.metadata.mtime_ns // 10**9 - self._mirror.label.shift
        return found.size == old.size and abs(found.stamp - stamp) < STAMP_RESOLUTION

    async def _rescue(self, node: Node, place: Place, *, keep_name: bool) -> bool:
        """Keep a file's bytes for those who read it. Says whether its name is still there."""
        orphan = node.open.orphan
        if not (orphan and node.open.readers and orphan.layout.base):
            return True
        if orphan.layout.base > DOWNLOAD_LIMIT:
            # In the root, so that its folder can be removed. One being replaced is never missing.
            with unless_refused():
                async with self._temporaries.reserved(ROOT, place) as parked:
                    relocate = self._store.copy if keep_name else self._store.move
                    await insist(relocate, place.path, parked.path, is_dir=False, replace=False)
                self._parked = node, parked
                return keep_name
        offset = 0
        while node.open.readers and offset < orphan.layout.base:
            if not (data := await self._mirror.read(place, offset, orphan.layout.base - offset)):
                raise os_error(errno.ESTALE, place.path)
            orphan.underlay(offset, data)
            offset += len(data)
        return True

    def _hand_over_parked(self) -> None:
        if self._parked:
            node, place = self._parked
            if node.is_open:
                self._queue.overlay.relocate(node, Spot(self._queue.overlay.root, place.path[-1]))
            else:
                self._temporaries.discard(place.path)

    def _target(self) -> Place:
        assert self._change.target
        if (place := self._medium.place(store_path(self._change.target))) is None:
            raise Conflict(errno.ENOENT, "its folder was set aside")
        return place

    async def _stat(self, place: Place) -> Entry | None:
        """The mirror must not forget a file that has only moved."""
        mirror = self._mirror
        return await (mirror.peek if mirror.is_changing(place.key) else mirror.just_now)(place)

    async def _begin(self) -> bool:
        """False if a later change has just altered this one, or made it pointless."""
        change = self._change
        if change.pending and change.node is self._node:
            await self._queue.begin([(change, 0, 0)])
        return change.begun is not None

    async def _after(self, place: Place, entry: Entry) -> Entry:
        """A spool's later changes expect the stamp that this one left."""
        is_needed = self._queue.durable and not entry.is_dir
        return await self._mirror.with_stamp(place, entry) if is_needed else entry
