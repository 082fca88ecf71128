"""RFSV32, the file service of EPOC."""

from canfs.psion.protocol import stamps
from canfs.psion.protocol.names import RULES
from canfs.psion.protocol.rfsv import Command, Drive, Opening, pack, take, unpack
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.store import Entry

MAX_DATA = 2048

CLOSE = Command(0x01, "I")
OPEN_DIR = Command(0x10, "Is", "I")
READ_DIR = Command(0x12, "I", "*")
DRIVE_LIST = Command(0x13, "", "*")
VOLUME = Command(0x14, "I", "*")
OPEN_FILE = Command(0x16, "Is", "I")
READ = Command(0x18, "II", "*")
WRITE = Command(0x19, "I*")
SEEK = Command(0x1A, "iII", "I")
DELETE = Command(0x1B, "s")
ENTRY = Command(0x1C, "s", "*")
FLUSH = Command(0x1D, "I")
SET_SIZE = Command(0x1E, "II")
RENAME = Command(0x1F, "ss")
MAKE_DIRS = Command(0x20, "s")
REMOVE_DIR = Command(0x21, "s")
SET_ATTRIBUTES = Command(0x22, "IIs")
ATTRIBUTES = Command(0x23, "s", "I")
SET_MODIFIED = Command(0x24, "Qs")
MODIFIED = Command(0x25, "s", "Q")
SET_SESSION_PATH = Command(0x26, "s")
SESSION_PATH = Command(0x27, "", "s")
COPY = Command(0x28, "III", "I")
CREATE_FILE = Command(0x29, "Is", "I")
REPLACE_FILE = Command(0x2A, "Is", "I")
PATH_TEST = Command(0x2B, "s")
REPLACE = Command(0x32, "ss")

OPENERS = {Opening.EXISTING: OPEN_FILE, Opening.NEW: CREATE_FILE, Opening.EMPTIED: REPLACE_FILE}

# A file's mode
SHARE_READING, SHARE_ANY, WRITING = 0x001, 0x002, 0x200
# An entry's attributes
READ_ONLY, HIDDEN, SYSTEM, DIRECTORY, ARCHIVE, LABEL = 0x01, 0x02, 0x04, 0x10, 0x20, 0x40
# A drive's
_LOCAL, _IN_ROM, _INTERNAL, _REMOVABLE = 0x01, 0x02, 0x10, 0x20
# A medium's, and its types
_VARIABLE_SIZE, _FORMATTABLE, _PROTECTED = 0x01, 0x04, 0x08
_ABSENT, _HARD_DISK, _RAM, _ROM = 0, 3, 5, 7

_REPLY = 0x11
_GOOD_BATTERY = 3
_ENTRY = "IIIQIIII*"
_VOLUME = "IIIIIQQI*"
_NAMES = RULES[Variant.EPOC]


def encode_request(code: int, operation: int, fields: bytes) -> bytes:
    return pack("HH*", code, operation, fields)


def decode_request(message: bytes) -> tuple[int, int, bytes]:
    code, operation, fields = unpack("HH*", message)
    return code, operation, fields


def encode_reply(operation: int, status: int, fields: bytes) -> bytes:
    return pack("HHi*", _REPLY, operation, status, fields)


def decode_reply(operation: int, message: bytes) -> tuple[int, bytes]:
    kind, answered, status, fields = unpack("HHi*", message)
    if (kind, answered) != (_REPLY, operation):
        raise Malformed("an answer to another request")
    return status, fields


def attributes_of(entry: Entry) -> int:
    kind = DIRECTORY if entry.is_dir else ARCHIVE
    return kind | READ_ONLY * entry.read_only | HIDDEN * entry.hidden


def encode_entry(entry: Entry) -> bytes:
    """With no short name and no UIDs."""
    name, modified = _NAMES.encode(entry.name), stamps.to_epoc(entry.stamp or 0)
    padded = name + bytes(-len(name) % 4)
    return pack(_ENTRY, 0, attributes_of(entry), entry.size, modified, 0, 0, 0, len(name), padded)


def decode_entries(data: bytes) -> list[Entry]:
    """A volume's label is no entry."""
    entries = []
    while data:
        short_length, attributes, size, modified, *_, length, data = unpack(_ENTRY, data)
        name, data = take(data, length)
        _, data = take(data[-length % 4 :], short_length)
        data = data[-short_length % 4 :]
        is_dir = bool(attributes & DIRECTORY)
        flags = bool(attributes & READ_ONLY), bool(attributes & HIDDEN)
        if not attributes & LABEL:
            size, stamp = 0 if is_dir else size, stamps.from_epoc(modified)
            entries.append(Entry(_NAMES.decode(name), is_dir, size, stamp, *flags))
    return entries


def drive_attributes(removable: bool) -> int:
    return _LOCAL | (_REMOVABLE if removable else _INTERNAL)


def encode_drive(drive: Drive) -> bytes:
    label = _NAMES.encode(drive.label)
    kind, medium = (_HARD_DISK, 0) if drive.removable else (_RAM, _VARIABLE_SIZE)
    medium |= _PROTECTED if drive.read_only else _FORMATTABLE
    head = kind, _GOOD_BATTERY, drive_attributes(drive.removable), medium, drive.serial
    return pack(_VOLUME, *head, drive.total, drive.free, len(label), label)


def decode_drive(letter: str, data: bytes) -> Drive | None:
    """None for an empty slot."""
    kind, _, attributes, medium, serial, total, free, length, rest = unpack(_VOLUME, data)
    if kind == _ABSENT:
        return None
    read_only = bool(kind == _ROM or attributes & _IN_ROM or medium & _PROTECTED)
    label = _NAMES.decode(rest[:length])
    return Drive(letter, label, serial, total, free, bool(attributes & _REMOVABLE), read_only)
