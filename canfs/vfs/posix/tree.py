"""Linux's rules for names and folders, over one medium."""

import errno
import os
from contextlib import suppress

from canfs.store import Entry, Path, os_error
from canfs.vfs.calls import AWAY
from canfs.vfs.contents import Contents
from canfs.vfs.deliver.delivery import Delivery
from canfs.vfs.medium import Medium
from canfs.vfs.metadata import Metadata, Stat
from canfs.vfs.mirror.clock import PROMPT
from canfs.vfs.names import is_throwaway, is_within, original_of
from canfs.vfs.pending.changes import Change, Kind, Node, Spot
from canfs.vfs.pending.orphan import Orphan
from canfs.vfs.posix.path_locks import PathLocks
from canfs.vfs.view import Found, View

_MKSTEMP = os.O_RDWR | os.O_CREAT | os.O_EXCL
_BLOCK = 2**16


class Tree:
    def __init__(self, medium: Medium) -> None:
        self.medium = medium
        self.view = View(medium)
        self.contents = Contents(medium)
        self.delivery = Delivery(medium)
        self._queue = medium.queue
        self._overlay = medium.queue.overlay
        self._locks = PathLocks()

    def key(self, path: Path) -> Path:
        return self.medium.mirror.locate(path).key

    async def stat(self, path: Path) -> Stat:
        return _existing(await self._look(path), path)

    async def entries(self, path: Path) -> list[Stat]:
        found = await self._look(path)
        if found.known and not _existing(found, path).is_dir:
            raise os_error(errno.ENOTDIR, path)
        return await self.view.entries(path)

    async def mkdir(self, path: Path, new: Metadata | None) -> Stat:
        async with self._locks.hold(self.key(path)):
            # The store would accept a folder that exists, and we would then take it for empty.
            if (await self._look(path, fresh=not self._queue.durable)).stat:
                raise os_error(errno.EEXIST, path)
            await self._prepare(path, is_new=True)
            # The store may have a folder of that name that we know nothing of.
            assumed = None if self.view.peek(path).known else Entry(path[-1], is_dir=True)
            spot = self.view.spot(path)
            node = self._overlay.adopt(spot, assumed, is_dir=True)
            await self.change(Change(Kind.MKDIR, node, target=spot, metadata=new or Metadata()))
            return self.view.peek(path).stat or self.view.describe(node)

    async def remove(self, path: Path, *, is_dir: bool) -> None:
        await self._prepare(path, frees_space=True)
        async with self._locks.hold(self.key(path)):
            emptying = self.medium.mirror.folder(self.key(path[:-1])).is_being_emptied
            found = await self._look(path, fresh=self._queue.durable and not emptying)
            if _existing(found, path).is_dir != is_dir:
                raise os_error(errno.ENOTDIR if is_dir else errno.EISDIR, path)
            orphan = await self._give_up(path)
            _existing(self.view.peek(path), path)
            node = self.view.node_at(path)
            await self.change(Change(Kind.REMOVE, node), orphaned=(node, orphan))

    async def rename(self, source: Path, target: Path, replace: bool) -> None:
        await self._prepare(source)
        async with self._locks.hold(self.key(source), self.key(target)):
            try:
                await self._rename(source, target, replace)
            except OSError as error:
                if error.errno != errno.EEXIST or not replace:
                    raise
                await self._look(target, fresh=True)  # it is newer than our listing
                await self._rename(source, target, replace)

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        await self._prepare(path)
        async with self._locks.hold(*[self.key(path)] if path else []):
            _existing(await self._look(path), path)
            await self.change(Change(Kind.METADATA, self._current(path), metadata=change))

    async def open(self, path: Path, flags: int, new: Metadata | None, basis: str | None) -> Node:
        """The caller has to `close` the node."""
        async with self._locks.hold(self.key(path)):
            if flags & os.O_CREAT:
                try:
                    return await self._open(path, flags, new, basis, fresh=False)
                except OSError as error:
                    # It came or went between our look and the open, or another client has it.
                    if error.errno not in (errno.EEXIST, errno.ENOENT, errno.EACCES):
                        raise
            return await self._open(path, flags, new, basis, fresh=True)

    def close(self, node: Node, flags: int) -> None:
        opening = node.open
        _count(node, flags, -1)
        if not (self._queue.durable or opening.writers):
            self._queue.hurry(node)
        if not opening.handles and opening.orphan:
            opening.orphan.discard()
            if not node.fate and (parked := self.medium.place(node.store_path)):
                self.delivery.temporaries.discard(parked.path)
        self._overlay.release(node)

    async def change(
        self, change: Change, orphaned: tuple[Node | None, Orphan | None] = (None, None)
    ) -> None:
        """Queue a change, and wait for as much as the queue waits for."""
        try:
            self._queue.submit(change)
        finally:
            self._overlay.release(change.node)
        if (node := orphaned[0]) and node.is_open and not node.linked:
            node.open.orphan = orphaned[1]
        await self._queue.confirm(change)

    async def _look(self, path: Path, *, fresh: bool = False, exact: bool = False) -> Found:
        """A missing name is no error, but one whose folder is missing is."""
        try:
            found = await self.view.look(path, fresh=fresh, exact=exact)
        except OSError as error:
            if error.errno == errno.EINVAL:  # a server does not say what is wrong with a name
                self.medium.mirror.locate(path).require_holdable()
            raise
        if found.stat or not found.known:
            return found
        if not _existing(await self._look(path[:-1]), path).is_dir:
            raise os_error(errno.ENOTDIR, path)
        return self.view.peek(path)

    async def _prepare(
        self, path: Path, *, is_new: bool = False, frees_space: bool = False
    ) -> None:
        """Refuse now what is sure to be refused later."""
        if self.medium.is_read_only:
            raise os_error(errno.EROFS, path)
        await self._queue.require_room(0, frees_space=frees_space)
        if is_new:
            if not _existing(self.view.peek(path[:-1]), path).is_dir:
                raise os_error(errno.ENOTDIR, path)
            self.medium.mirror.locate(path).require_holdable()
        if not frees_space:
            self.delivery.temporaries.spare(self.medium.mirror.locate(path))

    def _current(self, path: Path) -> Node:
        """The path's node. Unless it is in use, it takes the version that was just seen."""
        node, found = self.view.node_at(path), self.view.peek(path)
        if not node.changes and found.entry and not (node.is_open and node.open.samples):
            self._overlay.set_version(node, found.entry)
        return node

    # Open files

    async def _open(
        self, path: Path, flags: int, new: Metadata | None, basis: str | None, *, fresh: bool
    ) -> Node:
        changes = flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
        # A cached miss will do, because creating tells whether there was a file.
        is_log = self._queue.durable and flags & os.O_APPEND
        fresh = fresh or self.view.peek(path).stat is not None
        fresh &= not (is_log or self._is_our_draft(path))
        found = await self._look(path, fresh=fresh, exact=not changes)
        if found.stat is None and not flags & os.O_CREAT:
            raise os_error(errno.ENOENT, path)
        if found.stat and flags & os.O_CREAT and flags & os.O_EXCL:
            raise os_error(errno.EEXIST, path)
        if found.stat and found.stat.is_dir:
            raise os_error(errno.EISDIR, path)
        if changes or not found.stat:
            await self._prepare(path, is_new=not found.stat)
        if changes and found.stat and found.stat.read_only:
            raise os_error(errno.EACCES, path)
        if exists := self.view.peek(path).stat is not None:
            node = self.view.node_at(path)
        else:
            node = self._overlay.adopt(self.view.spot(path), None, is_dir=False)
        _count(node, flags, +1)
        try:
            if exists:
                await self._open_existing(node, self.view.peek(path), flags, changes)
            else:
                await self._create(node, flags, new or Metadata(), basis or original_of(path[-1]))
        except BaseException:
            self.close(node, flags)
            raise
        return node

    def _is_our_draft(self, path: Path) -> bool:
        """Such as rsync's, which it opens again to set the mode. Nobody else knows of it."""
        record = self.medium.mirror.record(self.key(path))
        return bool(record and record.is_ours and record.age < PROMPT and is_throwaway(path[-1]))

    async def _create(self, node: Node, flags: int, new: Metadata, basis: str | None) -> None:
        exclusive = bool(flags & (os.O_EXCL | os.O_TRUNC))
        creation = Change(Kind.CREATE, node, target=node.spot, metadata=new, exclusive=exclusive)
        node.open.throwaway = flags & _MKSTEMP == _MKSTEMP and is_throwaway(node.name)
        self._queue.submit(creation)
        folder = node.spot.folder.store_path if node.spot else None
        if basis and exclusive and folder is not None and self.medium.options.shortcuts:
            record = self.medium.mirror.record(self.key((*folder, basis)))
            if record and record.cached:
                self._queue.submit(Change(Kind.TRUNCATE, node, offset=0, basis=basis))
        await self._queue.confirm(creation)

    async def _open_existing(self, node: Node, found: Found, flags: int, changes: bool) -> None:
        contents, is_usable = self.contents, self.medium.is_usable
        node.open.throwaway = False
        with suppress(*AWAY if self._queue.durable else ()):
            await contents.follow(node, found.entry)
            await contents.reopen(node)
            if is_usable and node.open.handles == 1:
                contents.note_checked(node, self.medium.mirror.store)
            if changes and is_usable and not flags & (os.O_TRUNC | os.O_APPEND):
                await self.view.consult(lambda: contents.take_sample(node), hasty=True)
        if flags & os.O_TRUNC:
            await self._queue.flush(node)
            node.open.edits += 1
            await self.change(Change(Kind.TRUNCATE, node, offset=0))
        elif changes and not (self._queue.durable or node.changes):
            await self.change(Change(Kind.OPEN, node, patient=bool(flags & os.O_APPEND)))

    async def _give_up(self, path: Path) -> Orphan | None:
        """Prepare for a name to go. Returns what is to stand in for the file if it is open."""
        found = self.view.peek(path)
        if found.stat and found.stat.is_dir:
            # As far as is known. The store has the last word, and deletes nothing inside.
            if self._queue.durable and self.medium.is_usable:
                with suppress(*AWAY):
                    await self.view.entries(path)
            inside = self.view.remembered_entries(path) if self._queue.durable else []
            if inside or (found.node and found.node.arrivals):
                raise os_error(errno.ENOTEMPTY, path)
        if (node := found.node) is None or node.is_dir:
            return None
        await self._queue.flush(node)
        while node.is_open:
            edits, layout = node.open.edits, node.laid_out()
            orphan = Orphan(layout.base, self._queue.folder, readable=bool(node.open.readers))
            for piece in [*layout.pieces] if node.open.readers else ():
                if piece.source.pending:
                    data = self.contents.pending(layout, piece.start, piece.end - piece.start)
                    await orphan.write(piece.start, data or b"")
            if edits == node.open.edits and layout is node.layout:
                orphan.layout.resize(layout.size)
                orphan.last_seen = self.view.describe(node)
                return orphan
        return None

    # Renaming

    async def _rename(self, source: Path, target: Path, replace: bool) -> None:
        found = await self._look(source)
        occupant = (await self._look(target, fresh=self._queue.durable)).stat
        moved, old, new = _existing(found, source), self.key(source), self.key(target)
        if old == new:
            if source[-1] == target[-1] and not replace:
                raise os_error(errno.EEXIST, target)
            if source[-1] == target[-1]:
                return
            occupant = None
        else:
            _check_rename(old, moved, new, occupant, replace)
        await self._prepare(target, is_new=not occupant)
        await self._flush_below(found.node)
        orphan = await self._give_up(target) if occupant else None
        _existing(self.view.peek(source), source)
        node = self._current(source)
        node.awaited += 1  # or it might be let go while the target is being looked up
        try:
            victim = self._current(target) if occupant and self.view.peek(target).stat else None
            spot = Spot(self.view.node_at(target[:-1]), target[-1]) if old == new else None
            spot = spot or self.view.spot(target)
        finally:
            node.awaited -= 1
        node.open.throwaway = False
        change = Change(Kind.RENAME, node, target=spot, victim=victim)
        await self.change(change, orphaned=(victim, orphan))

    async def _flush_below(self, top: Node | None) -> None:
        """A file that has just lost data must not go on to replace a whole one."""
        if top and not self._queue.durable:
            below = [top, *self._overlay.stored_in(top)]
            for node, failures in [(node, node.open.failures) for node in below]:
                await self._queue.flush(node)
                if node.open.failures != failures and node.open.error:
                    raise node.open.error


def _existing(found: Found, path: Path) -> Stat:
    if found.stat is None:
        raise os_error(errno.ENOENT, path)
    return found.stat


def _count(node: Node, flags: int, step: int) -> None:
    node.open.handles += step
    node.open.readers += step * (flags & os.O_ACCMODE != os.O_WRONLY)
    node.open.writers += step * (flags & os.O_ACCMODE != os.O_RDONLY)
    node.open.loggers += step * (flags & (os.O_ACCMODE | os.O_APPEND) == os.O_WRONLY | os.O_APPEND)


def _check_rename(old: Path, moved: Stat, new: Path, occupant: Stat | None, replace: bool) -> None:
    """rename(2)'s refusals, in Linux's order."""
    if occupant and not replace:
        raise os_error(errno.EEXIST)
    if is_within(new, old):
        raise os_error(errno.EINVAL)
    if is_within(old, new):
        raise os_error(errno.ENOTEMPTY)
    if occupant and occupant.is_dir != moved.is_dir:
        raise os_error(errno.EISDIR if occupant.is_dir else errno.ENOTDIR)
