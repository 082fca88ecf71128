"""Deliver a lane's steps in order: try again, wait for room, or set a step aside."""

import contextlib
import errno
import itertools
import logging
import math
import os
from collections.abc import Sequence
from dataclasses import replace

import trio

from canfs import disk
from canfs.store import Unreachable, VolumeGone
from canfs.vfs.spool.aside import Shelf
from canfs.vfs.spool.delivery import Attempt, opened, probe
from canfs.vfs.spool.errors import Conflict, SpoolError, on_local_disk
from canfs.vfs.spool.known import Fact
from canfs.vfs.spool.lane import Lane
from canfs.vfs.spool.steps import STEP_SIZE, Kind, Step
from canfs.vfs.spool.tether import Pinned

logger = logging.getLogger(__name__)

FULL = {errno.ENOSPC, errno.EDQUOT}
_FOR_GOOD = {
    errno.EEXIST,
    errno.EFBIG,
    errno.EINVAL,
    errno.EISDIR,
    errno.ENAMETOOLONG,
    errno.ENOTDIR,
    errno.ENOTEMPTY,
    errno.EPERM,
    errno.EROFS,
}
DENIED_PATIENCE = 30.0
"""Access is also denied while another client has the file open."""
FAULT_PATIENCE = 600.0
_RETRY = 1.0
_LONGEST_RETRY = 10.0
_FULL_RETRY = 60.0
_GIVE_WAY = 0.1
_GIVE_WAY_AT_MOST = 2.0


