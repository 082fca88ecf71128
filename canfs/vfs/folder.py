"""What has been heard of one folder, and for how long that may be repeated."""

import math
from dataclasses import dataclass

import trio

from canfs.store import Entry

FRESH = 4.0
"""Seconds for which an answer is reused. The kernel may add one more."""
MISS_FRESH = 1.0

_MISSES_BEFORE_TRUST = 2
_BURST_GAP = 2.0
_WALK_GAP = 1.0
_WALK_TIME_PER_ENTRY = 0.002  # about what listing it again would take


@dataclass(slots=True)
class Seen:
    """The latest news of one name."""

    entry: Entry | None
    at: float
    order: int
    """Grows with each change of ours, so that an answer that was under way cannot undo it."""
    since: float
    """When this size and stamp were first seen."""
    pinned: bool = False
    """We are writing the file, and know better than the server."""
    expired: bool = False
    visited: bool = False

    @property
    def age(self) -> float:
        return math.inf if self.expired else trio.current_time() - self.at


class Burst:
    """Counts different names that follow each other closely."""

    def __init__(self) -> None:
        self._count = 0
        self._last = -math.inf
        self._name = ""

    @property
    def count(self) -> int:
        return self._count if trio.current_time() - self._last < _BURST_GAP else 0

    def add(self, name: str) -> None:
        if name != self._name:
            self._count, self._last, self._name = self.count + 1, trio.current_time(), name


class Folder:
    def __init__(self) -> None:
        self.names: dict[str, Seen] = {}
        self.listed_at = -math.inf
        self.likely_size = 0
        self.lookups = Burst()
        self.misses = Burst()
        self.listing = trio.Lock()
        self.used_at = trio.current_time()
        self._walk_until = -math.inf
        self._walked_to: Seen | None = None

    @property
    def is_complete(self) -> bool:
        return trio.current_time() - self.listed_at < FRESH

    def mark_complete(self) -> None:
        self.listed_at = trio.current_time()
        self.lookups = Burst()
        self._walk_until = self.listed_at + FRESH

    def visit(self, seen: Seen) -> None:
        now = trio.current_time()
        if not seen.visited and now < self._walk_until:
            self._walk_until = max(self._walk_until, now + _WALK_GAP)
        seen.visited, self._walked_to = True, seen

    def knows(self, name: str) -> bool:
        if (seen := self.names.get(name)) and (seen.entry or seen.age < MISS_FRESH):
            return seen.age < FRESH or self._is_next_in_walk(seen)
        # A lone miss is checked, for it may be a file that the terminal has just made. A run of
        # them is a copy into this folder, which cannot afford that.
        return self.is_complete and self.misses.count >= _MISSES_BEFORE_TRUST

    def _is_next_in_walk(self, seen: Seen) -> bool:
        """`ls -l` of a huge folder outlasts `FRESH`. A new listing would be as old by its end."""
        return (
            (not seen.visited or seen is self._walked_to)
            and trio.current_time() < self._walk_until
            and seen.age < self.likely_size * _WALK_TIME_PER_ENTRY
        )
