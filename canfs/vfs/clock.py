"""What the stamps of a server tell about its clock, and so how far they can be trusted."""

import time
from dataclasses import dataclass

import trio

from canfs.store import STAMP_RESOLUTION

PROMPT = 1.5
"""Seconds after a commit within which the file's stamp is taken to be that commit's."""
_READING_LASTS = 60.0
_CLOCK_NEVER_SET = 347_155_200  # 1981: FAT's time starts in 1980


@dataclass(frozen=True, slots=True)
class Span:
    """When, by trio's clock, we changed something on the server."""

    began: float
    ended: float
    wrote: bool = False
    """Bytes were written, so the server must have stamped the file."""


class ServerClock:
    def __init__(self) -> None:
        self.lead = 0.0
        """The least by which the server's clock is thought to be ahead of ours."""
        self.stands_still = False
        self._epoch = time.time() - trio.current_time()
        self._reading: tuple[int | None, Span] | None = None

    @property
    def wants_reading(self) -> bool:
        """Whether the stamp of our next write should be fetched at once."""
        return not self._reading or trio.current_time() - self._reading[1].ended > _READING_LASTS

    def shows_changes(self, stamp: int) -> bool:
        return stamp >= _CLOCK_NEVER_SET and not self.stands_still

    def has_left(self, stamp: int, first_seen: float) -> bool:
        """Whether a change made from now on would get a later stamp than `stamp`."""
        now = trio.current_time()
        by_estimate = self._epoch + now + self.lead - stamp
        return max(now - first_seen, by_estimate) >= STAMP_RESOLUTION

    def explains(self, stamp: int | None, span: Span) -> bool:
        """Whether our change during `span` can have left `stamp`, rather than someone's edit."""
        if span.wrote:
            self._learn(stamp, span)
        known, then = self._reading or (None, span)
        if stamp is None or known is None:
            return True
        too_late = stamp > known + STAMP_RESOLUTION + max(0, span.ended - then.began)
        too_early = span.wrote and span.began > then.ended and stamp < known
        if too_late or too_early:
            self._reading = None  # or else the clock was set
            return False
        return True

    def _learn(self, stamp: int | None, span: Span) -> None:
        if self._reading:
            known, then = self._reading
            if stamp != known or span.began - then.ended > STAMP_RESOLUTION:
                self.stands_still = stamp == known
        if self.wants_reading and trio.current_time() - span.ended < PROMPT:
            self._reading = stamp, span
            if stamp is not None:
                self.lead = stamp - (self._epoch + span.ended)

    def saw_change(self, stamp: int, after: float) -> None:
        """Someone else's edit, made between `after` and now, left `stamp`."""
        self.stands_still = False
        least = stamp - (self._epoch + trio.current_time())
        most = stamp + STAMP_RESOLUTION - (self._epoch + after)
        if self.lead > most:
            self.lead = least
        else:
            # A stamp in the future proves nothing: it may have been set by hand.
            self.lead = max(self.lead, min(least, 0))
