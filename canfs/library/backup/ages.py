"""How old a replaced file is, by a clock that may have been far behind when it was replaced.

A Pi without a clock battery starts at the time of its last shutdown, and leaps ahead once it finds
a time server. Between two runs, such a leap looks just like a pause. So the pause that follows a
spell of runs does not age what that spell replaced.
"""

import time
from itertools import pairwise

PAUSE = 24 * 3600

Spells = list[tuple[int, int]]
"""When the first and the last run of each series began, in the order that they came."""


def note_run(spells: Spells) -> None:
    now = int(time.time())
    if spells and spells[-1][0] <= now <= spells[-1][1] + PAUSE:
        spells[-1] = spells[-1][0], max(spells[-1][1], now)
    else:
        spells.append((now, now))


def counted_from(spells: Spells, replaced_at: float) -> float:
    start, is_waiting = replaced_at, False
    for (first, last), (following, _) in pairwise(spells):
        is_waiting |= first <= replaced_at <= last + PAUSE
        if is_waiting and following > last:  # and not a clock that was set back
            start, is_waiting = max(start, following), False
    return start
