"""A serial cable in memory, as slow as its baud rate by trio's clock."""

import contextlib
import math
import random
import re
from collections import deque

import trio

from canfs.errors import BusError
from canfs.tasks import Signal


class Cable:
    """`computer` and `device` are its two `Line`s."""

    def __init__(self, seed=0):
        self.noise = 0.0
        """The chance that a byte is changed or lost."""
        self.latency = 0.0
        self.pulled = False
        self.filter = lambda end, frame: frame
        """Gets each frame and the end that sends it, and returns what travels."""
        self.log = []
        """(end, frame), as they were sent."""
        self.random = random.Random(seed)
        self.computer, self.device = End(self, "computer"), End(self, "device")
        self.computer.far, self.device.far = self.device, self.computer

    @property
    def bytes(self):
        return sum(len(frame) for _, frame in self.log)

    def pull(self):
        self.pulled = True

    def plug(self):
        self.pulled = False

    def garble(self, data):
        if self.random.random() >= 1 - (1 - self.noise) ** len(data):
            return data
        at = self.random.randrange(len(data))
        wrong = self.random.choice([b"", bytes([data[at] ^ self.random.randrange(1, 256)])])
        return data[:at] + wrong + data[at + 1 :]


class End:
    def __init__(self, cable, label):
        self.label = label
        self.baud = None
        self._cable = cable
        self._has_adapter = True
        self._arriving = deque()
        self._changed = Signal()
        self._busy_until = -math.inf

    def set_adapter(self, present):
        self._has_adapter = present
        self._changed.notify()

    @contextlib.asynccontextmanager
    async def open(self, baud):
        self.set_baud(baud)
        self._arriving.clear()
        try:
            yield self
        finally:
            self.baud = None

    def set_baud(self, baud):
        if not self._has_adapter:
            raise BusError(f"the {self.label}'s adapter is gone")
        self.baud = baud

    async def send(self, data):
        self.set_baud(self.baud)
        for frame in filter(None, re.split(rb"(?=\x16\x10\x02)", data)):
            self._cable.log.append((self, frame))
            start = max(self._busy_until, trio.current_time())
            self._busy_until = start + 10 * len(frame) / self.baud
            frame = self._cable.garble(self._cable.filter(self, frame))
            if frame and self.far.baud and not self._cable.pulled:
                self.far._arriving.append(
                    (self._busy_until + self._cable.latency, self.baud, frame)
                )
                self.far._changed.notify()
        await trio.lowlevel.checkpoint()

    async def receive(self):
        while True:
            self.set_baud(self.baud)
            due = self._arriving[0][0] if self._arriving else math.inf
            if trio.current_time() < due:
                await self._changed.wait(due)
                continue
            _, baud, frame = self._arriving.popleft()
            if not self._cable.pulled:
                return frame if baud == self.baud else self._cable.random.randbytes(len(frame))
