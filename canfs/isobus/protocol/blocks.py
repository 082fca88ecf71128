"""File data as it crosses between two canfs nodes: in blocks that are each packed on their own."""

import lzma
import zlib
from typing import NamedTuple

from canfs.isobus.protocol.codes import MAX_DATA
from canfs.isobus.protocol.packet import Malformed

# The fastest preset packs task data a quarter smaller than zlib's best, in less time.
_FILTERS = [{"id": lzma.FILTER_LZMA2, "preset": 1, "dict_size": 2**16, "lc": 1, "pb": 0}]
_WORTHWHILE = 0.97
_HIGHEST_RATIO = 40  # bounds the work for a small message
_MARGIN = 0.95


class Block(NamedTuple):
    size: int
    """How many bytes of the file it stands for."""
    body: bytes
    """Packed if it is shorter than `size`, else the bytes themselves."""

    @classmethod
    def as_is(cls, data: bytes) -> "Block":
        return cls(len(data), data)

    def unpack(self) -> bytes:
        """Raises `Malformed`. Never makes more than `size` bytes, whatever the body says."""
        if len(self.body) == self.size:
            return self.body
        if not len(self.body) < self.size <= MAX_DATA:
            raise Malformed(f"a block of {len(self.body)} bytes cannot stand for {self.size}")
        unpacker = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=_FILTERS)
        try:
            data = unpacker.decompress(self.body, self.size + 1)
        except lzma.LZMAError:
            raise Malformed("a block does not unpack") from None
        if len(data) != self.size or not unpacker.eof or unpacker.unused_data:
            raise Malformed(f"a block does not unpack to the {self.size} bytes that it announces")
        return data


def pack(data: bytes, room: int) -> Block:
    """About as much of the start of `data` as fits a body of `room` bytes, and never less."""
    as_is = data[:room]
    # A far quicker look, so that data which will not shrink leaves the wire no time to idle.
    if len(zlib.compress(as_is, 1)) < len(as_is) * _WORTHWHILE:
        size = min(len(data), MAX_DATA, room * _HIGHEST_RATIO)
        while size >= len(as_is):
            body = lzma.compress(data[:size], lzma.FORMAT_RAW, filters=_FILTERS)
            if len(body) <= min(room, size - 1):
                return Block(size, body)
            size = int(size * min(1, room / len(body)) * _MARGIN)
    return Block.as_is(as_is)
