"""What has been heard of one name and one folder, and for how long that may be repeated."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import trio

from canfs.store import Entry
from canfs.vfs.metadata import NOTHING, Metadata
from canfs.vfs.mirror.clock import Span

FRESH = 4.0
"""Seconds for which an answer is reused. The kernel may add one more."""
MISS_FRESH = 1.0

_RUN = 2
_BURST_GAP = 2.0
_WALK_GAP = 1.0
_WALK_TIME_PER_ENTRY = 0.002  # about what listing it again would take


class Sample(NamedTuple):
    """A few of a file's bytes, by which to tell it from another of the same name."""

    offset: int
    data: bytes

    def contradicts(self, other: "Sample") -> bool:
        ours = self.data[max(0, other.offset - self.offset) :]
        theirs = other.data[max(0, self.offset - other.offset) :]
        return not (ours.startswith(theirs) or theirs.startswith(ours))

    def tail(self, size: int) -> "Sample":
        return Sample(self.offset + max(0, len(self.data) - size), self.data[-size:])


class Cached(NamedTuple):
    """A file's bytes in the content cache."""

    token: int
    size: int
    """Of the file that they were part of."""
    current: bool
    """They are of the record's version. If not, parts may still be shown to be good."""
    rewritten: bool = False
    """The file has since been seen to change without growing, so it is no log."""


@dataclass(slots=True)
class Record:
    """The latest news of one name, and what is kept here for that version of its file."""

    entry: Entry | None
    at: float = -math.inf
    since: float = -math.inf
    """When this size and stamp were first seen."""
    order: int = -1
    """Grows with each change of ours, so that an answer that was under way cannot undo it."""
    kept: Metadata = NOTHING
    ctime_ns: int | None = None
    spelling: str | None = None
    """As a program here named it. The volume may list it in another case, or under an alias."""
    vacated: str | None = None
    """The spelling that we removed or renamed. Another may still be a file's."""
    span: Span | None = None
    """Set from our own change until the stamp that it left is known."""
    unstamped: bool = False
    """The stamp is only expected, or was never learnt: the next one that is heard is taken."""
    in_doubt: bool = False
    """A change of ours failed half-way, so `entry` may be wrong."""
    cached: Cached | None = None
    sample: Sample | None = None
    folded: bool = False
    """Its path is only known by `folded_name`s, which an older server may not take for it."""
    visited: bool = False

    @property
    def age(self) -> float:
        return trio.current_time() - self.at

    @property
    def is_settled(self) -> bool:
        """Whether its stamp came from the store, after any change of ours."""
        return not (self.span or self.unstamped or self.in_doubt)

    @property
    def is_ours(self) -> bool:
        """Whether we changed it last."""
        return self.ctime_ns is not None

    @property
    def is_familiar(self) -> bool:
        """Whether a spool would rather go by this than wait long for the server."""
        return bool(self.entry and (self.is_ours or self.entry.is_dir))


def folded_name(name: str) -> str:
    """As version 1 of the catalog kept a name: with every letter in upper case."""
    return "".join(c.upper() if c.upper().lower() == c else c for c in name)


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
        self.records: dict[str, Record] = {}
        self.listed = False
        """Whether `records` held every name when it was last looked at."""
        self.listed_at = -math.inf
        self.first_twins: dict[str, str] = {}
        """By their shared key, the first of each set of names that differ only in case."""
        self.respellings: set[str] = set()
        """Names that a listing has shown to be no file's own, but another spelling of one."""
        self.likely_size = 0
        self.lookups = Burst()
        self.misses = Burst()
        self.removals = Burst()
        self.listing = trio.Lock()
        self.used_at = trio.current_time()
        self._walk_until = -math.inf
        self._walked_to: Record | None = None

    @property
    def is_fresh(self) -> bool:
        return trio.current_time() - self.listed_at < FRESH

    @property
    def is_being_emptied(self) -> bool:
        """`rm -r` outlasts any listing, and asking again would cost more than its deletes."""
        return self.removals.count >= _RUN

    def mark_listed(self) -> None:
        self.listed, self.listed_at = True, trio.current_time()
        self.lookups = Burst()
        self._walk_until = self.listed_at + FRESH

    def visit(self, record: Record) -> None:
        now = trio.current_time()
        if not record.visited and now < self._walk_until:
            self._walk_until = max(self._walk_until, now + _WALK_GAP)
        record.visited, self._walked_to = True, record

    def knows(self, name: str) -> bool:
        record = self.records.get(name)
        if record and record.at == -math.inf:
            return False
        if record and (record.entry or record.age < MISS_FRESH):
            return record.age < FRESH or self.is_being_emptied or self._is_next_in_walk(record)
        # A lone miss is checked, for it may be a file that the terminal has just made. A run of
        # them is a copy into this folder, which cannot afford that.
        return self.is_fresh and self.misses.count >= _RUN

    def _is_next_in_walk(self, record: Record) -> bool:
        """`ls -l` of a huge folder outlasts `FRESH`. A new listing would be as old by its end."""
        return (
            (not record.visited or record is self._walked_to)
            and trio.current_time() < self._walk_until
            and record.age < self.likely_size * _WALK_TIME_PER_ENTRY
        )
