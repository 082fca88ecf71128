"""A file or folder as it will be once its steps are delivered."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from canfs.store import Path
from canfs.vfs.catalog import merged
from canfs.vfs.interface import Metadata, Stat
from canfs.vfs.spool.steps import Kind, Seen, Step


class Piece(NamedTuple):
    start: int
    end: int
    step: Step | None
    """None where an unlinked file holds the bytes itself."""


@dataclass(slots=True)
class View:
    stat: Stat | None
    origin: Path | None
    """Where the server has it now. None if it owes nothing to the server."""
    base: int = 0
    """How much of the server's file lies under the pieces."""
    pieces: list[Piece] = field(default_factory=list)
    last: Step | None = None

    @property
    def size(self) -> int:
        return self.stat.size if self.stat else 0

    @property
    def file(self) -> int:
        return self.last.file if self.last else 0

    @property
    def seen(self) -> Seen | None:
        if self.stat is None:
            return None
        return Seen(self.size, None if self.last else self.stat.stamp, self.stat.is_dir)

    def apply(self, step: Step) -> None:
        self.last = step
        if self.stat is None:
            self.stat = Stat(step.path[-1], step.is_dir, 0, step.time_ns)
        if step.kind is Kind.WRITE:
            if step.fresh:
                self.resize(0, step.time_ns)
            start = self.size if step.offset is None else step.offset
            self.add(Piece(start, start + step.length, step), step.time_ns)
        elif step.kind is Kind.TRUNCATE:
            self.resize(step.offset or 0, step.time_ns)
        elif step.target:
            self.stat = replace(self.stat, name=step.target[-1])
        if step.metadata:
            # A time given at creation does not outlive the first write.
            self.change(replace(step.metadata, mtime_ns=None) if step.length else step.metadata)

    def add(self, piece: Piece, time_ns: int) -> None:
        assert self.stat
        if self.pieces and self.pieces[-1].step is piece.step:
            last = self.pieces[-1]
            if last.start <= piece.start <= last.end <= piece.end:
                piece = piece._replace(start=self.pieces.pop().start)
        self.pieces.append(piece)
        if piece.end > piece.start:
            self.stat = replace(self.stat, size=max(self.size, piece.end), mtime_ns=time_ns)

    def resize(self, size: int, time_ns: int) -> None:
        assert self.stat
        self.stat = replace(self.stat, size=size, mtime_ns=time_ns)
        self.base = min(self.base, size)
        self.pieces = [p._replace(end=min(p.end, size)) for p in self.pieces if p.start < size]

    def change(self, metadata: Metadata) -> None:
        assert self.stat
        self.stat = merged(self.stat, metadata)
        if metadata.mode is not None and not self.stat.is_dir:
            self.stat = replace(self.stat, read_only=not metadata.mode & 0o200)

    def needs_base(self, start: int, end: int) -> bool:
        """Whether any byte of the range has to come from the server."""
        end = min(end, self.base)
        for piece in sorted((p.start, p.end) for p in self.pieces if p.start < end):
            if piece[0] <= start:
                start = max(start, piece[1])
        return start < end