class Courier:
    def __init__(self, lane: Lane, shelf: Shelf) -> None:
        self.obstacle: OSError | None = None
        """Why the last attempt failed."""
        self.hurry_until = 0
        """Steps up to this serial do not wait for more data."""
        self._lane = lane
        self._ledger = lane.ledger
        self._shelf = shelf
        self._refused_for = 0.0
        self._denied_until = -math.inf

    async def run(self) -> None:
        while True:
            step = await self._next()
            pinned = await self._lane.tether.wait()
            self._lane.seal(step)
            try:
                with self._lane.tether.using(pinned):
                    await self._settle(pinned, step)
            except OSError as error:
                self._hold_up(error)
                await trio.sleep(_RETRY)

    async def _next(self) -> Step:
        lane = self._lane
        while not self._ledger.backlog.steps:
            await lane.changed()
        step = self._ledger.backlog.steps[0]
        while lane.is_growing(step) and step.serial > self.hurry_until:
            if trio.current_time() >= step.due:
                break
            await lane.changed(step.due)
        # Lookups come in runs, and each would wait behind a second of our data.
        with trio.move_on_after(_GIVE_WAY_AT_MOST):
            while trio.current_time() < lane.last_asked + _GIVE_WAY:
                await trio.sleep_until(lane.last_asked + _GIVE_WAY)
        await trio.lowlevel.checkpoint()
        return step

    async def _settle(self, pinned: Pinned, step: Step) -> None:
        data = self._ledger.data(step)
        if not self._ledger.progress.verdict:
            began = trio.current_time()
            try:
                self._finish(step, await self._deliver(pinned, step, data))
                self._denied_until = -math.inf
                return
            except Conflict as conflict:
                reason = str(conflict)
            except (Unreachable, VolumeGone, SpoolError):
                raise
            except OSError as error:
                if await self._bear_with(pinned, step, error, trio.current_time() - began):
                    return
                reason = f"the server refused it: {error.strerror}"
            self._condemn(step, reason)
        await self._set_aside(pinned, step, data)

    async def _deliver(self, pinned: Pinned, step: Step, data: bytes) -> list[Fact]:
        diverted = self._ledger.progress.diverted
        if str(step.file) in diverted:
            raise Conflict("an earlier change to it was set aside")
        if str(step.replaced_file) in diverted:
            raise Conflict("a change to the file that it would replace was set aside")
        if len(data) != step.length:
            raise Conflict("the spool's journal is damaged, so a part of this is missing")
        base = self._ledger.progress.base
        attempt = Attempt(pinned.plain, step, data, base, self._begin, self._lane.remember)
        await attempt.run()
        return attempt.facts

    async def _begin(self, base: int) -> None:
        if self._ledger.progress.base != base:
            self._ledger.mark(replace(self._ledger.progress, base=base))
            self._lane.reconsider()
            await self._ledger.journal.sync()
        elif not self._ledger.journal.holds_progress:
            await self._ledger.journal.sync()

    def _finish(self, step: Step, facts: Sequence[Fact] = (), item: int | None = None) -> None:
        progress, files = self._ledger.progress, self._ledger.backlog.files
        diverted = progress.diverted | ({} if item is None else {str(step.file): item})
        held = {handle.file for handle in self._lane.handles}
        diverted = {
            file: item
            for file, item in diverted.items()
            if int(file) in held or files[int(file)] > (int(file) == step.file)
        }
        self._ledger.mark(replace(progress, diverted=diverted), facts, finish=True)
        if self.obstacle and not isinstance(self.obstacle, Unreachable | VolumeGone):
            logger.info("the spool is being delivered again")
        self.obstacle, self._refused_for = None, 0.0
        self._lane.finished(step)

    def _hold_up(self, error: OSError) -> None:
        away = isinstance(error, Unreachable | VolumeGone)
        if not away and (self.obstacle is None or self.obstacle.errno != error.errno):
            logger.warning("the spool is held up: %s", error.strerror)
        self.obstacle = error
        self._lane.notify()

    async def _bear_with(self, pinned: Pinned, step: Step, error: OSError, took: float) -> bool:
        """Wait until another attempt is due. False if the refusal is for good."""
        if error.errno in FULL:
            self._hold_up(OSError(error.errno, "the volume is full; delete files from it"))
            await self._wait_for_room(pinned)
            return True
        denied = error.errno == errno.EACCES
        protected = denied and (found := self._ledger.known.get(step.path)) and found.read_only
        # A hundred files for one forbidden folder do not each get the benefit of the doubt.
        again = denied and trio.current_time() < self._denied_until
        self._refused_for += took
        patience = DENIED_PATIENCE if denied else FAULT_PATIENCE
        if error.errno in _FOR_GOOD or protected:
            return False
        if again or self._refused_for >= patience:
            self._denied_until = trio.current_time() + DENIED_PATIENCE
            return False
        self._hold_up(error)
        pause = min(max(_RETRY, self._refused_for), _LONGEST_RETRY)
        self._refused_for += pause
        await trio.sleep(pause)
        return True

    async def _wait_for_room(self, pinned: Pinned) -> None:
        """Deletes that wait behind the step may be just what it needs."""
        tried: set[int] = set()
        before = (await pinned.store.space()).free
        with trio.move_on_after(_FULL_RETRY) as scope:
            while True:
                await trio.sleep(2 * _RETRY)
                deadline, scope.deadline = scope.deadline, math.inf
                for step in self._independent_deletes():
                    if step.serial not in tried:
                        tried.add(step.serial)
                        await self._delete_early(pinned, step)
                if (await pinned.store.space()).free > before:
                    self.obstacle = None
                    return
                scope.deadline = deadline

    def _independent_deletes(self) -> list[Step]:
        backlog = self._ledger.backlog
        return [
            step
            for step in itertools.islice(backlog.steps, 1, None)
            if step.kind is Kind.REMOVE and not step.is_dir
            for history in [backlog.trace(step.path, before=step.serial)]
            if not history.steps and history.origin == step.path
            if str(step.file) not in self._ledger.progress.diverted
        ]

    async def _delete_early(self, pinned: Pinned, step: Step) -> None:
        """The step keeps its place, and will find nothing left to do."""

        async def begin(base: int) -> None:
            await self._ledger.journal.sync()

        with contextlib.suppress(Conflict, PermissionError):
            await Attempt(pinned.plain, step, b"", None, begin, self._lane.remember).run()

    def _condemn(self, step: Step, reason: str) -> None:
        progress, shelf = self._ledger.progress, self._shelf
        item = progress.diverted.get(str(step.file))
        if step.appends:
            item = item or shelf.appends_to(progress.identity or "", step.path)
        elif item and shelf.holds_appends(item):
            item = None
        item = item or shelf.new_item(max(progress.diverted.values(), default=0))
        offset = shelf.length(item) if step.offset is None else step.offset
        self._ledger.mark(replace(progress, verdict=(item, offset, reason)))

    async def _set_aside(self, pinned: Pinned, step: Step, data: bytes) -> None:
        progress = self._ledger.progress
        assert progress.verdict
        item, offset, reason = progress.verdict
        await self._ledger.journal.sync()

        async def put(data: bytes | None, offset: int = 0, size: int | None = None) -> None:
            volume = progress.identity if step.appends else None
            with on_local_disk(self._shelf.folder):
                await disk.run_blocking(
                    self._shelf.put, item, step.paths[-1], reason, data, offset, size, volume
                )

        if step.kind is Kind.WRITE:
            await put(data, offset, 0 if step.fresh else None)
        elif step.kind is Kind.TRUNCATE and self._shelf.length(item):
            await put(b"", size=min(offset, self._shelf.length(item)))
        elif step.whole and str(step.file) not in progress.diverted:
            # A finished copy under its temporary name, say. It must not stay there.
            try:
                if (found := await probe(pinned.plain, step.path)) and found.size == step.seen_size:
                    async with opened(pinned.plain, step.path, os.O_RDONLY) as file:
                        for at in range(0, found.size or 1, 4 * STEP_SIZE):
                            await put(await file.read(at, 4 * STEP_SIZE), at)
                    await pinned.plain.unlink(step.path)
                    self._lane.remember(step.path, None)
            except (Unreachable, VolumeGone, SpoolError):
                raise
            except OSError as error:
                logger.warning("%r stays on the server: %s", "/".join(step.path), error.strerror)
        await put(None)
        self._shelf.failures += 1
        self._finish(step, item=None if step.kind is Kind.METADATA else item)
