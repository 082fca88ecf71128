"""Write-behind for one file: buffering, checkpoints, and replay of what the server lost."""

import enum
import errno
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import ParamSpec, TypeVar

import trio

from canfs.store import Path, Store, Unreachable, WritesLost
from canfs.vfs.clock import Span
from canfs.vfs.pieces import Piece, Queue, count_landed
from canfs.vfs.waiting import Changes

Result = TypeVar("Result")
Parameters = ParamSpec("Parameters")

GATHER = 1.0
"""Seconds for which a small write waits for others to share its message."""
CHECKPOINT_AFTER = 3.5
CHECKPOINT_BY = 4.5
"""No write is started that would hold a checkpoint up beyond this age."""
CHECKPOINT_BYTES = 2**20
SHORTEST_INTERVAL = 1.5
"""Seconds of sending between checkpoints. More of them would only make a late backlog later."""
WHOLE_WRITE = 4096
"""A write up to this size is taken whole or not at all."""

_MAX_REPLAYS = 10
_RIVAL_PATIENCE = 10.0
_RIVAL_ERRORS = {errno.EACCES, errno.EBUSY, errno.EMFILE, errno.ENFILE}


async def insist(
    call: Callable[Parameters, Awaitable[Result]], *args: Parameters.args, **kw: Parameters.kwargs
) -> Result:
    """Call the store about a file with nothing uncommitted, where `WritesLost` is old news."""
    for _ in range(_MAX_REPLAYS):
        try:
            return await call(*args, **kw)
        except WritesLost:
            continue
    return await call(*args, **kw)


class _Start(enum.Enum):
    CREATED = enum.auto()
    EMPTIED = enum.auto()


