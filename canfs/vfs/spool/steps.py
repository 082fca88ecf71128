"""One change that waits to be delivered."""

import json
import math
from dataclasses import asdict, dataclass, field, fields
from enum import StrEnum
from typing import NamedTuple

from canfs.store import Path
from canfs.vfs.interface import Metadata
from canfs.vfs.spool.journal import Segment

STEP_SIZE = 16 * 1024
"""The most data in a step: a second or two of wire, and one checkpoint on the server."""


class Kind(StrEnum):
    WRITE = "write"
    TRUNCATE = "truncate"
    METADATA = "metadata"
    MKDIR = "mkdir"
    REMOVE = "remove"
    RENAME = "rename"


class Seen(NamedTuple):
    """What the program was shown at a path. The server holding something else is a conflict."""

    size: int
    stamp: int | None = None
    """None without a clock, or where earlier steps are still going to change it."""
    is_dir: bool = False


@dataclass(slots=True)
class Place:
    """A step's records lie between `start` and `end`, among those of other steps."""

    segment: Segment
    start: int
    end: int


@dataclass(slots=True, eq=False)
class Step:
    kind: Kind
    path: Path
    time_ns: int = 0
    seen: Seen | None = None
    """None if nothing was at `path`."""
    file: int = 0
    """Shared by steps that build on each other, so that they are set aside together."""
    offset: int | None = None
    """Where a WRITE goes, None being the server's end. The new size for a TRUNCATE."""
    fresh: bool = False
    """A WRITE or MKDIR that starts from nothing."""
    metadata: Metadata | None = None
    target: Path | None = None
    replaced: Seen | None = None
    replaced_file: int = 0
    whole: bool = False
    """All of the file that a RENAME moves came from the spool."""

    serial: int = field(default=0, init=False)
    length: int = field(default=0, init=False)
    place: Place = field(init=False)
    due: float = field(default=-math.inf, init=False)
    """Until then it waits for more data."""

    @property
    def appends(self) -> bool:
        return self.kind is Kind.WRITE and self.offset is None

    @property
    def is_dir(self) -> bool:
        return self.kind is Kind.MKDIR or (self.seen is not None and self.seen.is_dir)

    @property
    def seen_size(self) -> int:
        return self.seen.size if self.seen else 0

    @property
    def paths(self) -> tuple[Path, ...]:
        return (self.path,) if self.target is None else (self.path, self.target)

    def encode(self) -> bytes:
        values = {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.init and getattr(self, each.name) != each.default
        }
        return json.dumps(values, separators=(",", ":"), default=asdict).encode()

    @classmethod
    def decode(cls, body: bytes) -> "Step":
        values = json.loads(body)
        for name in values.keys() & _DECODERS.keys():
            values[name] = _DECODERS[name](values[name])  # type: ignore[operator]
        return cls(**values)


_DECODERS = {
    "kind": Kind,
    "path": tuple,
    "target": tuple,
    "seen": Seen._make,
    "replaced": Seen._make,
    "metadata": lambda values: Metadata(**values),
}
