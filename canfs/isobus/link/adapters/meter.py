"""Keeping a transmit queue that we cannot see from overflowing, by reckoning how it drains."""

import math
import threading
import time

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.wire import TYPICAL_FRAME_BITS, frame_bits


class _Backlog:
    """The seconds of wire that pass before our last frame has left the queue."""

    def __init__(self) -> None:
        self._drained_at = -math.inf

    def seconds(self, now: float) -> float:
        return max(0.0, self._drained_at - now)

    def sent(self, seconds: float, now: float) -> None:
        self._drained_at = max(self._drained_at, now) + seconds

    def heard(self, seconds: float, now: float) -> None:
        """While others' frames were on the wire, ours waited."""
        if self._drained_at > now:
            self._drained_at += seconds


class SerialPace:
    """For a stick on a serial line, which silently drops what its few slots cannot hold.

    One thread sends and another hears.
    """

    _IN_FLIGHT = 4  # half of the smallest queue: we hear late of what delays ours
    _MARGIN = 1.03  # the stick leaves gaps, and a window of 255 would add them up

    def __init__(self, bitrate: int) -> None:
        self._bitrate = bitrate
        self._ahead = (self._IN_FLIGHT - 1) * TYPICAL_FRAME_BITS / bitrate
        self._backlog = _Backlog()
        self._lock = threading.Lock()

    def time_to_room(self) -> float:
        return self._backlog.seconds(time.monotonic()) - self._ahead

    def sent(self, frame: Frame) -> None:
        with self._lock:
            self._backlog.sent(self._MARGIN * frame_bits(frame) / self._bitrate, time.monotonic())

    def heard(self, frame: Frame) -> None:
        if self._backlog.seconds(now := time.monotonic()):
            with self._lock:
                self._backlog.heard(frame_bits(frame) / self._bitrate, now)


class Meter:
    """For socketcand, once its interface's queue seems to have overflowed.

    It does not wait out ENOBUFS: it closes the connection, and a CAN interface queues only ten
    frames by default. Sending the same burst after each reconnect would never end.
    """

    _IN_FLIGHT = 6
    _BURST = 4
    _NOTICED_WITHIN = 1.0
    _SLOWER, _SLOWEST = 0.7, 0.1
    _LASTS = 3600.0  # the close may have had another cause, or the queue been made longer since

    def __init__(self, bitrate: int) -> None:
        self._frame_time = TYPICAL_FRAME_BITS / bitrate
        self._share = 1.0
        """Of the wire's rate, at which the queue is taken to drain."""
        self._backlog = _Backlog()
        self._burst_at = self._until = -math.inf

    def room(self, wanted: int, now: float) -> int:
        if now >= self._until:
            return wanted
        return max(0, min(wanted, self._IN_FLIGHT - math.ceil(self._queued(now))))

    def sent(self, count: int, now: float) -> None:
        self._backlog.sent(count * self._frame_time / self._share, now)
        if self._queued(now) >= self._BURST:
            self._burst_at = now

    def heard(self, count: int, now: float) -> None:
        self._backlog.heard(count * self._frame_time, now)

    def closed(self, now: float) -> bool:
        """Returns whether metering starts with this."""
        overflowed = now < self._burst_at + self._NOTICED_WITHIN
        self._backlog, self._burst_at = _Backlog(), -math.inf
        if not overflowed:
            return False
        starts = now >= self._until
        self._share = 1.0 if starts else max(self._SLOWEST, self._share * self._SLOWER)
        self._until = now + self._LASTS
        return starts

    def _queued(self, now: float) -> float:
        return self._backlog.seconds(now) * self._share / self._frame_time
