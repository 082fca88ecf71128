"""The steps not yet delivered, indexed so that any path can be traced back to the server."""

import math
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter

from canfs.store import Path
from canfs.vfs.names import is_within
from canfs.vfs.spool.steps import Kind, Step

_serial = attrgetter("serial")


@dataclass(slots=True)
class History:
    origin: Path | None
    """Where on the server the path's content starts out, if anywhere."""
    steps: list[Step] = field(default_factory=list)
    """What happens to it from there, oldest first."""
    aliases: list[Path] = field(default_factory=list)
    """The keys that it has had on the way."""


class Backlog:
    def __init__(self, key: Callable[[Path], Path]) -> None:
        self.steps: deque[Step] = deque()
        self.size = 0
        self.files: Counter[int] = Counter()
        self._key = key
        self._edits: dict[Path, list[Step]] = {}
        self._cuts: dict[Path, list[Step]] = {}
        """Steps after which a path, and all below it, means something else than before."""
        self._names: dict[Path, Counter[str]] = {}

    def add(self, step: Step) -> None:
        self.steps.append(step)
        self._count(step, 1)
        for index, key in self._places(step):
            index.setdefault(key, []).append(step)

    def grow(self, step: Step, length: int) -> None:
        step.length += length
        self.size += length

    def pop(self) -> Step:
        step = self.steps.popleft()
        self._count(step, -1)
        for index, key in self._places(step):
            del index[key][0]
            if not index[key]:
                del index[key]
        return step

    def touches(self, path: Path) -> bool:
        """Whether a step names this path or one below it."""
        key = self._key(path)
        return key[-1] in self._names.get(key[:-1], ()) if key else bool(self.steps)

    def names(self, history: History) -> list[str]:
        """The keys in a folder that the server's listing may be wrong about."""
        return sorted({name for key in history.aliases for name in self._names.get(key, ())})

    def trace(self, path: Path, before: float = math.inf) -> History:
        history = History(None)
        while True:
            key = self._key(path)
            history.aliases.append(key)
            cut = self._last_cut(key, before)
            edits = self._edits.get(key, [])
            start = bisect_left(edits, cut.serial if cut else 0, key=_serial)
            history.steps[:0] = edits[start : bisect_left(edits, before, key=_serial)]
            if cut is None:
                history.origin = path
                return history
            if cut.target is None or not is_within(key, self._key(cut.target)):
                return history
            if len(path) == len(cut.target):
                history.steps.insert(0, cut)
            path, before = cut.path + path[len(cut.target) :], cut.serial

    def _last_cut(self, key: Path, before: float) -> Step | None:
        latest = []
        for depth in range(1, len(key) + 1):
            cuts = self._cuts.get(key[:depth], [])
            if count := bisect_left(cuts, before, key=_serial):
                latest.append(cuts[count - 1])
        return max(latest, key=_serial, default=None)

    def _places(self, step: Step) -> Iterator[tuple[dict[Path, list[Step]], Path]]:
        if step.kind in (Kind.REMOVE, Kind.RENAME):
            for key in {self._key(path) for path in step.paths}:
                yield self._cuts, key
        else:
            yield self._edits, self._key(step.path)
            if step.fresh and (step.seen is None or step.is_dir):
                yield self._cuts, self._key(step.path)

    def _count(self, step: Step, sign: int) -> None:
        self.size += sign * step.length
        for file in (step.file, step.replaced_file):
            self.files[file] += sign
            if not self.files[file]:
                del self.files[file]
        for key in map(self._key, step.paths):
            for depth, name in enumerate(key):
                names = self._names.setdefault(key[:depth], Counter())
                names[name] += sign
                if not names[name]:
                    del names[name]
                if not names:
                    del self._names[key[:depth]]
