"""Keeps a remote interface's queue from overflowing, once that seems to have happened.

socketcand does not wait out ENOBUFS: it closes the connection, and a CAN interface queues only ten
frames by default. Sending the same burst after each reconnect would never end.
"""

import math

from canfs.isobus.link.wire import TYPICAL_FRAME_BITS

_IN_FLIGHT = 6
_BURST = 4
_NOTICED_WITHIN = 1.0
_SLOWER, _SLOWEST = 0.7, 0.1
_LASTS = 3600.0  # the close may have had another cause, or the queue been made longer since


class Meter:
    """Models the queue as draining at some share of the wire's rate."""

    def __init__(self, bitrate: int) -> None:
        self._frame_time = TYPICAL_FRAME_BITS / bitrate
        self._share = 1.0
        self._drained_at = self._burst_at = self._until = -math.inf

    def room(self, wanted: int, now: float) -> int:
        if now >= self._until:
            return wanted
        return max(0, min(wanted, _IN_FLIGHT - math.ceil(self._queued(now))))

    def sent(self, count: int, now: float) -> None:
        self._drained_at = max(self._drained_at, now) + count * self._frame_time / self._share
        if self._queued(now) >= _BURST:
            self._burst_at = now

    def heard(self, count: int, now: float) -> None:
        """While others' frames were on the wire, ours waited."""
        if self._drained_at > now:
            self._drained_at += count * self._frame_time

    def closed(self, now: float) -> bool:
        """Returns whether metering starts with this."""
        overflowed = now < self._burst_at + _NOTICED_WITHIN
        self._drained_at = self._burst_at = -math.inf
        if not overflowed:
            return False
        starts = now >= self._until
        self._share = 1.0 if starts else max(_SLOWEST, self._share * _SLOWER)
        self._until = now + _LASTS
        return starts

    def _queued(self, now: float) -> float:
        return max(0.0, self._drained_at - now) * self._share / self._frame_time
