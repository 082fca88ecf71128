"""The File Server Status broadcast (C.1.2)."""

import math
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from dataclasses import dataclass

import trio

from canfs.isobus.link.frame import GLOBAL
from canfs.isobus.link.node import Node
from canfs.isobus.protocol.codes import (
    BUSY_INTERVAL,
    SERVER_TO_CLIENT,
    STATUS_INTERVAL,
    STATUS_PRIORITY,
    Busy,
)
from canfs.isobus.protocol.responses import Status

_BUSY_AFTER = 0.12
"""Leaves the frame time to arrive within the 200 ms that 4.3.3 allows."""


@dataclass(eq=False)
class _Work:
    kind: Busy
    is_stalled: Callable[[], bool]
    began: float


class Beacon:
    def __init__(self, node: Node, handles: Sized) -> None:
        self._node = node
        self._handles = handles
        self._work: set[_Work] = set()
        self._sent_at = -math.inf
        self._said_busy = False
        self._timer = trio.CancelScope()

    @contextmanager
    def busy(self, kind: Busy, unless: Callable[[], bool] = lambda: False) -> Iterator[None]:
        """Work that clients hear about if it lasts. If not, it wakes no task."""
        work = _Work(kind, unless, trio.current_time())
        self._work.add(work)
        self._timer.deadline = self._due()
        try:
            yield
        finally:
            self._work.remove(work)
            self._timer.deadline = self._due()

    async def run(self) -> None:
        while True:
            now = trio.current_time()
            for work in self._work:
                if work.is_stalled():
                    work.began = now
            if now >= self._due():
                self._send()
            with trio.CancelScope(deadline=self._due()) as self._timer:
                await trio.sleep_forever()

    def _due(self) -> float:
        soonest, latest = self._sent_at + BUSY_INTERVAL, self._sent_at + STATUS_INTERVAL
        if self._said_busy:
            return soonest
        oldest = min((work.began for work in self._work), default=math.inf)
        return min(max(oldest + _BUSY_AFTER, soonest), latest)

    def _send(self) -> None:
        # Even young work counts: the next status is 200 ms off, which could be too late for it.
        busy = Busy(sum({work.kind for work in self._work if not work.is_stalled()}))
        status = Status(busy, len(self._handles)).encode()
        self._node.post(SERVER_TO_CLIENT, GLOBAL, status, STATUS_PRIORITY)
        self._sent_at, self._said_busy = trio.current_time(), bool(busy)
