"""The File Server Status broadcast (C.1.2)."""

import math
from collections.abc import Iterator, Sized
from contextlib import contextmanager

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


class Beacon:
    def __init__(self, node: Node, handles: Sized) -> None:
        self._node = node
        self._handles = handles
        self._work: dict[object, tuple[float, Busy]] = {}
        self._sent_at = -math.inf
        self._said_busy = False
        self._timer = trio.CancelScope()

    @contextmanager
    def busy(self, kind: Busy) -> Iterator[None]:
        """Work that clients hear about if it lasts. If not, it wakes no task."""
        token = object()
        self._work[token] = trio.current_time(), kind
        self._timer.deadline = self._due()
        try:
            yield
        finally:
            del self._work[token]
            self._timer.deadline = self._due()

    async def run(self) -> None:
        while True:
            if trio.current_time() >= self._due():
                self._send()
            with trio.CancelScope(deadline=self._due()) as self._timer:
                await trio.sleep_forever()

    def _due(self) -> float:
        soonest, latest = self._sent_at + BUSY_INTERVAL, self._sent_at + STATUS_INTERVAL
        if self._said_busy:
            return soonest
        oldest = min((began for began, _ in self._work.values()), default=math.inf)
        return min(max(oldest + _BUSY_AFTER, soonest), latest)

    def _send(self) -> None:
        # Even young work counts: the next status is 200 ms off, which could be too late for it.
        busy = Busy(sum({kind for _, kind in self._work.values()}))
        status = Status(busy, len(self._handles)).encode()
        self._node.post(SERVER_TO_CLIENT, GLOBAL, status, STATUS_PRIORITY)
        self._sent_at, self._said_busy = trio.current_time(), bool(busy)
