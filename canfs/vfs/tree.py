"""Linux's rules for names and folders, over one volume."""

import dataclasses
import errno
import os
from contextlib import AsyncExitStack, suppress

import trio

from canfs.store import Entry, Path, Unreachable, os_error
from canfs.vfs.backing import Backing
from canfs.vfs.handle import Handle
from canfs.vfs.interface import Metadata, Stat
from canfs.vfs.listings import ROOT
from canfs.vfs.names import Place, is_throwaway, is_within
from canfs.vfs.node import Node
from canfs.vfs.outbox import insist
from canfs.vfs.unlinking import unlinking
from canfs.vfs.waiting import PathLocks

_MKSTEMP = os.O_RDWR | os.O_CREAT | os.O_EXCL


class Tree:
    def __init__(self, backing: Backing, *, read_only: bool) -> None:
        self.store = backing.store
        self._backing = backing
        self._read_only = read_only
        self._place = backing.names.place
        self._listings = backing.listings
        self._catalog = backing.catalog
        self._locks = PathLocks()
        self._named: dict[Path, Node] = {}
        self._nodes: list[Node] = []
        self._upkeep = trio.CancelScope()
        backing.nursery.start_soon(self._keep_up)
        self.store.on_leaving(self._save)

    @property
    def pending_bytes(self) -> int:
        return sum(node.outbox.pending_bytes for node in self._nodes)

    @property
    def has_leftovers(self) -> bool:
        return bool(self._backing.leftovers)

    def key(self, path: Path) -> Path:
        return self._place(path).key

    def expire(self, path: Path) -> None:
        self._listings.expire(self._place(path))

    def stat_root(self) -> Stat:
        return self._catalog.describe(self._place(()), ROOT)

    async def stat(self, path: Path) -> Stat:
        place = self._place(path)
        return self._describe(place, await self._listings.lookup(place))

    async def entries(self, path: Path) -> list[Stat]:
        folder, backing = self._place(path), self._backing
        entries = await self._listings.entries(folder)
        children = ((backing.names.child(folder, entry.name), entry) for entry in entries)
        return [
            self._describe(place, entry)
            for place, entry in children
            if place.path not in backing.leftovers
        ]

    async def open(self, path: Path, flags: int, new: Metadata | None) -> Handle:
        place = self._place(path)
        async with self._locks.hold(place.key):
            if flags & os.O_CREAT:
                with suppress(FileNotFoundError):
                    return await self._open(place, flags, new)
                self._listings.forget(place)  # it went between our look and the open
            return await self._open(place, flags, new)

    async def mkdir(self, path: Path, new: Metadata | None) -> Stat:
        place = self._place(path)
        async with self._locks.hold(place.key):
            # The store would accept a folder that exists, and we would then take it for empty.
            if await self._listings.find(place, fresh=True):
                raise os_error(errno.EEXIST, path)
            self._require_writable(path)
            place.require_holdable()
            with self._listings.changing(place):
                await self.store.mkdir(place.path)
            return self._catalog.describe(place, self._catalog.created(place, new, is_dir=True))

    async def rmdir(self, path: Path) -> None:
        place = self._place(path)
        self._require_writable(path)
        async with self._locks.hold(place.key):
            if not (await self._listings.lookup(place)).is_dir:
                raise os_error(errno.ENOTDIR, path)
            await self._remove_folder(place)

    async def unlink(self, path: Path) -> None:
        place = self._place(path)
        self._require_writable(path)
        async with self._locks.hold(place.key), AsyncExitStack() as stack:
            if (await self._listings.lookup(place)).is_dir:
                raise os_error(errno.EISDIR, path)
            await self._backing.drop_content(place)
            if await self._give_up_name(stack, place, keep_name=False):
                with self._listings.changing(place):
                    await insist(self.store.remove, place.path, is_dir=False)
            self._catalog.removed(place, is_dir=False)

    async def rename(self, old: Path, new: Path, replace: bool) -> None:
        source, target = self._place(old), self._place(new)
        self._require_writable(old)
        async with self._locks.hold(source.key, target.key):
            try:
                await self._rename(source, target, replace)
            except FileExistsError:
                if not replace:
                    raise
                await self._listings.find(target, fresh=True)  # it is newer than our listing
                await self._rename(source, target, replace)

    async def copy(self, old: Path, new: Path, *, is_dir: bool, replace: bool) -> None:
        """The server's own copy, with its rules. Neither path may be within the other."""
        source, target = self._place(old), self._place(new)
        async with self._locks.hold(source.key, target.key), AsyncExitStack() as stack:
            for place in (source, target):
                await self._pause_below(stack, place)
            await insist(self.store.copy, old, new, is_dir=is_dir, replace=replace)

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        place = self._place(path)
        self._require_writable(path)
        async with self._locks.hold(*[place.key] if path else []):
            entry = await self._listings.lookup(place)
            if (node := self._open_node(place)) and not entry.is_dir:
                await node.set_metadata(change)
                return
            if change.mode is not None:
                read_only = not change.mode & 0o200
                # A folder is never made read-only there: root's rsync fills it after its chmod.
                if read_only != entry.read_only and not (read_only and entry.is_dir):
                    entry = await self._backing.set_read_only(place, entry, read_only)
            self._catalog.set_metadata(place, entry, change)

    async def sync(self) -> None:
        nodes = [(node.outbox, node.outbox.failures) for node in self._nodes]
        for outbox, _ in nodes:
            await outbox.flush()
        unheard, self._backing.unheard = self._backing.unheard, None
        for outbox, failures in nodes:
            outbox.check(failures)
        if unheard:
            raise unheard

    async def tidy_up(self) -> None:
        """Fetch the last stamps and remove our temporary files, if the server is there."""
        if self._backing.source.online and not self._upkeep.cancel_called:
            with suppress(OSError):
                await self._catalog.settle()
                await self._backing.leftovers.sweep()

    async def retire(self) -> None:
        """The volume was taken out. Open files fail from here on, since their store does."""
        if self._upkeep.cancel_called:
            return
        self._upkeep.cancel()
        root = self._place(())
        self._listings.forget_below(root)
        await self._backing.drop_content(root)

    async def _keep_up(self) -> None:
        with self._upkeep:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._catalog.run)
                nursery.start_soon(self._backing.leftovers.run)

    async def _save(self) -> None:
        for node in list(self._nodes):
            await node.outbox.flush()
        await self.tidy_up()

    @property
    def _is_read_only(self) -> bool:
        return self._read_only or self.store.volume.read_only

    def _require_writable(self, path: Path) -> None:
        if self._is_read_only:
            raise os_error(errno.EROFS, path)

    def _describe(self, place: Place, entry: Entry) -> Stat:
        if (node := self._open_node(place)) and node.outbox.dirty:
            return node.describe()
        return self._catalog.describe(place, entry)

    # Open files

    async def _open(self, place: Place, flags: int, new: Metadata | None) -> Handle:
        changes = flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
        entry = await self._entry_to_open(place, flags, changes)
        node = self._node(place, entry)
        self._backing.leftovers.spare(place)
        handle = Handle(node, flags, read_only=self._is_read_only)
        try:
            if entry is None and await node.create(new):
                handle.changed = True
                node.throwaway = flags & _MKSTEMP == _MKSTEMP and is_throwaway(place.name)
                await self._backing.drop_content(place)
                return handle
            if entry is None:
                self._listings.forget(place)
                node.adopt(await self._listings.lookup(place, fresh=True))
                if flags & os.O_EXCL:
                    raise os_error(errno.EEXIST, place.path)
            if changes:
                await self._open_for_writing(node, handle, flags)
        except BaseException:
            handle.detach()
            raise
        return handle

    async def _entry_to_open(self, place: Place, flags: int, changes: bool) -> Entry | None:
        """The server's current entry, or None for a file to create."""
        entry = None
        if not flags & os.O_CREAT:
            entry = await self._listings.lookup(place, fresh=True)
        elif self._listings.cached(place):
            entry = await self._listings.find(place, fresh=True)
        else:
            # A cached miss will do, because creating tells whether there was a file.
            entry = await self._listings.find(place)
        if entry and flags & os.O_CREAT and flags & os.O_EXCL:
            raise os_error(errno.EEXIST, place.path)
        if entry and entry.is_dir:
            raise os_error(errno.EISDIR, place.path)
        if changes or not entry:
            self._require_writable(place.path)
        if not entry:
            place.require_holdable()
        return entry

    async def _open_for_writing(self, node: Node, handle: Handle, flags: int) -> None:
        if node.read_only:
            raise os_error(errno.EACCES, node.place.path)
        await self._backing.drop_content(node.place)
        if flags & os.O_TRUNC:
            await node.empty()
            handle.changed = True
        else:
            await node.outbox.open(patient=bool(flags & os.O_APPEND))

    def _open_node(self, place: Place) -> Node | None:
        node = self._named.get(place.key)
        return None if node is None or node.unlinked else node

    def _node(self, place: Place, entry: Entry | None) -> Node:
        if node := self._open_node(place):
            if entry:
                node.adopt(entry, reopen=True)
            node.throwaway = False
            return node
        node = Node(self._backing, place, entry or Entry(place.path[-1], False, 0, None))
        self._named[place.key] = node
        self._nodes.append(node)
        self._backing.nursery.start_soon(node.run, self._on_closed)
        return node

    def _on_closed(self, node: Node) -> None:
        self._nodes.remove(node)
        self._named = {key: other for key, other in self._named.items() if other is not node}

    async def _give_up_name(self, stack: AsyncExitStack, place: Place, *, keep_name: bool) -> bool:
        """Prepare whoever has `place` open for losing it. Returns whether it is still there."""
        if (node := self._open_node(place)) is None:
            return True
        await stack.enter_async_context(node.outbox.paused())
        entry = None
        with suppress(FileNotFoundError, NotADirectoryError):
            entry = await self._listings.find(place, fresh=bool(node.readers))
        node.adopt(entry or dataclasses.replace(node.entry, size=0))
        await insist(self.store.commit, place.path)
        return await stack.enter_async_context(unlinking(node, keep_name=keep_name))

    def _nodes_below(self, place: Place) -> list[Node]:
        return [n for n in self._nodes if not n.unlinked and is_within(n.place.key, place.key)]

    # Renaming

    async def _rename(self, source: Place, target: Place, replace: bool) -> None:
        found = await self._listings.find(source)
        occupant = await self._listings.find(target)
        if found is None:
            raise os_error(errno.ENOENT, source.path)
        if source.key == target.key:
            if source.name == target.name and not replace:
                raise os_error(errno.EEXIST, target.path)
            if source.name == target.name:
                return
            occupant = None
        else:
            _check_rename(source, found, target, occupant, replace)
        if not occupant:
            target.require_holdable()
        for place in (source, target):
            self._backing.leftovers.spare(place)
            await self._backing.drop_content(place)
        async with AsyncExitStack() as stack:
            movers = await self._pause_below(stack, source)
            entry = await self._listings.lookup(source)
            if occupant and occupant.is_dir:
                await self._remove_folder(target)
                occupant = None
            if source.key != target.key:
                # Below a folder, these are files that someone else removed while we had them open.
                for node in self._nodes_below(target):
                    await self._give_up_name(stack, node.place, keep_name=True)
            if source.path != target.path:
                try:
                    await self._move(source, entry, target, occupant)
                except (Unreachable, trio.Cancelled):
                    for node in movers:
                        node.outbox.report(OSError(errno.EIO, "the file may have been renamed"))
                    raise
            self._catalog.moved(source, target, entry)
            for node in movers:
                if self._named.pop(node.place.key, None):
                    node.move_to(node.place.moved(source, target))
                    self._named[node.place.key] = node

    async def _pause_below(self, stack: AsyncExitStack, place: Place) -> list[Node]:
        """A file that has just lost data must not go on to replace a whole one."""
        nodes = self._nodes_below(place)
        for node in nodes:
            failures = node.outbox.failures
            await stack.enter_async_context(node.outbox.paused())
            node.outbox.check(failures)
        return nodes

    async def _move(self, source: Place, entry: Entry, target: Place, old: Entry | None) -> None:
        if old and old.read_only:
            old = await self._backing.set_read_only(target, old, False)
            try:
                return await self._move(source, entry, target, old)
            except OSError:
                with suppress(OSError):
                    await self._backing.set_read_only(target, old, True)
                raise
        with self._listings.changing(source, target):
            await insist(
                self.store.move, source.path, target.path, is_dir=entry.is_dir, replace=bool(old)
            )
        return None

    async def _remove_folder(self, place: Place) -> None:
        # A file that we have made may not have reached the server's disk yet.
        if any(n.outbox.dirty and is_within(n.place.key, place.key) for n in self._named.values()):
            raise os_error(errno.ENOTEMPTY, place.path)
        await self._backing.leftovers.sweep()
        with self._listings.changing(place):
            await insist(self.store.remove, place.path, is_dir=True)
        self._catalog.removed(place, is_dir=True)


def _check_rename(
    source: Place, entry: Entry, target: Place, occupant: Entry | None, replace: bool
) -> None:
    """rename(2)'s refusals, in Linux's order."""
    if occupant and not replace:
        raise os_error(errno.EEXIST, target.path)
    if is_within(target.key, source.key):
        raise os_error(errno.EINVAL, target.path)
    if is_within(source.key, target.key):
        raise os_error(errno.ENOTEMPTY, target.path)
    if occupant and occupant.is_dir != entry.is_dir:
        raise os_error(errno.EISDIR if occupant.is_dir else errno.ENOTDIR, target.path)
