"""What a server's stamps tell about its clock, and so how far they can be believed.

An edit that keeps a file's size shows only in its stamp. A clock that stands gives every edit the
same stamp, so the files that carry that very stamp are the ones in doubt.
"""

import math
import time
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import trio

from canfs.store import STAMP_RESOLUTION, Entry

PROMPT = 1.5
"""Seconds after a commit within which the file's stamp is taken to be that commit's."""
DRIFT = 900
"""Seconds by which a clock may be slow, until a change shows how it goes."""

_HOUR, _DAY = 3600, 86_400
_READING_LASTS = 60.0
_WIDEST_SHIFT = 14 * _HOUR
# Where clocks without a battery start: FAT's first year, and January 2000 in any zone.
_NEVER_SET = (range(-(2**40), 347_155_200), range(946_684_800 - _DAY, 949_363_200))


@dataclass(frozen=True, slots=True)
class Span:
    """When, by trio's clock, we changed something on the server."""

    began: float
    ended: float
    wrote: bool = False
    """Bytes were written, so the server must have stamped the file."""


def same_version(one: Entry, other: Entry) -> bool:
    return (one.is_dir, one.size, one.stamp) == (other.is_dir, other.size, other.stamp)


def hours_apart(old: Entry, new: Entry) -> int:
    """The seconds by which only the stamp has moved, if those are whole hours. Otherwise 0."""
    if old.stamp is None or new.stamp is None or old.size != new.size:
        return 0
    step = new.stamp - old.stamp
    return step if step % _HOUR == 0 and abs(step) <= _WIDEST_SHIFT else 0


def common_shift(pairs: Iterable[tuple[Entry, Entry]]) -> int:
    """By how much summer time has moved all stamps, given files as they were and as they are.

    One file that kept its stamp shows that the others were edited, on the hour.
    """
    pairs = [(old, new) for old, new in pairs if old.stamp is not None and not old.is_dir]
    if any(same_version(old, new) for old, new in pairs):
        return 0
    steps = [step for old, new in pairs if (step := hours_apart(old, new))]
    if len(set(steps)) != 1:
        return 0
    # A lone file may have been edited, but not to an earlier time, nor to one long past.
    latest = max(new.stamp or 0 for _, new in pairs)
    return steps[0] if len(steps) > 1 or steps[0] < 0 or latest < time.time() - _DAY else 0


class Clock:
    def __init__(self, lead: float = 0, runs: bool = False, stuck_at: int | None = None) -> None:
        self.lead = lead
        """The least by which the server's clock is thought to be ahead of ours."""
        self.runs = runs
        """It was seen to give a later change a later stamp."""
        self.stuck_at = stuck_at
        """A stamp that it was seen to give to two changes."""
        self.latest: int | None = None
        """The stamp of our latest write whose stamp was fetched."""
        self._epoch = time.time() - trio.current_time()
        self._reading: tuple[int | None, Span] | None = None

    def facts(self) -> tuple[float, bool, int | None]:
        """The arguments that make this clock again, for keeping."""
        # Only a lag is kept. A lead may come of our own clock being unset, and trusts too much.
        return min(0, int(self.lead // 1)), self.runs, self.stuck_at

    def is_dead(self, stamp: int | None) -> bool:
        """Whether `stamp` is known to say nothing of when its file changed."""
        return stamp is None or stamp == self.stuck_at or any(stamp in era for era in _NEVER_SET)

    def has_gone_back(self, old: Entry, new: Entry) -> bool:
        """Whether a file is older than it was, which neither an edit nor summer time explains."""
        if self.is_dead(old.stamp) or self.is_dead(new.stamp) or hours_apart(old, new):
            return False
        return (new.stamp or 0) < (old.stamp or 0)

    def shows_changes(self, stamp: int | None, others: Collection[int | None] = ()) -> bool:
        """Whether an edit would move `stamp`. `others` are those of other files on the medium."""
        if stamp is None or self.is_dead(stamp):
            return False
        all_alike = set(others) - {None} == {stamp}  # our own writes may have none yet
        return self.runs or not all_alike or abs(stamp - time.time()) < _DAY

    def has_left(self, stamp: int, first_seen: float, when: float = math.inf) -> bool:
        """Whether a change made from now on, or since `when`, gets a later stamp than `stamp`."""
        now = min(when, trio.current_time())
        by_estimate = self._epoch + now + self.lead - stamp
        return max(now - first_seen, by_estimate) >= STAMP_RESOLUTION

    def observe(
        self, old: Entry, new: Entry, first_seen: float = -math.inf, last_seen: float = -math.inf
    ) -> None:
        """Learn from a file that someone else may have changed. The times are those of `old`."""
        if old.stamp is None or new.stamp is None or new.is_dir or same_version(old, new):
            return
        now = trio.current_time()
        if new.stamp == old.stamp and now - first_seen >= STAMP_RESOLUTION:
            self.stuck_at = new.stamp
        elif new.stamp >= old.stamp:
            self.runs |= new.stamp > old.stamp
            least = new.stamp - (self._epoch + now)
            most = new.stamp + STAMP_RESOLUTION - (self._epoch + last_seen)
            # A stamp in the future proves nothing: it may have been set by hand.
            self.lead = least if self.lead > most else max(self.lead, min(least, 0))

    @property
    def wants_reading(self) -> bool:
        """Whether the stamp of our next write should be fetched at once."""
        return not self._reading or trio.current_time() - self._reading[1].ended > _READING_LASTS

    def explains(self, stamp: int | None, span: Span) -> bool:
        """Whether our change during `span` can have left `stamp`, rather than someone's edit."""
        if span.wrote:
            self._read(stamp, span)
        known, then = self._reading or (None, span)
        if stamp is None or known is None:
            return True
        too_late = stamp > known + STAMP_RESOLUTION + max(0, span.ended - then.began)
        too_early = span.wrote and span.began > then.ended and stamp < known
        if too_late or too_early:
            self._reading = None  # or else the clock was set
        return not (too_late or too_early)

    def _read(self, stamp: int | None, span: Span) -> None:
        known, then = self._reading or (None, span)
        self.latest = stamp if trio.current_time() - span.ended < PROMPT else self.latest
        if stamp is not None and known is not None:
            self.runs |= stamp > known
            if stamp == known and span.began - then.ended > STAMP_RESOLUTION:
                self.stuck_at = stamp
        if self.wants_reading and trio.current_time() - span.ended < PROMPT:
            self._reading = stamp, span
            if stamp is not None:
                self.lead = stamp - (self._epoch + span.ended)
