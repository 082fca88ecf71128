"""Shares the connection between callers, so that small jobs never queue behind a copy."""

import math
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TypeVar

import trio

from canfs.tasks import Signal

Result = TypeVar("Result")

_GRACE = 0.03  # a program such as ls comes back this soon with its next question
_LONGEST_YIELD = 1.0


class Turns:
    """Small jobs go first, in order. Bulk jobs alternate, and get one turn a second at least."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        self._changed = Signal()
        self._small: deque[object] = deque()
        self._bulk: deque[object] = deque()
        self._taken = False
        self._small_subject: object = None
        self._small_ended = -math.inf
        self._bulk_waits_since = math.inf

    async def run(
        self, job: Callable[[], Awaitable[Result]], *, bulk: bool = False, subject: object = None
    ) -> Result:
        """A job that has begun runs to its end even if the caller is cancelled, since half an
        exchange would leave handles and file pointers unknown."""
        await self._wait_for_turn(bulk, subject)
        done = trio.Event()
        results: list[Result] = []
        errors: list[Exception] = []

        async def finish() -> None:
            try:
                results.append(await job())
            except Exception as error:
                errors.append(error)
            self._end_turn(bulk, subject)
            done.set()

        self._nursery.start_soon(finish)
        await done.wait()
        if errors:
            raise errors.pop()
        return results[0]

    def run_later(self, job: Callable[[], Awaitable[None]]) -> None:
        """For tidying up after a caller that cannot wait. The job must raise nothing."""
        self._nursery.start_soon(self.run, job)

    async def _wait_for_turn(self, bulk: bool, subject: object) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        queue, ticket = self._bulk if bulk else self._small, object()
        if bulk and not queue:
            self._bulk_waits_since = trio.current_time()
        queue.append(ticket)
        try:
            while True:
                opens = self._opens_at(bulk, subject) if queue[0] is ticket else math.inf
                if opens <= trio.current_time():
                    self._taken = True
                    return
                await self._changed.wait(opens)
        finally:
            queue.remove(ticket)
            self._changed.notify()

    def _opens_at(self, bulk: bool, subject: object) -> float:
        overdue = self._bulk_waits_since + _LONGEST_YIELD if self._bulk else math.inf
        if self._taken:
            return math.inf
        if not bulk:
            return math.inf if trio.current_time() >= overdue else -math.inf
        if self._small:
            return overdue
        # A copy's questions about its own file are no other program's.
        overtaken = self._small_ended > self._bulk_waits_since and subject != self._small_subject
        return min(overdue, self._small_ended + _GRACE) if overtaken else -math.inf

    def _end_turn(self, bulk: bool, subject: object) -> None:
        self._taken = False
        if bulk:
            self._bulk_waits_since = trio.current_time()
        else:
            self._small_ended, self._small_subject = trio.current_time(), subject
        self._changed.notify()
