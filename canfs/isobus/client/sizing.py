"""How much to put in one message, for one direction."""

import math

import trio

from canfs.isobus.client.exchange import Mishap
from canfs.isobus.link.transport import MAX_TP_SIZE
from canfs.isobus.protocol.codes import MAX_DATA, MAX_TP_DATA

NARROW_WINDOW = 32
"""Below this, the extra frame that ETP sends for each window makes it slower than TP."""

_TURN_SECONDS = 0.9
_GUESS_WEIGHT, _MEMORY, _LONGEST_SAMPLE = 0.1, 0.6, 3.0
_SMALLEST = 100
# A damaged message is sent again whole. These settle where three in five get through.
_SHRINK, _GROW = 0.67, 1.3
_STRIKES = 2
_FIRST_BAN, _LONGEST_BAN = 60.0, 3600.0


class Sizer:
    """The size is the least of what fits a turn, what survives the noise, and what is accepted."""

    def __init__(self, largest: int, bytes_per_second: float) -> None:
        self.narrow = False
        self._largest = largest
        self._bytes, self._seconds = bytes_per_second * _GUESS_WEIGHT, _GUESS_WEIGHT
        self._survives = float(MAX_DATA)
        self._accepted = MAX_DATA
        self._ban, self._banned_until = _FIRST_BAN, -math.inf
        self._proven = 0
        self._strikes = 0

    @property
    def per_turn(self) -> int:
        """In whole ETP windows, or in whole messages where those are smaller."""
        wanted = min(max(self._bytes / self._seconds * _TURN_SECONDS, MAX_TP_DATA), MAX_DATA)
        if (ceiling := self._ceiling) < wanted:
            return int(wanted) // ceiling * ceiling
        return MAX_TP_DATA + int(wanted - MAX_TP_DATA) // MAX_TP_SIZE * MAX_TP_SIZE

    @property
    def size(self) -> int:
        return min(self.per_turn, int(self._survives), self._ceiling)

    @property
    def _ceiling(self) -> int:
        size = self._largest
        if trio.current_time() < self._banned_until:
            size = min(size, self._accepted)
        return min(size, MAX_TP_DATA) if self.narrow else size

    def delivered(self, size: int, seconds: float | None = None) -> None:
        """`seconds` includes every failed attempt."""
        if seconds is not None and size >= min(self.size, MAX_TP_DATA) / 2:
            # An outage says little about the link once it is back.
            self._seconds = self._seconds * _MEMORY + min(max(seconds, 1e-4), _LONGEST_SAMPLE)
            self._bytes = self._bytes * _MEMORY + size
        self._proven, self._strikes = max(self._proven, size), 0
        if size >= self._survives / 2:
            self._survives = min(MAX_DATA, self._survives * _GROW)

    def worth_repeating(self, size: int, mishap: Mishap) -> bool:
        """Learn from a failed attempt. False means that a smaller message would do better."""
        if mishap is Mishap.DAMAGE:
            blamed = min(self._survives, max(size, MAX_TP_DATA))
            self._survives = max(_SMALLEST, blamed * _SHRINK)
            return size <= 2 * self._survives
        if size <= max(self._proven, _SMALLEST) or (
            size <= MAX_TP_DATA and mishap is Mishap.SILENCE
        ):
            return True
        self._strikes += 1
        return self._strikes < _STRIKES or not self.refused(size)

    def refused(self, size: int) -> bool:
        """The server will not have this size. Returns whether there is a smaller one to try.

        It is asked again later, as it may only have been busy, or a frame lost.
        """
        now = trio.current_time()
        if size <= _SMALLEST:
            self._banned_until = -math.inf  # so the size was never the trouble
            return False
        if now >= self._banned_until:
            self._banned_until = now + self._ban
            self._ban = min(_LONGEST_BAN, 2 * self._ban)
        self._accepted = MAX_TP_DATA if size > MAX_TP_DATA else max(_SMALLEST, size // 2)
        self._proven, self._strikes = min(self._proven, self._accepted), 0
        return True
