"""Which of a file's changes share one open on the store, and when they are committed."""

import itertools
import math
from collections.abc import Iterator
from contextlib import suppress

import trio

from canfs.store import WritesLost
from canfs.vfs.calls import AWAY
from canfs.vfs.deliver import appends, expectations
from canfs.vfs.deliver.outcome import Outcome
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.mirror.content import SMALLEST_FILE
from canfs.vfs.mirror.records import Sample
from canfs.vfs.pending.changes import CONTENT, Change, Kind

CHECKPOINT_AFTER = 3.5
CHECKPOINT_BY = 4.5
"""No write is started that would hold a checkpoint up beyond this age."""
CHECKPOINT_BYTES = 2**20
SHORTEST_INTERVAL = 1.5
"""Seconds of sending between checkpoints. More of them would only make a late backlog later."""
_LOOK_AHEAD = 2000


class Batch:
    """Takes a node's changes as they come, until a checkpoint is due.

    A TRUNCATE may be held back while the writes that follow it go over the old bytes, so that only
    those that differ are sent. What is left to cut is cut last.
    """

    def __init__(self, file: Writer, temporaries: Temporaries) -> None:
        self._file, self._node, self._queue = file, file.node, file.queue
        self._temporaries = temporaries
        self._outcome = Outcome(file)
        self._done = self._outcome.done
        self._last = file.node.changes[0].serial - 1
        """The serial of the latest change taken."""
        self._held_back: Change | None = None
        self._reached = 0
        """How far the new content reaches while a TRUNCATE is held back."""
        self._commit_at = self._outcome.began + CHECKPOINT_AFTER

    async def run(self) -> None:
        file = self._file
        try:
            await expectations.check(file)
            with file.mirror.changing(file.place):
                await self._take_all()
                await file.commit()
                self._outcome.token = await file.known.seal()
        except BaseException as error:
            if begun := file.node.begun_changes():
                file.mirror.doubt(file.place, only_grew=all(change.appends for change in begun))
            if isinstance(error, OSError) and not isinstance(error, (*AWAY, WritesLost)):
                with suppress(OSError):
                    await file.commit()
                    await expectations.note_refusal(file)
            raise
        following = next(self._upcoming(), None)
        await self._outcome.record(more_follows=bool(following and following.kind is Kind.WRITE))

    # What comes next

    def _upcoming(self) -> Iterator[Change]:
        """A spool's batch may pass another file's writes. Any other change of another ends it."""
        node, queue = self._node, self._queue
        changes = queue.overlay.changes.values() if queue.durable else node.changes
        later = itertools.dropwhile(lambda change: change.serial <= self._last, changes)
        near = itertools.islice(later, _LOOK_AHEAD)
        return (change for change in near if change.node is node or change.kind is not Kind.WRITE)

    def _joins(self, change: Change) -> bool:
        is_content = change.node is self._node and change.kind in CONTENT
        if not (is_content and self._queue.is_intact(change)):
            return False
        if self._held_back:
            continues = change.kind is Kind.WRITE and change.offset == self._reached
            return continues and not change.obsolete
        if not self._done or self._done[-1].kind in (Kind.CREATE, Kind.OPEN):
            return True
        # A repeat compares the bytes that we added with the file, so nothing may overwrite them.
        has_grown = self._file.end != self._node.stored_size
        if has_grown and change.offset is not None and change.offset < self._file.end:
            return False
        return change.appends == self._done[-1].appends and change.kind is not Kind.TRUNCATE

    async def _next(self, latest: Change | None) -> Change | None:
        """The change to take after `latest`, once it is due. None when it is time to commit."""
        queue = self._queue
        while True:
            change = next(self._upcoming(), None)
            if change and not self._joins(change):
                return None
            if latest is None:
                return change
            is_awaited = queue.is_wanted(latest) and not (change and queue.is_wanted(change))
            if is_awaited or trio.current_time() >= self._commit_at:
                return None
            due = queue.due(change) if change else math.inf
            if due <= trio.current_time():
                return change
            if queue.durable:
                return None
            await queue.changed.wait(min(due, self._commit_at))

    def _message(self, first: Change) -> list[Change]:
        """`first` and, as far as they fit one message, the writes that continue it."""
        group, room = [first], self._file.store.chunk_size - first.length
        for change in self._upcoming():
            fits = change.node is self._node and change.length <= room and change.begun is None
            if not (fits and change.continues(group[-1]) and self._queue.is_intact(change)):
                break
            group.append(change)
            room -= change.length
        return group

    def _schedule_checkpoint(self, next_write: float) -> None:
        writes = [change for change in self._done if change.kind is Kind.WRITE]
        due = writes[0].taken_at + min(CHECKPOINT_AFTER, CHECKPOINT_BY - next_write)
        if self._queue.durable:
            due = math.inf  # the journal has it safe
        if next(self._upcoming(), None):
            due = max(due, self._outcome.began + SHORTEST_INTERVAL)
        if sum(change.length for change in writes) >= CHECKPOINT_BYTES:
            due = -math.inf
        self._commit_at = min(self._commit_at, due)

    # Taking changes

    async def _take_all(self) -> None:
        file = self._file
        self._queue.fit(file.store.chunk_size)
        while change := await self._next(self._done[-1] if self._done else self._held_back):
            self._last = change.serial
            if change.obsolete:
                self._done.append(change)
            elif change.kind is Kind.CREATE:
                await self._create(change)
            elif change.kind is Kind.OPEN:
                await file.open(patient=change.patient, any_size=True)
                self._accept(change)
            elif change.kind is Kind.TRUNCATE:
                await self._truncate(change)
            else:
                await self._write(change)
        if self._held_back and self._reached >= file.end:
            self._done.insert(self._outcome.created, self._held_back)

    def _accept(self, *changes: Change) -> None:
        self._done += changes
        for change in changes:
            change.accepted = True
        self._queue.changed.notify()

    async def _begin(self, change: Change, begun: int) -> bool:
        """False if a later change has just made this one pointless."""
        if change.pending:
            await self._queue.begin([(change, begun, change.landed)])
        return change.pending

    async def _create(self, change: Change) -> None:
        resumed = change.begun is not None
        if await self._begin(change, 0):
            await self._file.open(create=True, patient=change.accepted)
            await expectations.check_created(self._file, change, resumed=resumed)
            self._outcome.created = True
            self._file.known.forget()
            self._accept(change)

    async def _truncate(self, change: Change) -> None:
        if await self._may_hold_back(change):
            self._held_back, self._reached = change, change.offset or 0
            return
        is_new = self._file.is_open and not self._file.end and change.begun is None
        if await self._begin(change, change.begun or 0):
            await self._file.resize(change, self._temporaries, is_new=is_new)
            self._accept(change)

    async def _may_hold_back(self, change: Change) -> bool:
        """Whether the writes that follow a TRUNCATE should go over the old bytes."""
        if change.offset:  # it was held back in the batch before, if it is begun
            return bool(change.begun) and await self._first_write_after(change) is not None
        file, node, queue = self._file, self._node, self._queue
        basis = file.mirror.locate((change.basis,), file.place.parent) if change.basis else None
        is_untouched = change.begun is None and not (basis and file.end)
        # A spool has to know the final size, since it cannot send again what it has let go.
        is_growing = queue.durable and node.open.writers
        if is_growing or not (is_untouched and file.known.is_worthwhile_for(basis)):
            return False
        if (first := await self._first_write_after(change)) is None:
            return False
        old_size = like.size if basis and (like := file.mirror.entry(basis.key)) else file.end
        is_whole = queue.durable or not node.open.writers or queue.is_wanted(node.changes[-1])
        if is_whole and node.size < old_size and not file.store.traits.truncates:
            return False
        is_alike = await file.known.resembles(basis, queue.data(first))
        if not (is_alike and await self._begin(change, old_size)):
            return False
        return basis is None or await file.start_as_copy(basis, old_size)

    async def _first_write_after(self, truncation: Change) -> Change | None:
        """The caller of open(2) is let go first, or it would never write."""
        await self._file.open(patient=truncation.accepted)
        truncation.accepted = True
        self._queue.changed.notify()
        self._held_back, self._reached = truncation, truncation.offset or 0
        first = await self._next(truncation)
        self._held_back = None
        return first

    async def _write(self, first: Change) -> None:
        file, began = self._file, trio.current_time()
        if first.appends or not file.is_open:
            await file.open(create=first.appends)
        if first.appends and first.begun is not None:
            await appends.resume(file, first)
            self._accept(first)
        elif first.pending:
            group = self._message(first)
            if first.offset is None:
                offset, data = await appends.send(file, group)
            else:
                offset = first.offset
                data = b"".join(map(self._queue.data, group))
                await self._queue.begin([(change, 0, 0) for change in group])
                await file.overwrite(offset, data)
            self._last, self._reached = group[-1].serial, offset + len(data)
            self._outcome.last_written = Sample(offset, data).tail(SMALLEST_FILE) if data else None
            self._accept(*group)
            self._schedule_checkpoint(trio.current_time() - began)
