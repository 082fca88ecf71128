"""Directory entries (B.21)."""

import struct
from dataclasses import dataclass

from canfs.isobus.protocol.codes import Attributes
from canfs.isobus.protocol.packet import Malformed

_DETAILS = struct.Struct("<BHHI")
ENTRY_OVERHEAD = 1 + _DETAILS.size


@dataclass(frozen=True, slots=True)
class DirectoryEntry:
    name: bytes
    attributes: Attributes
    date: int
    time: int
    size: int

    def encode(self) -> bytes:
        details = _DETAILS.pack(self.attributes, self.date, self.time, self.size)
        return bytes([len(self.name)]) + self.name + details


def decode_entries(body: bytes, count: int | None = None) -> list[DirectoryEntry]:
    """`count` entries, or without it as many whole ones as there are. Raises `Malformed`."""
    entries: list[DirectoryEntry] = []
    start = 0
    while len(entries) != count:
        if start == len(body) or start + body[start] + ENTRY_OVERHEAD > len(body):
            if count is None:
                break
            raise Malformed(f"a listing announces {count} entries and has {len(entries)}")
        end = start + 1 + body[start]
        attributes, date, time, size = _DETAILS.unpack_from(body, end)
        name = body[start + 1 : end]
        entries.append(DirectoryEntry(name, Attributes(attributes), date, time, size))
        start = end + _DETAILS.size
    return entries