class Outbox:
    """Bytes are taken, then sent, then safe. `run` moves them along.

    A failure drops all that is not safe and counts in `failures`. The outbox then works again.

    The store tells of a loss only once. So others touch `path` only inside `paused`, and an outbox
    keeps off a path that may be another file's.
    """

    def __init__(
        self,
        store: Store,
        path: Path,
        on_safe: Callable[[Span], None] = lambda span: None,
        on_failure: Callable[[OSError], None] = lambda error: None,
    ) -> None:
        self.path = path
        self.size = 0
        """Of the file, once all is delivered."""
        self.taken = 0
        """A count of changes, to wait for: one for each byte, and for creating or emptying."""
        self.failures = 0
        self.lock = trio.Lock()
        """Held during each call to the store about this file."""
        self.changes = Changes()
        self._store = store
        self._on_safe, self._on_failure = on_safe, on_failure
        self._error = OSError()
        self._queue = Queue()
        self._unsent = 0
        self._start: _Start | None = None
        self._sent: list[Piece] = []
        self._safe = self._wanted_sent = self._wanted_safe = 0
        self._end = 0
        self._close_at = math.inf
        self._opened_at = 0.0
        self._lost = False
        self._has_path = True
        self._replays = 0
        self._pause = trio.Lock()

    @property
    def dirty(self) -> bool:
        return self._safe < self.taken

    @property
    def idle(self) -> bool:
        return not self.dirty and self._close_at == math.inf

    @property
    def pending_bytes(self) -> int:
        return sum(len(piece.data) for piece in (*self._sent, *self._queue))

    def check(self, failures: int) -> None:
        """Raise if data was lost since `self.failures` was `failures`."""
        if self.failures != failures:
            raise self._error.with_traceback(None)

    def report(self, error: OSError) -> None:
        """Fail everyone who has the file open now."""
        self.failures += 1
        self._error = error

    def set_size(self, size: int) -> None:
        """Take the server's word, while nothing is pending."""
        self.size = self._end = size

    def give_up_path(self) -> None:
        """Call while paused. From here on, nothing may be taken and reads are empty."""
        self._has_path = False

    # Taking changes

    async def open(self, *, create: bool = False, patient: bool = False) -> bool:
        """Become the writer, so that a refusal shows now. Returns whether the file is new."""
        async with self.lock:
            if self.dirty:
                return False
            self._close_by(trio.current_time() + CHECKPOINT_AFTER)
            await insist(self._open, create=create, patient=patient)
            if created := create and self._end == 0:
                self._begin(_Start.CREATED)
            return created

    async def empty(self) -> None:
        async with self.paused():
            self._close_by(trio.current_time() + CHECKPOINT_AFTER)
            await insist(self._store.empty, self.path)
            self._learn_end(0)
            self._begin(_Start.EMPTIED)

    async def room(self, wanted: int) -> int:
        """Wait until some of `wanted` bytes may be taken, and return how many."""

        def free() -> int:
            capacity = max(2 * self._store.chunk_size, WHOLE_WRITE)
            return capacity - self._unsent - self._queue.overhead

        await self.changes.until(lambda: free() > 0 and not self._pause.locked())
        return wanted if wanted <= WHOLE_WRITE else min(wanted, free())

    def take(self, offset: int | None, data: bytes) -> None:
        """Queue `data` for `offset`, which is not past `size`, or with None for the true end."""
        start = self.size if offset is None else offset
        self._queue.add(start, data, append=offset is None, chunk_size=self._store.chunk_size)
        self.size = max(self.size, start + len(data))
        self.taken += len(data)
        self._unsent += len(data)
        self.changes.announce()

    def take_back(self, count: int) -> None:
        """Drop the last `count` bytes taken, as far as they are not sent."""
        dropped = self._queue.drop_last(count)
        self.taken -= dropped
        self._unsent -= dropped
        self._project_size()
        if dropped and not self.dirty:
            self._on_safe(Span(self._opened_at, trio.current_time()))
        self.changes.announce()

    # Waiting for them

    async def flush(self) -> None:
        """Wait until what was taken so far is safe, or lost."""
        mark = self._wanted_safe = self._wanted_sent = self.taken
        self.changes.announce()
        await self.changes.until(lambda: self._safe >= min(mark, self.taken))

    def close_soon(self) -> None:
        """Deliver all, and let go of the server's handle."""
        self._wanted_safe = self._wanted_sent = self.taken
        if not self.dirty:
            self._close_by(-math.inf)
        self.changes.announce()

    @asynccontextmanager
    async def paused(self) -> AsyncIterator[None]:
        """Nothing is pending inside this block, and nobody else touches the file."""
        try:
            async with self._pause:
                await self.flush()
                async with self.lock:
                    yield
        finally:
            self.changes.announce()

    async def read(self, offset: int, size: int, *, reopen: bool = False) -> bytes:
        """Read from the server, once it has all that was taken so far."""
        mark = self.taken

        def is_sent() -> bool:
            return not self._lost and self.taken - self._unsent >= min(mark, self.taken)

        for _ in range(_MAX_REPLAYS):
            self._wanted_sent = max(self._wanted_sent, mark)
            self.changes.announce()
            await self.changes.until(is_sent)
            async with self.lock:
                if not self._has_path:
                    return b""
                try:
                    if reopen and not self.dirty:
                        await self._store.commit(self.path)
                    if is_sent():
                        return await self._store.read(self.path, offset, size)
                except WritesLost:
                    self._lost = True
        raise _keeps_losing()

    # Delivery

    async def run(self, until: Callable[[], bool] = lambda: False) -> None:
        """Deliver until the outbox is idle and `until()`."""
        while not (self.idle and until()):
            if self._next_step()[0] > trio.current_time():
                with trio.move_on_at(self._next_step()[0]):
                    await self.changes.next()
                continue
            async with self.lock:
                due, step = self._next_step()
                try:
                    if due <= trio.current_time():
                        await step()
                except WritesLost:
                    self._lost = True
                except OSError as error:
                    self._fail(error)
            self.changes.announce()

    def _next_step(self) -> tuple[float, Callable[[], Awaitable[None]]]:
        if self._lost:
            return -math.inf, self._recover
        sent = self.taken - self._unsent
        commit_at, send_at = self._close_at, math.inf
        if self._safe < min(self._wanted_safe, self.taken) <= sent:
            commit_at = -math.inf
        if sent - self._safe >= CHECKPOINT_BYTES:
            commit_at = -math.inf
        if self._queue:
            first = self._queue[0]
            full = len(self._queue) > 1 or len(first.data) >= self._store.chunk_size
            send_at = -math.inf if full or self._wanted_sent > sent else first.taken_at + GATHER
            # Replay compares appended bytes with the file, so nothing may have overwritten them.
            if self._sent and self._sent[-1].append != first.append:
                commit_at = -math.inf
        if commit_at <= max(send_at, trio.current_time()):
            return commit_at, self.checkpoint
        return send_at, self._send

    async def _send(self) -> None:
        if not self._sent and not self._start:
            self._opened_at = trio.current_time()
        self._close_by(trio.current_time() + CHECKPOINT_AFTER)
        await self._open(create=self._queue[0].append)
        if not self._queue:
            return
        piece = self._queue.next_message(self._store.chunk_size)
        if piece.append:
            piece.offset = self._end
        elif piece.offset > self._end:
            raise OSError(errno.EIO, "the file was cut short on the server while being written")
        self._sent.append(piece)
        began = trio.current_time()
        count = await self._store.write(self.path, piece.offset, bytes(piece.data))
        if count < len(piece.data):
            self._queue.appendleft(piece.split(count))
        self._unsent -= count
        self._end = max(self._end, piece.offset + count)
        next_write = trio.current_time() - began
        due = self._sent[0].taken_at + min(CHECKPOINT_AFTER, CHECKPOINT_BY - next_write)
        self._close_by(max(due, self._opened_at + SHORTEST_INTERVAL) if self._queue else due)

    async def checkpoint(self) -> None:
        """Commit what was sent, after which it need not be kept."""
        if self._has_path:
            await self._store.commit(self.path)
        changed = self.dirty
        span = Span(self._opened_at, trio.current_time(), wrote=bool(self._sent))
        self._forget_sent()
        if changed and not self.dirty:
            self._on_safe(span)

    async def _recover(self) -> None:
        self._replays += 1
        if self._replays > _MAX_REPLAYS:
            raise _keeps_losing()
        if self._sent or self._start:
            await self.replay()
        self._unsent = sum(len(piece.data) for piece in self._queue)
        self._project_size()
        self._lost = False

    async def replay(self) -> None:
        """Queue again whatever was done since the last checkpoint and may be undone."""
        landed = 0
        appending = bool(self._sent) and self._sent[0].append
        if self._start is _Start.EMPTIED:
            await self._store.empty(self.path)
            self._end = 0
        else:
            await self._open(create=appending or bool(self._start))
            if appending:
                landed = await count_landed(self._store, self.path, self._end, self._sent)
        self._queue.extendleft(reversed(self._sent[landed:]))
        del self._sent[landed:]

    async def _open(self, *, create: bool, patient: bool = True) -> None:
        """Another client may have the file between our checkpoints. `patient` waits for it."""
        deadline = trio.current_time() + _RIVAL_PATIENCE if patient else -math.inf
        while True:
            try:
                self._learn_end(await self._store.open_for_writing(self.path, create=create))
                return
            except OSError as error:
                if error.errno not in _RIVAL_ERRORS or trio.current_time() > deadline:
                    raise
            await trio.sleep(0.3)

    def _fail(self, error: OSError) -> None:
        lost = self.dirty
        self._queue.clear()
        self._unsent = 0
        self._lost = False
        self._forget_sent()
        # The server's handle may still be open.
        if isinstance(error, Unreachable):
            self._close_by(trio.current_time() + CHECKPOINT_AFTER)
        elif lost:
            self._close_by(-math.inf)
        if lost:
            self.report(error)
            self._on_failure(error)

    def _forget_sent(self) -> None:
        self._sent.clear()
        self._start = None
        self._safe = self.taken - self._unsent
        self._close_at = math.inf
        self._replays = 0

    def _begin(self, start: _Start) -> None:
        self._start = start
        self._opened_at = trio.current_time()
        self.taken += 1

    def _close_by(self, deadline: float) -> None:
        self._close_at = min(self._close_at, deadline)
        self.changes.announce()

    def _learn_end(self, end: int) -> None:
        if end != self._end or not self._sent:
            self._end = end
            self._project_size()

    def _project_size(self) -> None:
        under_way = self._sent[-1].end if self._sent else 0
        self.size = self._queue.size_after(max(self._end, under_way))


def _keeps_losing() -> OSError:
    return OSError(errno.EIO, "the server keeps losing this file's data")
