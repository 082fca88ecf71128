"""Terminals on buses of their own, their clocks, and a cable that goes from one to the next."""

import time
from unittest import mock

from canfs.isobus.sim.bus import Adapter
from tests.support.terminal import Terminal

EPOCH = 1_600_000_000
"""What the computer's clock shows as the mock clock starts."""
Y2K = 946_684_800
HOUR = 3600


def wall_clock_following(clock):
    """A patch that has `time` keep step with a mock clock."""
    return mock.patch.multiple(
        time,
        time=lambda: EPOCH + clock.current_time(),
        time_ns=lambda: int((EPOCH + clock.current_time()) * 1e9),
    )


class Tractor(Terminal):
    stopped_at = None
    """What its clock shows, if that stands still."""

    def now(self):
        return super().now() if self.stopped_at is None else self.stopped_at

    def shift_stamps(self, seconds):
        """As FAT appears to do when summer time starts or ends."""
        self.clock_offset += seconds
        for stick in self.sticks:
            for item in stick.root.walk():
                item.stamp += seconds

    def append(self, path, data):
        self.stick.put(path, self.stick.get(path) + data)

    def replace(self, path, data):
        """Delete a file, and make another of its name."""
        self.stick.delete(path)
        self.stick.put(path, data)


class Cable(Adapter):
    """An adapter that notices nothing when it is moved, so that nobody claims an address anew."""

    def move(self, bus):
        for port in self._ports:
            if port.listening:
                self._bus.detach(port)
                port.listening, port._bus = True, bus
                bus.attach(port)
        self._bus = bus
