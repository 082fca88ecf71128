"""Which parts of a file are the store's, and which have been written over."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Generic, TypeVar

Source = TypeVar("Source")


@dataclass(frozen=True, slots=True)
class Piece(Generic[Source]):
    start: int
    end: int
    source: Source
    skip: int
    """Bytes of the source's data that lie before `start`."""

    def starting_at(self, start: int) -> "Piece[Source]":
        return Piece(start, self.end, self.source, self.skip + start - self.start)

    def continues_in(self, other: "Piece[Source]") -> bool:
        adjacent = (self.end, self.skip + self.end - self.start) == (other.start, other.skip)
        return adjacent and self.source is other.source

    def ending_at(self, end: int) -> "Piece[Source]":
        return Piece(self.start, end, self.source, self.skip)


class Layout(Generic[Source]):
    """Pieces lie over the first `base` bytes of the store's file, and over zeros beyond those."""

    def __init__(self, base: int) -> None:
        self.base = self.size = base
        self.pieces: list[Piece[Source]] = []

    def put(self, start: int, length: int, source: Source, skip: int = 0) -> None:
        if not length:
            return
        first, last = self._first_after(start), self._first_after(start + length)
        new = [Piece(start, start + length, source, skip)]
        if first < len(self.pieces) and self.pieces[first].start < start:
            new.insert(0, self.pieces[first].ending_at(start))
        elif first and (before := self.pieces[first - 1]).continues_in(new[0]):
            new, first = [before.ending_at(start + length)], first - 1
        if last < len(self.pieces) and self.pieces[last].start < start + length:
            new.append(self.pieces[last].starting_at(start + length))
            last += 1
        self.pieces[first:last] = new
        self.size = max(self.size, start + length)

    def resize(self, size: int) -> None:
        first = self._first_after(size)
        cut = [
            piece.ending_at(size) for piece in self.pieces[first : first + 1] if piece.start < size
        ]
        self.pieces[first:] = cut
        self.base, self.size = min(self.base, size), size

    def at(self, offset: int) -> tuple[Piece[Source] | None, int]:
        """The piece from `offset` on, if one lies there, and where that answer stops holding."""
        index = self._first_after(offset)
        piece = self.pieces[index] if index < len(self.pieces) else None
        if piece and piece.start <= offset:
            return piece.starting_at(offset), piece.end
        end = piece.start if piece else self.size
        return None, min(end, self.base) if offset < self.base else end

    def _first_after(self, offset: int) -> int:
        return bisect_right(self.pieces, offset, key=lambda piece: piece.end)
