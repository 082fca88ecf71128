"""Written bytes on their way to the server, cut to the size of its messages."""

from collections import deque
from dataclasses import dataclass

import trio

from canfs.store import Path, Store

_PIECE_COST = 64  # the frames around a message, counted as bytes


@dataclass(slots=True)
class Piece:
    offset: int
    """For an append, where it was last sent to."""
    data: bytearray
    append: bool
    taken_at: float

    @property
    def end(self) -> int:
        return self.offset + len(self.data)

    def split(self, size: int) -> "Piece":
        """Keep `size` bytes, and return the rest."""
        rest = Piece(self.offset + size, self.data[size:], self.append, self.taken_at)
        del self.data[size:]
        return rest

    def fill_from(self, other: "Piece", chunk_size: int) -> None:
        """Move the start of `other` here, as far as both belong in one message."""
        room = chunk_size - len(self.data)
        if room <= 0 or self.append != other.append:
            return
        # A checkpoint lets other writers in, so it should not fall within an appended record.
        if self.append and room < len(other.data) <= chunk_size:
            return
        if not self.append and self.end != other.offset:
            return
        moved = other.data[:room]
        self.data += moved
        del other.data[:room]
        other.offset += len(moved)


class Queue(deque[Piece]):
    @property
    def overhead(self) -> int:
        """What scattered writes cost beyond their bytes."""
        return _PIECE_COST * max(0, len(self) - 2)

    def add(self, offset: int, data: bytes, *, append: bool, chunk_size: int) -> None:
        piece = Piece(offset, bytearray(data), append, trio.current_time())
        if self:
            self[-1].fill_from(piece, chunk_size)
        if piece.data:
            self.append(piece)

    def next_message(self, chunk_size: int) -> Piece:
        piece = self.popleft()
        if len(piece.data) > chunk_size:
            self.appendleft(piece.split(chunk_size))
        while self:
            piece.fill_from(self[0], chunk_size)
            if self[0].data:
                break
            self.popleft()
        return piece

    def drop_last(self, count: int) -> int:
        """Returns how many of `count` bytes there were."""
        dropped = 0
        while self and dropped < count:
            last = self[-1]
            dropped += len(last.split(max(0, len(last.data) - (count - dropped))).data)
            if not last.data:
                self.pop()
        return dropped

    def size_after(self, size: int) -> int:
        """Of a file that has `size` bytes before these pieces."""
        for piece in self:
            size = size + len(piece.data) if piece.append else max(size, piece.end)
        return size


async def count_landed(store: Store, path: Path, size: int, appended: list[Piece]) -> int:
    """How many pieces are in the file, which others may have appended to since.

    A piece that the file ends in the middle of is split there.
    """
    for index, piece in enumerate(appended):
        found = b""
        while (missing := min(piece.end, size) - piece.offset - len(found)) > 0:
            more = await store.read(path, piece.offset + len(found), missing)
            if not more:
                break
            found += more
        if found == piece.data:
            continue
        if found and piece.data.startswith(found):
            appended.insert(index + 1, piece.split(len(found)))
            return index + 1
        return index
    return len(appended)
