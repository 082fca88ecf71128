"""What the programs were promised, and whether the sticks bear it out."""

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
    first_stick_only: bool = False


@dataclass
class Log:
    """`NAME.1`, `NAME.2` and so on, then `NAME.LOG`, hold the lines in order."""

    name: str
    old: bytes
    lines: list[Line] = field(default_factory=list)
    rotations: int = 0

    def check(self, trees, whole_lines):
        names = [f"{self.name}.{n + 1}" for n in range(self.rotations)] + [f"{self.name}.LOG"]
        first, second = (b"".join(tree.get(name, b"") for name in names) for tree in trees)
        if not first.startswith(self.old):
            raise Violation(f"{self.name}: what was there before is damaged")
        for content in (first[len(self.old) :], second):
            self._check_order(content, whole_lines)
        for line in self.lines:
            count = first.count(line.data) + second.count(line.data)
            if count > 1 or (line.promise.holds and not count):
                raise Violation(f"{self.name}: {line.data[:12]} is there {count} times")
            if line.first_stick_only and line.data in second:
                raise Violation(f"{self.name}: {line.data[:12]} reached another volume")

    def _check_order(self, content, whole_lines):
        """Nothing but lines, in order. One that was never promised may be cut short."""
        ends = {0}
        for line in self.lines:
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

    @property
    def now(self):
        return self.states[-1][1]

    def check(self, trees):
        found = [
            {path: data for path, data in tree.items() if path.split("/")[0] == self.folder}
            for tree in trees
        ]
        last = max(n for n, (promise, _) in enumerate(self.states) if promise.holds)
        allowed = [state for _, state in self.states[last:]]
        if all(found):
            raise Violation(f"{self.folder} is on both sticks: {[*map(_sizes, found)]}")
        if not any(_matches(found[0] or found[1], state) for state in allowed):
            raise Violation(
                f"{self.folder} holds {_sizes(found[0] or found[1])}, "
                f"but should be one of {[*map(_sizes, allowed)]}"
            )


def _matches(found, state):
    return all(
        state.get(path, 0) is ANY or state.get(path, 0) == found.get(path, 0)
        for path in found.keys() | state.keys()
    )


def _sizes(state):
    def size(data):
        return "folder" if data is None else "any" if data is ANY else (len(data), data[-4:].hex())

    return {path: size(data) for path, data in sorted(state.items())}
