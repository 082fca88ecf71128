"""A simulated serial cable between two ptys, for the demo, the benchmark and the tests.

It is as slow as the baud rate that the sending end has set, and carries nothing between two ends
whose rates differ. Like a cheap adapter, it has no modem lines.
"""

import math
import os
import select
import termios
import threading
import time
import tty
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from canfs.psion.port import BAUDS
from canfs.psion.protocol.link import BITS_PER_BYTE

_PIECE = 64  # what a USB adapter hands over at once
_POLL_SECONDS = 0.05
_BAUDS = {getattr(termios, f"B{baud}"): baud for baud in BAUDS}


class _End:
    def __init__(self, undo: ExitStack) -> None:
        # The slave stays open here too, or the master would fail whenever nobody uses the port.
        self.master, self._slave = os.openpty()
        undo.callback(os.close, self.master)
        undo.callback(os.close, self._slave)
        tty.setraw(self._slave)
        os.set_blocking(self.master, False)
        self.path = os.ttyname(self._slave)
        self.arriving: deque[tuple[float, bytes]] = deque()

    @property
    def baud(self) -> int:
        return _BAUDS.get(termios.tcgetattr(self._slave)[5], 0)


class PtyCable:
    def __init__(self, undo: ExitStack, paced: bool) -> None:
        self._ends = _End(undo), _End(undo)
        self.computer, self.device = (end.path for end in self._ends)
        self.bytes = 0
        """Sent so far, both ways."""
        self.pulled = False
        self._paced = paced

    def carry(self, stop: threading.Event) -> None:
        while not stop.is_set():
            due = min(end.arriving[0][0] if end.arriving else math.inf for end in self._ends)
            wait = min(max(0.0, due - time.monotonic()), _POLL_SECONDS)
            ready, _, _ = select.select([end.master for end in self._ends], [], [], wait)
            for near, far in (self._ends, self._ends[::-1]):
                if near.master in ready:
                    self._send(near, far)
                while far.arriving and far.arriving[0][0] <= time.monotonic():
                    with suppress(BlockingIOError):  # nobody is reading there
                        os.write(far.master, far.arriving.popleft()[1])

    def _send(self, near: _End, far: _End) -> None:
        data, baud = b"", near.baud
        with suppress(BlockingIOError):  # opening a port flushes it
            data = os.read(near.master, 4096)
        self.bytes += len(data)
        if self.pulled or not baud or baud != far.baud:
            return
        due = max(time.monotonic(), far.arriving[-1][0] if far.arriving else 0)
        for start in range(0, len(data), _PIECE):
            piece = data[start : start + _PIECE]
            due += len(piece) * BITS_PER_BYTE / baud if self._paced else 0
            far.arriving.append((due, piece))


@contextmanager
def open_cable(*, paced: bool = True) -> Iterator[PtyCable]:
    """Works in a thread, for the length of the block."""
    with ExitStack() as undo:
        cable, stop = PtyCable(undo, paced), threading.Event()
        thread = threading.Thread(target=cable.carry, args=[stop], daemon=True)
        thread.start()
        undo.callback(thread.join)
        undo.callback(stop.set)
        yield cable
