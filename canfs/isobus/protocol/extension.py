"""The messages between two canfs nodes. docs/two-nodes.md has their layouts."""

import struct
from dataclasses import astuple, dataclass, fields
from typing import ClassVar, Self

from canfs.isobus import two_nodes
from canfs.isobus.protocol import requests
from canfs.isobus.protocol.codes import Command, ErrorCode
from canfs.isobus.protocol.packet import FRAME_SIZE, Malformed, Packet
from canfs.isobus.protocol.responses import Response

READ_OVERHEAD, WRITE_OVERHEAD = 3, 4
"""Bytes beside a block's body, over what a standard Read or Write has beside its data."""

DIGEST_SIZE = 16
DIGEST_BLOCK_SIZES = range(256, 65_536 + 1)
_MOST_DIGESTS, _MOST_DIGESTED = 4000, 2**23

_OUTCOME = struct.Struct("<BH")


def most_digests(block_size: int) -> int:
    """In one request: it bounds the answer, and the server's work."""
    return min(_MOST_DIGESTS, _MOST_DIGESTED // block_size)


@dataclass(frozen=True)
class Outcome(Response):
    """The answer to every request here. A server that lacks them gives a `WriteResponse`."""

    COMMAND = Command.WRITE
    count: int = 0
    """File bytes read or written, or digests."""
    body: bytes = b""

    def encode(self) -> bytes:
        return two_nodes.header(self.tan) + _OUTCOME.pack(self.error, self.count) + self.body

    @classmethod
    def decode(cls, data: bytes, *, salvage: bool = False) -> Self:
        if len(data) < FRAME_SIZE:
            raise Malformed(f"Outcome has {len(data)} bytes and needs {FRAME_SIZE}")
        error, count = _OUTCOME.unpack_from(data, two_nodes.HEADER_SIZE)
        return cls(count, data[FRAME_SIZE:], tan=data[1], error=ErrorCode(error))


@dataclass(frozen=True)
class Extended(requests.Request[Outcome]):
    """Its fields are the numbers that `NUMBERS` lays out, and perhaps a last one for the rest."""

    COMMAND = Command.WRITE
    OPERATION: ClassVar[int]
    NUMBERS: ClassVar[struct.Struct]
    WRITES: ClassVar[bool] = True

    def encode(self) -> bytes:
        _, *values = astuple(self)
        rest = values.pop() if self._has_rest() else b""
        head = two_nodes.header(self.tan) + bytes([self.OPERATION])
        return b"".join([head, self.NUMBERS.pack(*values), rest])

    @classmethod
    def decode(cls, data: bytes, *, salvage: bool = False) -> Self:
        start = two_nodes.HEADER_SIZE + 1
        end = start + cls.NUMBERS.size
        if len(data) < end or (len(data) > end and not cls._has_rest()):
            raise Malformed(f"{cls.__name__} cannot have {len(data)} bytes")
        rest = [data[end:]] if cls._has_rest() else []
        return cls(*cls.NUMBERS.unpack_from(data, start), *rest, tan=data[1])

    @classmethod
    def _has_rest(cls) -> bool:
        return fields(cls)[-1].type is bytes


@dataclass(frozen=True)
class ReadBlock(Extended):
    OPERATION, NUMBERS, WRITES = 1, struct.Struct("<BHH"), False
    handle: int
    count: int
    """The most file bytes."""
    room: int
    """The longest body."""


@dataclass(frozen=True)
class WriteBlock(Extended):
    OPERATION, NUMBERS = 2, struct.Struct("<BH")
    handle: int
    count: int
    body: bytes


@dataclass(frozen=True)
class GetDigests(Extended):
    OPERATION, NUMBERS, WRITES = 3, struct.Struct("<BIIH"), False
    handle: int
    offset: int
    block_size: int
    count: int


@dataclass(frozen=True)
class Truncate(Extended):
    OPERATION, NUMBERS = 4, struct.Struct("<BI")
    handle: int
    size: int


@dataclass(frozen=True)
class SetTime(Extended):
    OPERATION, NUMBERS = 5, struct.Struct("<q")
    CHANGES_BY_PATH = True
    mtime_ns: int
    path: bytes


_KINDS = {kind.OPERATION: kind for kind in (ReadBlock, WriteBlock, GetDigests, Truncate, SetTime)}


def decode_request(data: bytes) -> Packet:
    """As `requests.decode_request`, for a server that has the extension."""
    # In a single frame the mark is a foreign client's slip, and gets the standard's answer.
    if len(data) <= FRAME_SIZE or not two_nodes.is_marked(data):
        return requests.decode_request(data)
    operation = data[two_nodes.HEADER_SIZE]
    if operation not in _KINDS:
        raise Malformed(f"no such operation between two canfs nodes: {operation}")
    return _KINDS[operation].decode(data)
