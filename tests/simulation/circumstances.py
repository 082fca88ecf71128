"""What the mount could have known: which stick is there, and whether its server was in reach."""

import contextlib
import math
from typing import NamedTuple

import trio

AFTERMATH = 4
"""Seconds that a mount may take to find its server and stick again."""
UNSAVED = 6
"""Seconds for which what a mount has learned may not outlast a crash."""


class Moment(NamedTuple):
    time: float
    believed: frozenset
    """The sticks that the mount may have taken to be there."""


class Circumstances:
    def __init__(self, sticks):
        self.stick = sticks[0]
        """The one that is there, or was there last."""
        self.swapped = self.is_out = False
        self.noticed = True
        """Whether the mount has had a sign of that stick's arrival."""
        self.glimpsed = set()
        """Sticks that left before the mount had had time to learn enough to know them again."""
        self.thinned = set()
        """Sticks from which the terminal has deleted a file that the mount may know them by."""
        self.mounted_at = math.inf
        self._believed = frozenset(sticks)
        self._beliefs = []
        """(until when, which sticks), for each belief that was narrowed down."""
        self._arrivals = []
        self._ends = {"absence": -math.inf, "harsh": -math.inf, "full disk": -math.inf}
        self._known_since = math.inf

    @contextlib.contextmanager
    def during(self, *troubles):
        """An "absence" hides the server. Only what is "harsh" may make a plain mount fail."""
        ended = min(self._ends["absence"], self._ends["harsh"])
        if "absence" in troubles and ended + AFTERMATH > trio.current_time():
            troubles += ("harsh",)  # the mount may not have heard the server in between
        earlier = {trouble: self._ends[trouble] for trouble in troubles}
        self._ends |= dict.fromkeys(troubles, math.inf)
        try:
            yield
        finally:
            self._ends |= {key: max(end, trio.current_time()) for key, end in earlier.items()}

    def hide_server(self, seconds, *troubles):
        for trouble in ("absence", *troubles):
            self._ends[trouble] = max(self._ends[trouble], trio.current_time() + seconds)

    def had(self, trouble, since):
        return self._ends[trouble] + AFTERMATH > since.time

    def is_calm(self, since):
        """Whether the mount has had one stick in reach, and has known it, throughout."""
        return self.noticed and not self.had("absence", since)

    @property
    def stick_is_known(self):
        """Even to a mount that starts after a crash."""
        self.now()
        return trio.current_time() >= self._known_since + UNSAVED

    def leave(self):
        self.is_out = True
        if trio.current_time() < self._known_since + UNSAVED:
            self.glimpsed.add(self.stick)

    def arrive(self, stick, *, noticed):
        self.swapped |= stick is not self.stick
        self.stick, self.noticed, self.is_out = stick, noticed, False
        self._believed |= {stick}
        self._arrivals.append((trio.current_time(), stick))

    def notice(self):
        if not self.noticed:
            self.noticed = True
            self.hide_server(0)

    def mount(self):
        self.mounted_at, self.noticed = trio.current_time(), True

    def unmount(self, *, crashed):
        self.mounted_at, recently = math.inf, trio.current_time() - UNSAVED
        if crashed:
            self._believed = self._believed.union(*(b for t, b in self._beliefs if t > recently))
            self._known_since = math.inf if self._known_since > recently else self._known_since

    def forget(self, sticks):
        """A cut journal may take with it which stick was there last."""
        self._believed |= frozenset(sticks)

    def now(self):
        moment = Moment(trio.current_time(), self._believed)
        if moment.time > self.mounted_at + AFTERMATH:
            return Moment(moment.time, self.sticks_since(moment))
        return moment

    def sticks_since(self, moment):
        """The sticks that a call may have meant, if it began at `moment` and has just returned."""
        if not self.is_calm(moment):
            return moment.believed | {s for time, s in self._arrivals if time >= moment.time}
        if len(self._believed) > 1:
            self._beliefs.append((trio.current_time(), self._believed))
        self._believed = frozenset([self.stick])
        self._known_since = min(self._known_since, trio.current_time())
        return self._believed
