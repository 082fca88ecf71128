"""What the programs were promised, and whether the sticks bear it out."""

import math
import re
import zlib
from dataclasses import dataclass, field

ANY = object()
"""A file whose writer has not been told that it is safe: any content, or none at all."""


class Violation(AssertionError):
    pass


@dataclass(eq=False)
class Promise:
    """Success that a program was told of. A power cut takes back those not yet durable."""

    given_at: float | None = None
    durable: bool = False

    @property
    def holds(self):
        return self.given_at is not None


@dataclass
class Line:
    data: bytes
    promise: Promise = field(default_factory=Promise)
    sticks: frozenset | None = None
    """Those that it may have been meant for. None if its call never returned."""


@dataclass
class Log:
    """`NAME.1`, `NAME.2` and so on, then `NAME.LOG`, hold the lines in order."""

    name: str
    old: list[bytes]
    """What each stick held at first."""
    lines: list[Line] = field(default_factory=list)
    theirs: list[tuple[object, bytes]] = field(default_factory=list)
    """Each line that the terminal added, with its stick."""
    rotations: int = 0

    def check(self, trees, whole_lines, *, runs):
        names = [f"{self.name}.{n + 1}" for n in range(self.rotations)] + [f"{self.name}.LOG"]
        ours = {}
        for old, (stick, tree) in zip(self.old, trees.items(), strict=True):
            content = b"".join(tree.get(name, b"") for name in names)
            if not content.startswith(old):
                raise Violation(f"{self.name}: what was there before is damaged")
            for line in [line for where, line in self.theirs if where is stick]:
                if content.count(line) != 1:
                    raise Violation(f"{self.name}: the terminal's {line} is damaged or doubled")
                # A line of ours that had arrived in part cannot be taken back. It is sent anew.
                before, _, after = content.partition(line)
                content = before[: before.rfind(b"\n") + 1] + after
            ours[stick] = content[len(old) :]
            self._check_order(ours[stick], whole_lines, runs)
        for line in self.lines:
            count = sum(content.count(line.data) for content in ours.values())
            if count > 1 or (line.promise.holds and not count):
                raise Violation(f"{self.name}: {line.data[:12]} is there {count} times")
            for stick, content in ours.items():
                if line.sticks and stick not in line.sticks and line.data in content:
                    raise Violation(f"{self.name}: {line.data[:12]} reached stick {stick.label}")

    def _check_order(self, content, whole_lines, runs):
        """Nothing but lines, in that many ordered runs. One never promised may be cut short."""
        ends = {0}
        for line in self.lines * runs:
            for at in [*ends]:
                if content.startswith(line.data, at):
                    ends.add(at + len(line.data))
                elif not whole_lines and not line.promise.holds:
                    pairs = enumerate(zip(content[at:], line.data, strict=False))
                    same = next((i for i, (a, b) in pairs if a != b), len(content) - at)
                    ends.update(range(at, at + same + 1))
        if len(content) not in ends:
            raise Violation(f"{self.name}: stray bytes {content[max(ends) :][:30]} at {max(ends)}")


@dataclass
class Chapter:
    """A folder and each state it went through. Its program leaves it at the first failure."""

    folder: str
    states: list[tuple[Promise, dict]]
    sticks: frozenset | None = None
    """Those that it may have been meant for."""
    is_cut: bool = False
    """The journal was cut after it began."""

    @property
    def now(self):
        return self.states[-1][1]

    def find(self, trees):
        """Its part of the one stick that has it."""
        found = {}
        for stick, tree in trees.items():
            part = {path: data for path, data in tree.items() if path.split("/")[0] == self.folder}
            if part and (found or (self.sticks and stick not in self.sticks)):
                raise Violation(f"{self.folder} reached stick {stick.label}: {sizes(part)}")
            found = found or part
        return found

    def check(self, found, *, has_aliases):
        last = max(n for n, (promise, _) in enumerate(self.states) if promise.holds)
        allowed = [state for _, state in self.states[last:]]
        if has_aliases:
            found, *allowed = map(_without_temporary_names, [found, *allowed])
        if not any(_matches(found, state) for state in allowed):
            raise Violation(
                f"{self.folder} holds {sizes(found)}, but should be one of {[*map(sizes, allowed)]}"
            )


class History:
    """Each version of the files that only the terminal writes. None is a missing file."""

    def __init__(self):
        self._versions = {}

    def record(self, stick, path, data, time):
        versions = self._versions.setdefault((stick, path), [])
        if versions:
            versions[-1] = versions[-1][0], time
        versions.append((data, math.inf))

    def since(self, time, sticks, path):
        return [data for s in sticks for data, end in self._versions[s, path] if end > time]


def _without_temporary_names(state):
    """A volume that cannot hold rsync's temporary name has an alias in its place."""
    plain = {}
    for path, data in state.items():
        path = re.sub(r"/(\.[^/]*|_[^/]*\.TMP)$", "/(temporary)", path)
        plain[path + "+" * (path in plain)] = data
    return plain


def _matches(found, state):
    return all(
        state.get(path, 0) is ANY or state.get(path, 0) == found.get(path, 0)
        for path in found.keys() | state.keys()
    )


def sizes(state):
    return {path: brief(data) for path, data in sorted(state.items())}


def brief(data):
    if data is None or data is ANY:
        return "no file" if data is None else "any"
    return f"{len(data)} bytes #{zlib.crc32(data):08x}"
