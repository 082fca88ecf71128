"""Linux's rules for names and folders, decided on the spot and queued for the server."""

import contextlib
import errno
import os
import time
from dataclasses import dataclass, replace

import trio

from canfs.store import Path, Space, VolumeGone, os_error
from canfs.vfs.interface import File, Filesystem, Metadata, Stat
from canfs.vfs.names import Names, is_within
from canfs.vfs.spool.aside import SetAside
from canfs.vfs.spool.courier import FULL
from canfs.vfs.spool.errors import SpoolError
from canfs.vfs.spool.handle import Handle, Orphan
from canfs.vfs.spool.lane import PATIENCE, Lane
from canfs.vfs.spool.lanes import Lanes
from canfs.vfs.spool.steps import Kind, Step
from canfs.vfs.spool.view import View

_LONGEST_NAME = 255
_FIRST_SIGHT = 0.5
"""A server that is there as the mount starts gets this long to show itself."""


@dataclass(frozen=True, slots=True)
class SpoolReport:
    pending_bytes: int
    pending_operations: int
    waiting: str | None
    """Why delivery stands still, if it does."""
    set_aside: tuple[SetAside, ...]


class Spool:
    """A `Filesystem` whose changes return at once and are delivered later."""

    def __init__(self, lanes: Lanes, plain: Filesystem, slot: str | None) -> None:
        """With no `slot`, each path starts with its volume."""
        self._lanes = lanes
        self._plain = plain
        self._slot = slot
        self._first_sight = trio.current_time() + _FIRST_SIGHT
        if slot is not None:
            lanes.lane(slot)

    @property
    def pending_bytes(self) -> int:
        return sum(lane.ledger.backlog.size for lane in self._lanes.couriers)

    def report(self) -> SpoolReport:
        busy = [lane for lane in self._lanes.couriers if lane.ledger.backlog.steps]
        return SpoolReport(
            self.pending_bytes,
            sum(len(lane.ledger.backlog.steps) for lane in busy),
            "; ".join(dict.fromkeys(filter(None, map(self._why_waiting, busy)))) or None,
            self._lanes.shelf.items(),
        )

    async def fsync(self) -> None:
        """Make all that was done so far outlast a power cut."""
        await self._lanes.sync_journals()

    async def sync(self) -> None:
        """Delivery goes on, whatever this raises."""
        lanes, failures = self._lanes, self._lanes.shelf.failures
        goals = {lane: lane.ledger.journal.serial for lane in lanes.couriers}
        await lanes.sync_journals()
        for lane in sorted(goals, key=lambda lane: lanes.successor(lane) is not lane):
            courier = lanes.couriers[lane]
            courier.hurry_until = max(courier.hurry_until, goals[lane])
            lane.notify()
            while (steps := lane.ledger.backlog.steps) and steps[0].serial <= goals[lane]:
                pinned = await lane.tether.reach()
                if not lane.tether.usable:
                    with contextlib.suppress(VolumeGone), lane.tether.using(pinned):
                        await pinned.store.stat(())
                obstacle = courier.obstacle
                if obstacle and (isinstance(obstacle, SpoolError) or obstacle.errno in FULL):
                    raise OSError(obstacle.errno, obstacle.strerror)
                await lane.changed(trio.current_time() + PATIENCE)
        await lanes.sync_journals()
        if lanes.shelf.failures != failures:
            raise OSError(errno.EIO, f"changes were set aside in {lanes.shelf.folder}")

    @property
    def longest_name(self) -> int:
        return self._plain.longest_name

    def key(self, path: Path) -> Path:
        return self._plain.key(path)

    async def space(self) -> Space:
        return await self._plain.space()

    async def stat(self, path: Path) -> Stat:
        if not path:
            return await self._plain.stat(path)
        lane, inner = await self._locate(path)
        stat = _existing(await lane.look_up(inner), path)
        return stat if inner else replace(stat, name=path[0])

    async def open(self, path: Path, flags: int, new: Metadata | None = None) -> File:
        lane, inner = await self._locate(path)
        changes = flags & os.O_ACCMODE != os.O_RDONLY or bool(flags & os.O_TRUNC)
        await lane.look_up(inner, fresh=not flags & os.O_APPEND, exact=not changes)
        if flags & os.O_CREAT and lane.view(inner).stat is None:
            await self._prepare_name(lane, inner)
        stat = lane.view(inner).stat
        if stat is None and not flags & os.O_CREAT:
            raise os_error(errno.ENOENT, path)
        if stat and flags & os.O_CREAT and flags & os.O_EXCL:
            raise os_error(errno.EEXIST, path)
        if stat and stat.is_dir:
            raise os_error(errno.EISDIR, path)
        if stat and stat.read_only and changes:
            raise os_error(errno.EACCES, path)
        handle = Handle(self._lanes, lane, inner, flags)
        try:
            if flags & os.O_TRUNC or (stat is None and flags & os.O_EXCL):
                handle.empty(None if stat else new)
            elif stat is None:
                handle.create(new)
        except OSError:
            await handle.release()
            raise
        return handle

    async def mkdir(self, path: Path, new: Metadata | None = None) -> Stat:
        lane, inner = await self._locate(path)
        await lane.look_up(inner)
        await self._prepare_name(lane, inner)
        view = lane.view(inner)
        if view.stat:
            raise os_error(errno.EEXIST, path)
        # The server may have a folder of that name that we know nothing of.
        sure = view.origin is None or lane.ledger.known.covers(view.origin)
        self._submit(lane, Step(Kind.MKDIR, inner, fresh=sure, metadata=new))
        return _existing(lane.view(inner), path)

    async def rmdir(self, path: Path) -> None:
        lane, inner = await self._locate(path)
        if not inner:
            raise os_error(errno.EBUSY, path)
        if not _existing(await lane.look_up(inner), path).is_dir:
            raise os_error(errno.ENOTDIR, path)
        await self._require_empty(lane, inner)
        view = lane.view(inner)
        _existing(view, path)
        self._submit(lane, Step(Kind.REMOVE, inner, seen=view.seen, file=view.file))

    async def unlink(self, path: Path) -> None:
        lane, inner = await self._locate(path)
        await lane.look_up(inner, fresh=True)
        await self._hold_for_readers(lane, inner)
        view = lane.view(inner)
        if _existing(view, path).is_dir:
            raise os_error(errno.EISDIR, path)
        self._take_name(lane, inner, Step(Kind.REMOVE, inner, seen=view.seen, file=view.file))

    async def rename(self, source: Path, target: Path, *, replace: bool = True) -> None:
        lane, old = await self._locate(source)
        _existing(await lane.look_up(old[:-1]), source)
        other, new = await self._locate(target)
        if not old or not new:
            raise os_error(errno.EBUSY, source)
        if lane is not other:
            raise os_error(errno.EXDEV, source)
        await self._prepare_name(lane, new)
        moves_folder = _existing(await lane.look_up(old), source).is_dir
        occupant = (await lane.look_up(new, fresh=True)).stat
        same = lane.key(old) == lane.key(new)
        if same and old[-1] == new[-1] and replace:
            return
        if occupant and not replace and (not same or old[-1] == new[-1]):
            raise os_error(errno.EEXIST, target)
        if not same:
            if is_within(lane.key(new), lane.key(old)):
                raise os_error(errno.EINVAL, target)
            if is_within(lane.key(old), lane.key(new)):
                raise os_error(errno.ENOTEMPTY, target)
            if occupant and occupant.is_dir != moves_folder:
                raise os_error(errno.EISDIR if occupant.is_dir else errno.ENOTDIR, target)
            if occupant and occupant.is_dir:
                await self._require_empty(lane, new)
            await self._hold_for_readers(lane, new)
        view, history = lane.view(old), lane.ledger.backlog.trace(old)
        _existing(view, source)
        step = Step(Kind.RENAME, old, seen=view.seen, file=view.file, target=new)
        step.whole = not moves_folder and any(each.fresh for each in history.steps)
        if same:
            self._submit(lane, step)
        else:
            step.replaced, step.replaced_file = lane.view(new).seen, lane.view(new).file
            self._take_name(lane, new, step)
        for handle in lane.handles:
            handle.follow(old, new)

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        if not path and self._slot is None:
            await self._plain.set_metadata(path, change)
            return
        lane, inner = await self._locate(path)
        view = await lane.look_up(inner)
        _existing(view, path)
        step = Step(Kind.METADATA, inner, seen=view.seen, file=view.file, metadata=change)
        self._submit(lane, step)

    async def _locate(self, path: Path) -> tuple[Lane, Path]:
        await trio.lowlevel.checkpoint()
        slot = self._slot
        if slot is None:
            if not path:
                raise os_error(errno.EISDIR, path)
            known = {name.casefold(): name for name in self._lanes.current}
            slot = known.get(path[0].casefold()) or (await self._plain.stat(path[:1])).name
            if slot not in self._lanes.current:
                await self._lanes.look(slot)
            path = path[1:]
        lane = self._lanes.lane(slot)
        if lane.tether.pinned is None and trio.current_time() < self._first_sight:
            with trio.move_on_at(self._first_sight), contextlib.suppress(OSError):
                await self._lanes.look(slot)
        lane = self._lanes.lane(slot)
        for depth in range(1, len(path)):
            if (above := lane.view(path[:depth]).stat) and not above.is_dir:
                raise os_error(errno.ENOTDIR, path)
        return lane, path

    async def _prepare_name(self, lane: Lane, path: Path) -> None:
        """Refuse now what is sure to be refused later."""
        if path and not _existing(await lane.look_up(path[:-1]), path).is_dir:
            raise os_error(errno.ENOTDIR, path)
        if lane.tether.pinned:
            Names(lane.tether.pinned.store).place(path).require_holdable()
        elif path and len(path[-1]) > _LONGEST_NAME:
            raise os_error(errno.ENAMETOOLONG, path)

    async def _require_empty(self, lane: Lane, path: Path) -> None:
        """As far as is known. The server has the last word, and deletes nothing inside."""
        entries = lane.remembered_listing(path)
        if lane.tether.usable:
            with trio.move_on_after(PATIENCE), contextlib.suppress(OSError):
                entries = await lane.entries(path)
        if entries or lane.remembered_listing(path):
            raise os_error(errno.ENOTEMPTY, path)

    async def _hold_for_readers(self, lane: Lane, path: Path) -> None:
        async def hold() -> None:
            for handle in _holders(lane, path):
                if handle.readable:
                    await handle.hold_base()

        if lane.tether.usable and lane.view(path).base and _holders(lane, path):
            with contextlib.suppress(OSError):
                await lane.tether.while_online(hold)

    def _take_name(self, lane: Lane, path: Path, step: Step) -> None:
        """Queue a step that takes `path` from whoever has it open."""
        holders = _holders(lane, path)
        orphan = Orphan(lane, lane.view(path), holders) if holders else None
        self._submit(lane, step)
        for handle in holders:
            handle.path, handle.orphan = None, orphan

    def _submit(self, lane: Lane, step: Step) -> None:
        self._lanes.require_room(0, frees_space=step.kind is Kind.REMOVE)
        step.time_ns = time.time_ns()
        lane.submit(step)

    def _why_waiting(self, lane: Lane) -> str | None:
        if self._lanes.successor(lane) is not lane and not lane.tether.usable:
            return f"some is for another volume or terminal ({lane.ledger.progress.identity})"
        if not lane.tether.usable:
            return "the server or its volume is away"
        obstacle = self._lanes.couriers[lane].obstacle
        return obstacle.strerror if obstacle else None

    async def list(self, path: Path) -> list[Stat]:
        if not path and self._slot is None:
            return await self._plain.list(path)
        lane, inner = await self._locate(path)
        stat = lane.view(inner).stat
        if stat and not stat.is_dir:
            raise os_error(errno.ENOTDIR, path)
        if stat is None and lane.view(inner).origin is None:
            raise os_error(errno.ENOENT, path)
        try:
            return await lane.entries(inner)
        except (VolumeGone, ConnectionError):
            if lane.tether.pinned is not None:
                raise
        # A path means whichever volume is there now.
        return await (await self._lanes.look(lane.ledger.progress.slot)).entries(inner)


def _existing(view: View, path: Path) -> Stat:
    if view.stat is None:
        raise os_error(errno.ENOENT, path)
    return view.stat


def _holders(lane: Lane, path: Path) -> list[Handle]:
    return [h for h in lane.handles if h.path and lane.key(h.path) == lane.key(path)]
