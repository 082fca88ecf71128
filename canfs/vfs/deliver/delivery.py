"""In what order one medium's changes are delivered, and what a failure means.

From memory, each file goes at its own pace, and a failure is its writer's to hear. From a spool,
changes go one after the other, and a failure is waited out or set aside.
"""

import errno
import logging
import math
from contextlib import suppress

import trio

from canfs.store import Interrupted, Unreachable, WritesLost
from canfs.vfs.calls import AWAY, despite_breaks
from canfs.vfs.deliver.batch import Batch
from canfs.vfs.deliver.naming import Naming
from canfs.vfs.deliver.setting_aside import set_aside
from canfs.vfs.deliver.shortage import Shortage
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.errors import Conflict, DataMissing, SpoolError
from canfs.vfs.medium import Medium
from canfs.vfs.names import shown
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.changes import CONTENT, Change, Kind, Node

log = logging.getLogger(__name__)

FULL = (errno.ENOSPC, errno.EDQUOT)
DENIED_PATIENCE = 30.0
"""Access is also denied while another client has the file open."""
FAULT_PATIENCE = 600.0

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
_RETRY = 1.0
_LONGEST_RETRY = 10.0
_SAVE_WITHIN = 5.0


class Delivery:
    def __init__(self, medium: Medium) -> None:
        self.temporaries = Temporaries(medium)
        self.shortage = Shortage(medium, self._attempt)
        self.obstacle: OSError | None = None
        """Why a spool's last attempt failed."""
        self.unheard: OSError | None = None
        """A loss of data that no caller has been told of."""
        self._medium = medium
        self._queue = medium.queue
        self._busy: set[Node] = set()
        self._refused_for = 0.0
        self._denied_until = -math.inf

    async def run(self, shelf: Shelf | None) -> None:
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._keep_tidy)
                await (self._in_order(shelf) if shelf else self._side_by_side(nursery))
        finally:
            self.temporaries.close()

    async def tidy_up(self) -> None:
        """Fetch the last stamps and remove our temporary files, if the medium is there."""
        if self._medium.is_usable:
            with suppress(OSError):
                await self._medium.mirror.settle()
                await self.temporaries.sweep()

    async def _keep_tidy(self) -> None:
        medium, store = self._medium, None
        while True:
            if medium.mirror.is_attached and medium.mirror.store is not store:
                (store := medium.mirror.store).on_leaving(self._save)
            if medium.is_usable and medium.mirror.temporaries:
                with suppress(*AWAY):
                    await self.temporaries.sweep()
            await trio.sleep(_RETRY)

    async def _save(self) -> None:
        """The medium is about to be taken out."""
        if self._medium.mirror.is_attached:
            with trio.move_on_after(_SAVE_WITHIN if self._queue.durable else math.inf):
                await self._queue.drain()
            await self.tidy_up()

    async def _attempt(self, change: Change) -> None:
        """Deliver a change, and perhaps some that follow it, riding out restarts of the server."""
        medium, node = self._medium, change.node

        async def attempt() -> None:
            store = await medium.reach()
            if any(medium.mirror.temporaries.values()):
                await self.temporaries.sweep()  # or it could put back a file that goes meanwhile
            if change.pending and change.kind not in CONTENT:
                await Naming(medium, self.temporaries, store, change).run()
            elif change.pending:
                if not self._queue.is_intact(change):
                    raise DataMissing
                async with node.lock:
                    if change.pending:
                        await Batch(Writer(medium, store, node), self.temporaries).run()

        await despite_breaks(attempt, (Interrupted, WritesLost))

    # From memory

    async def _side_by_side(self, nursery: trio.Nursery) -> None:
        while True:
            for change in self._queue.overlay.changes.values():
                if change.node not in self._busy:
                    self._busy.add(change.node)
                    nursery.start_soon(self._serve, change.node)
            await self._queue.changed.wait()

    async def _serve(self, node: Node) -> None:
        while node.changes:
            if (due := self._queue.due(change := node.changes[0])) > trio.current_time():
                await self._queue.changed.wait(due)
                continue
            try:
                await self._attempt(change)
            except OSError as error:
                self._fail(change, error)
        self._busy.remove(node)

    def _fail(self, failed: Change, error: OSError) -> None:
        node, changes = failed.node, [*failed.node.changes]
        is_away = isinstance(error, AWAY)
        if is_away:  # nobody may take it for a cue to try the next stick
            error = Unreachable(error.strerror or "")
        lost = any(
            c.kind is Kind.WRITE or (c.accepted and c.kind is not Kind.OPEN) for c in changes
        )
        # After a move or a delete that may have happened, the name may be another file's.
        in_doubt = (
            is_away and failed.kind in (Kind.RENAME, Kind.REMOVE) and failed.begun is not None
        )
        affected = failed.nodes + self._queue.overlay.stored_in(node)
        for each in affected if in_doubt else [node] * lost:
            each.open.fail(error)
        if lost:
            log.warning("writing %s failed: %s", shown(node.path), error.strerror)
            self.unheard = error
            if is_away and node.open.throwaway and (place := self._medium.place(node.next_path)):
                self.temporaries.discard(place.path)
        for change in changes:
            change.error = error
        for each in failed.nodes:
            if each.fate:
                each.open.orphan = None
            each.open.edits += 1
        self._queue.drop(changes)

    # From a spool

    async def _in_order(self, shelf: Shelf) -> None:
        medium, queue = self._medium, self._queue
        while True:
            change = next(iter(queue.overlay.changes.values()), None)
            due = queue.due(change) if change else math.inf
            if not (change and medium.is_usable) or due > trio.current_time():
                await queue.changed.wait(
                    max(due, trio.current_time() + 0.25 * (not medium.is_usable))
                )
                continue
            try:
                await self._settle(change, shelf)
            except OSError as error:
                self._hold_up(error)
                await trio.sleep(_RETRY)

    async def _settle(self, change: Change, shelf: Shelf) -> None:
        began, node = trio.current_time(), change.node
        try:
            async with self._medium.mirror.delivering:
                await self._attempt(change)
            self._denied_until = -math.inf
        except (*AWAY, SpoolError):
            raise
        except OSError as error:
            if not node.changes:
                return
            change = node.changes[0]
            if change.kind not in CONTENT:
                await self._queue.begin([(change, None, 0)])
            if await self._bear_with(change, error, trio.current_time() - began):
                return
            if change.pending:
                await set_aside(self._medium, shelf, change, error)
        if self.obstacle and not isinstance(self.obstacle, AWAY):
            log.info("the spool is being delivered again")
        self.obstacle, self._refused_for = None, 0.0
        self.shortage.end()

    def _hold_up(self, error: OSError) -> None:
        if not isinstance(error, AWAY) and (
            not self.obstacle or self.obstacle.errno != error.errno
        ):
            log.warning("the spool is held up: %s", error.strerror)
        self.obstacle = error
        self._queue.changed.notify()

    async def _bear_with(self, change: Change, error: OSError, took: float) -> bool:
        """Wait until another attempt is due. False if the refusal is for good."""
        if error.errno in FULL:
            self._hold_up(OSError(error.errno, "the volume is full; delete files from it"))
            await self.shortage.wait(change)
            self.obstacle = None
            return True
        denied, place = error.errno == errno.EACCES, self._medium.place(change.node.next_path)
        found = await self._medium.mirror.find(place) if denied and place else None
        if isinstance(error, Conflict) or error.errno in _FOR_GOOD or (found and found.read_only):
            return False
        # A hundred files for one forbidden folder do not each get the benefit of the doubt.
        again = denied and trio.current_time() < self._denied_until
        self._refused_for += took
        if again or self._refused_for >= (DENIED_PATIENCE if denied else FAULT_PATIENCE):
            self._denied_until = trio.current_time() + DENIED_PATIENCE
            return False
        self._hold_up(error)
        pause = min(max(_RETRY, self._refused_for), _LONGEST_RETRY)
        self._refused_for += pause
        await trio.sleep(pause)
        return True
