"""RFSV16, the file service of SIBO."""

from canfs.psion.protocol import stamps
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.rfsv import Command, Drive, Opening, pack, take, unpack
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.store import Entry

MAX_DATA = 852
MAX_WRITE = MAX_DATA - 2
"""The handle counts too."""

OPEN = Command(0x00, "Hz", "H")
CLOSE = Command(0x02, "H")
READ = Command(0x04, "HH", "*")
READ_DIR = Command(0x06, "H", "*")
READ_DEVICE = Command(0x08, "H", "*")
WRITE = Command(0x0A, "H*")
SEEK = Command(0x0C, "HiH", "I")
FLUSH = Command(0x0E, "H")
SET_SIZE = Command(0x10, "HI")
RENAME = Command(0x12, "zz")
DELETE = Command(0x14, "z")
INFO = Command(0x16, "z", "*")
SET_ATTRIBUTES = Command(0x18, "HHz")
PARSE = Command(0x1A, "z", "*")
MAKE_DIR = Command(0x1C, "z")
DEVICE = Command(0x20, "z", "*")
PATH_TEST = Command(0x22, "z")
CHANGE_DIR = Command(0x26, "z")
SET_DATE = Command(0x28, "Iz")

# A mode is one of each of the first two lines, and any of the third.
OPENINGS, OPENING_MASK = {Opening.EXISTING: 0, Opening.NEW: 1, Opening.EMPTIED: 2}, 0x0F
BINARY, TEXT, FOLDER, DEVICES, STREAM_MASK = 0x00, 0x10, 0x30, 0x50, 0xF0
WRITING, RANDOM_ACCESS, SHARING = 0x100, 0x200, 0x400
# An entry's attributes
WRITABLE, HIDDEN, LABEL, DIRECTORY = 0x01, 0x02, 0x08, 0x10
_ORDINARY_FILE = 0x0520  # modified, readable, a stream
# A medium's types and flags
_UNKNOWN, _FLASH, _RAM, _ROM, _PROTECTED, _TYPE_MASK = 0, 3, 4, 5, 6, 0xFF
_FORMATTABLE, _INTERNAL, _DYNAMIC = 0x0800, 0x2000, 0x4000

LOCAL = "LOC::"
"""The device's own file system, which may stand before a drive's letter."""

_REPLY = 0x2A
_VERSION = 2
_INFO = "HHIII"
_DEVICE = "HHHII*"
_LABEL_SIZE = 32
_DEVICE_SIZE = 64
_NAMES = RULES[Variant.SIBO]


def encode_request(code: int, fields: bytes) -> bytes:
    return pack("Hs", code, fields)


def decode_request(message: bytes) -> tuple[int, bytes]:
    code, fields = unpack("Hs", message)
    return code, fields


def encode_reply(status: int, fields: bytes) -> bytes:
    return pack("Hs", _REPLY, pack("h*", status, fields))


def decode_reply(message: bytes) -> tuple[int, bytes]:
    kind, rest = unpack("Hs", message)
    if kind != _REPLY:
        raise Malformed("a message that is no answer")
    status, fields = unpack("h*", rest)
    return status, fields


def encode_info(entry: Entry) -> bytes:
    kind = DIRECTORY if entry.is_dir else _ORDINARY_FILE
    attributes = kind | WRITABLE * (not entry.read_only) | HIDDEN * entry.hidden
    return pack(_INFO, _VERSION, attributes, entry.size, stamps.to_sibo(entry.stamp or 0), 0)


def decode_info(name: str, data: bytes) -> Entry:
    _, attributes, size, modified, _ = unpack(_INFO, data)
    is_dir, stamp = bool(attributes & DIRECTORY), stamps.from_sibo(modified)
    # A folder need not claim to be writable for its files to be so.
    read_only = not attributes & (WRITABLE | DIRECTORY)
    return Entry(name, is_dir, 0 if is_dir else size, stamp, read_only, bool(attributes & HIDDEN))


def encode_entry(entry: Entry) -> bytes:
    return encode_info(entry) + pack("z", _NAMES.encode(entry.name))


def decode_entries(data: bytes) -> list[Entry]:
    """They follow their total length. A volume's label is no entry."""
    entries, data = [], data[2:]
    while data:
        _, attributes, *_, name, rest = unpack(_INFO + "z*", data)
        if not attributes & LABEL:
            entries.append(decode_info(_NAMES.decode(name), data))
        data = rest
    return entries


def encode_drive(drive: Drive | None) -> bytes:
    if drive is None:
        return pack(_DEVICE, _VERSION, _UNKNOWN, True, 0, 0, b"").ljust(_DEVICE_SIZE, b"\0")
    kind = _FLASH | _FORMATTABLE if drive.removable else _RAM | _INTERNAL | _DYNAMIC
    kind = _PROTECTED if drive.read_only else kind
    sizes = min(drive.total, 2**31 - 1), min(drive.free, 2**31 - 1)
    label = _NAMES.encode(drive.label)[: _LABEL_SIZE - 1]
    return pack(_DEVICE, _VERSION, kind, drive.removable, *sizes, label).ljust(_DEVICE_SIZE, b"\0")


def decode_drive(letter: str, data: bytes) -> Drive | None:
    """None for an empty slot."""
    _, kind, removable, total, free, rest = unpack(_DEVICE, data)
    if kind & _TYPE_MASK == _UNKNOWN and not total:
        return None
    label = _NAMES.decode(rest[:_LABEL_SIZE].partition(b"\0")[0])
    read_only = kind & _TYPE_MASK in (_ROM, _PROTECTED)
    return Drive(letter, label, 0, total, free, bool(removable), read_only)


def encode_listed_drive(letter: str, drive: Drive | None) -> bytes:
    return encode_drive(drive) + pack("z", f"{letter}:".encode())


def decode_listed_letter(data: bytes) -> str:
    letter, _ = take(data[_DEVICE_SIZE:], 1)
    return _NAMES.decode(letter).upper()


def encode_parsed(path: str) -> bytes:
    """The lengths of the file system, drive, folder, name and extension, then flags, then all."""
    folder, _, name = path[2:].rpartition("\\")
    stem = name.partition(".")[0]
    lengths = len(LOCAL), 2, len(folder) + 1, len(stem), len(name) - len(stem), 0
    return bytes(lengths) + pack("z", _NAMES.encode(LOCAL + path))
