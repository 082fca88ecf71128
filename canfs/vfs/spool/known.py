"""What the server held when it was last seen."""

from collections import OrderedDict
from dataclasses import replace
from typing import Any

from canfs.store import Path
from canfs.vfs.interface import Stat
from canfs.vfs.names import is_within

MAX_ENTRIES = 2000

Fact = list[Any]
"""One thing learnt, as it is stored."""


_FIELDS = (
    "name",
    "is_dir",
    "size",
    "mtime_ns",
    "stamp",
    "read_only",
    "hidden",
    "mode",
    "uid",
    "gid",
)


def _stored(stat: Stat) -> list[Any]:
    return [getattr(stat, name) for name in _FIELDS]


def _restored(values: list[Any]) -> Stat:
    return Stat(**dict(zip(_FIELDS, values, strict=True)))


def entry_fact(path: Path, stat: Stat | None) -> Fact:
    return ["entry", path, stat and _stored(stat)]


def listing_fact(path: Path, stats: list[Stat]) -> Fact:
    return ["listing", path, [_stored(stat) for stat in stats]]


def move_fact(source: Path, target: Path) -> Fact:
    return ["move", source, target]


class Known:
    """The least recently used entries are forgotten first."""

    def __init__(self) -> None:
        self.case_sensitive = False
        self._entries: OrderedDict[Path, Stat | None] = OrderedDict()
        self._listed: set[Path] = set()

    def key(self, path: Path) -> Path:
        return path if self.case_sensitive else tuple(name.lower() for name in path)

    def covers(self, path: Path) -> bool:
        """Whether `get` knows, rather than guesses."""
        key = self.key(path)
        for depth in range(len(key), -1, -1):
            above = key[:depth]
            if above in self._entries:
                return above == key or self._entries[above] is None
            if above and above[:-1] in self._listed:
                return True
        return False

    def get(self, path: Path) -> Stat | None:
        key = self.key(path)
        if key in self._entries:
            self._entries.move_to_end(key)
        return self._entries.get(key)

    def has_listed(self, path: Path) -> bool:
        return self.key(path) in self._listed

    def listing(self, path: Path) -> list[Stat] | None:
        if not self.has_listed(path):
            return None
        key = self.key(path)
        return [stat for at, stat in self._entries.items() if stat and at and at[:-1] == key]

    def learn(self, fact: Fact) -> None:
        kind, path, value = fact
        key = self.key(tuple(path))
        if kind == "entry":
            self._set(key, value and _restored(value))
        elif kind == "listing":
            self._set_listing(key, [_restored(values) for values in value])
        else:
            self._move(key, tuple(value))
        while len(self._entries) > MAX_ENTRIES:
            key, _ = self._entries.popitem(last=False)
            self._listed -= {key, key[:-1]}

    def facts(self) -> list[Fact]:
        """Enough to learn it all again."""
        listings = [listing_fact(key, []) for key in sorted(self._listed, key=len)]
        return listings + [entry_fact(key, stat) for key, stat in self._entries.items()]

    def _set(self, key: Path, stat: Stat | None) -> None:
        old = self._entries.pop(key, None)
        if (key in self._listed or (old and old.is_dir)) and not (stat and stat.is_dir):
            self._take_below(key)
        self._entries[key] = stat

    def _set_listing(self, key: Path, stats: list[Stat]) -> None:
        found = {key + self.key((stat.name,)): stat for stat in stats}
        for at in [at for at in self._entries if at and at[:-1] == key and at not in found]:
            self._set(at, None)
            del self._entries[at]
        for at, stat in found.items():
            self._set(at, stat)
        self._listed.add(key)

    def _move(self, source: Path, target: Path) -> None:
        stat = self._entries.get(source)
        entries, listed = self._take_below(source) if not stat or stat.is_dir else ({}, set())
        key = self.key(target)
        self._set(source, None)
        self._set(key, None)
        self._set(key, stat and replace(stat, name=target[-1]))
        self._entries.update({key + at[len(source) :]: below for at, below in entries.items()})
        self._listed |= {key + at[len(source) :] for at in listed}

    def _take_below(self, key: Path) -> tuple[dict[Path, Stat | None], set[Path]]:
        below = [at for at in self._entries if is_within(at, key) and at != key]
        listed = {at for at in self._listed if is_within(at, key)}
        self._listed -= listed
        return {at: self._entries.pop(at) for at in below}, listed
