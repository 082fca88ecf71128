"""The queue of a plain mount. It lives in memory, so a caller waits for the store's answer."""

import math
import pathlib
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

import trio

from canfs.store import Entry
from canfs.tasks import Signal
from canfs.vfs.pending.changes import Change, Kind, Node
from canfs.vfs.pending.overlay import Overlay

WHOLE_WRITE = 4096
"""A write up to this size is taken whole or not at all."""

_CHANGE_COST = 64  # the frames around a message, counted as bytes

Mark = tuple[Change, int | None, int]
"""A change, and its new `begun` and `landed`."""


class Queue:
    durable = False
    """Whether changes outlast this process, so that nobody waits to hear how they went."""
    linger = 1.0
    """Seconds for which data waits for more to share its message."""
    folder: pathlib.Path | None = None

    def __init__(self) -> None:
        self.overlay = Overlay()
        self.changed = Signal()
        self.serial = 0
        """Of the latest change."""
        self.message_size = WHOLE_WRITE
        self._paused: list[Node] = []
        self._wanted: dict[Node | None, int] = {}

    # For programs

    def submit(self, change: Change) -> Change:
        change.time_ns = change.time_ns or time.time_ns()
        change.taken_at = trio.current_time()
        self.serial = change.serial = self._record(change)
        self.overlay.add(change)
        self.changed.notify()
        return change

    async def confirm(self, change: Change) -> None:
        """Wait until the store has taken a change, or raise why it has not."""
        awaits_data = change.kind in (Kind.CREATE, Kind.OPEN, Kind.TRUNCATE) and not change.offset
        if change.pending and not awaits_data:
            self.hurry(change.node)
        await self.changed.until(
            lambda: (change.accepted and not change.offset) or not change.pending
        )
        if change.error:
            raise change.error.with_traceback(None)

    async def require_room(self, size: int, *, frees_space: bool = False) -> None:
        """Raise ENOSPC unless the queue can ever take that much data."""

    async def room(self, node: Node, wanted: int) -> int:
        """Wait until some of `wanted` bytes may be written, and return how many."""

        def free() -> int:
            unsent = [change.length for change in node.changes if change.begun is None]
            taken = sum(unsent) + _CHANGE_COST * max(0, len(unsent) - 2)
            return max(2 * self.message_size, WHOLE_WRITE) - taken

        await self.changed.until(lambda: free() > 0 and not node.fate)
        return wanted if wanted <= WHOLE_WRITE else min(wanted, free())

    def write(self, node: Node, offset: int | None, data: bytes) -> None:
        """With no `offset`, at the true end."""
        done, limit = 0, self.message_size
        while done < len(data):
            at = None if offset is None else offset + done
            # A checkpoint lets other writers in, so it should not fall within an appended record.
            least = len(data) if at is None and len(data) <= limit else 1
            last = node.changes[-1] if node.changes else None
            if not (last and self._continues(last, at) and last.length + least <= limit):
                last = self.submit(Change(Kind.WRITE, node, offset=at))
            part, now = data[done : done + limit - last.length], time.time_ns()
            self._keep(last, part, now)
            self.overlay.grow(last, len(part), now)
            done += len(part)
        self.changed.notify()

    def take_back(self, node: Node, count: int) -> None:
        """Drop the last `count` bytes written, as far as they are not on their way."""
        while count and node.changes and (last := node.changes[-1]).data and last.begun is None:
            cut = min(count, len(last.data[-1]))
            last.data[-1:] = filter(None, [last.data[-1][:-cut]])
            self.overlay.take_back(last, cut)
            count -= cut
        self.changed.notify()

    async def flush(self, node: Node) -> None:
        """Wait until what was done to a node so far is as safe as close(2) promises, or lost."""
        await self.drain(node)

    async def fsync(self) -> None:
        """Make what is safe outlast a power cut here."""

    def hurry(self, node: Node | None = None) -> int:
        """Have a node's changes so far, or everybody's, delivered without waiting for more."""
        self._wanted = {n: serial for n, serial in self._wanted.items() if not n or n.changes}
        self._wanted[node] = self.serial
        self.changed.notify()
        return self.serial

    async def drain(self, node: Node | None = None) -> None:
        serial = self.hurry(node)
        await self.changed.until(lambda: not self.holds(serial, node))

    def holds(self, serial: int, node: Node | None = None) -> bool:
        """Whether a change up to that serial is still pending."""
        first = next(iter(node.changes if node else self.overlay.changes.values()), None)
        return first is not None and first.serial <= serial

    # For delivery

    def fit(self, message_size: int) -> None:
        """Cut data from here on to what the store now takes at once."""
        self.message_size = message_size

    @contextmanager
    def pausing(self, nodes: Collection[Node]) -> Iterator[None]:
        """Inside, a spool takes no data for these, so that their changes stay as they are."""
        self._paused += nodes
        try:
            yield
        finally:
            for node in nodes:
                self._paused.remove(node)
            self.changed.notify()

    def is_wanted(self, change: Change) -> bool:
        return change.serial <= max(self._wanted.get(each, 0) for each in (None, change.node))

    def due(self, change: Change) -> float:
        """When a change stops waiting for more data."""
        growing = change.kind is Kind.WRITE and change is change.node.changes[-1]
        if growing and change.length < self.message_size and not self.is_wanted(change):
            return change.taken_at + self.linger
        return -math.inf

    def records(self, change: Change) -> list[bytes]:
        """A change's data, as the calls brought it. Short if the local disk has lost some."""
        return change.data or []

    def data(self, change: Change) -> bytes:
        return b"".join(self.records(change))

    def is_intact(self, change: Change) -> bool:
        return change.kind is not Kind.WRITE or sum(map(len, self.records(change))) == change.length

    async def begin(self, marks: Sequence[Mark]) -> None:
        """Call before the store is touched. These changes then stay as they are."""
        for mark in marks:
            self.overlay.begin(*mark)
        self.changed.notify()

    def finish(self, changes: Sequence[Change], entry: Entry | None) -> None:
        self.overlay.finish(changes, entry)
        self.changed.notify()

    def rebase(self, node: Node, entry: Entry | None) -> None:
        """The node's pending changes now build on this version of the store's file."""
        self.overlay.set_version(node, entry)
        node.open.edits += 1

    def drop(self, changes: Sequence[Change]) -> None:
        self.overlay.drop(changes)
        self.changed.notify()

    def _record(self, change: Change) -> int:
        """Returns its serial."""
        return self.serial + 1

    def _keep(self, change: Change, data: bytes, time_ns: int) -> None:
        change.data = change.data or []
        change.data.append(data)

    def _continues(self, last: Change, offset: int | None) -> bool:
        return last.kind is Kind.WRITE and last.begun is None and last.end == offset
