"""The numbers of ISO 11783-13: parameter groups, commands, errors, flags, limits and timers."""

from enum import IntEnum, IntFlag
from typing import Self

CLIENT_TO_SERVER = 0xAA00
SERVER_TO_CLIENT = 0xAB00
STATUS_PRIORITY = 5

LATEST_VERSION = 4
UNSTATED_VERSION = 0xFF
"""What a client of version 2 or older sends in place of its version."""

NO_HANDLE = 0xFF
NO_TAN = 0xFF
MAX_DATA = 65530
MAX_TP_DATA = 1780
MAX_SIZE = 2**32 - 1
SPACE_UNIT = 512

STATUS_INTERVAL = 2.0
BUSY_INTERVAL = 0.2
MAINTENANCE_INTERVAL = 2.0
REQUEST_TIMEOUT = 0.6
CONNECTION_TIMEOUT = 6.0
REMOVAL_HOLD = 2.0


class _Byte(IntEnum):
    """Peers send values that the standard reserves, so any value is let through."""

    @classmethod
    def _missing_(cls, value: object) -> Self | None:
        if not isinstance(value, int):
            return None
        member = int.__new__(cls, value)
        member._name_ = f"UNKNOWN_{value}"
        member._value_ = value
        return member

    @property
    def text(self) -> str:
        return self.name.lower().replace("_", " ")


class Command(_Byte):
    STATUS = 0x00
    """Connection maintenance, when it comes from a client."""
    GET_PROPERTIES = 0x01
    VOLUME_STATUS = 0x02
    GET_CURRENT_DIRECTORY = 0x10
    CHANGE_CURRENT_DIRECTORY = 0x11
    OPEN = 0x20
    SEEK = 0x21
    READ = 0x22
    WRITE = 0x23
    CLOSE = 0x24
    MOVE = 0x30
    DELETE = 0x31
    GET_ATTRIBUTES = 0x32
    SET_ATTRIBUTES = 0x33
    GET_DATE_TIME = 0x34
    INITIALIZE_VOLUME = 0x40


class ErrorCode(_Byte):
    SUCCESS = 0
    ACCESS_DENIED = 1
    INVALID_ACCESS = 2
    TOO_MANY_FILES_OPEN = 3
    NOT_FOUND = 4
    INVALID_HANDLE = 5
    INVALID_SOURCE_NAME = 6
    INVALID_DESTINATION_NAME = 7
    OUT_OF_SPACE = 8
    WRITE_FAILED = 9
    MEDIA_NOT_PRESENT = 10
    READ_FAILED = 11
    NOT_SUPPORTED = 12
    NOT_INITIALIZED = 13
    INVALID_LENGTH = 42
    OUT_OF_MEMORY = 43
    OTHER_ERROR = 44
    END_OF_FILE = 45
    TAN_ERROR = 46
    MALFORMED_REQUEST = 47


class Busy(IntFlag):
    READING = 0x01
    WRITING = 0x02


class Capabilities(IntFlag):
    MULTIPLE_VOLUMES = 0x01
    REMOVABLE_VOLUMES = 0x02


class Access(IntEnum):
    """The two low bits of Open's flags, which are a number rather than bits."""

    READ = 0
    WRITE = 1
    READ_WRITE = 2
    DIRECTORY = 3


class OpenFlags(IntFlag):
    CREATE = 0x04
    APPEND = 0x08
    EXCLUSIVE = 0x10
    REPORT_HIDDEN = 0x20


class Attributes(IntFlag):
    READ_ONLY = 0x01
    HIDDEN = 0x02
    SUPPORTS_HIDDEN = 0x04
    VOLUME = 0x08
    DIRECTORY = 0x10
    LONG_NAMES = 0x20
    NOT_REMOVABLE = 0x40
    CASE_SENSITIVE = 0x80


class Change(_Byte):
    """What Set Attributes does to one attribute."""

    CLEAR = 0
    SET = 1
    KEEP = 3

    @classmethod
    def to(cls, value: bool | None) -> "Change":
        return cls.KEEP if value is None else cls(int(value))

    @property
    def outcome(self) -> bool | None:
        """The attribute's new value. None leaves it, as the reserved value does."""
        return bool(self) if self in (Change.CLEAR, Change.SET) else None


class Whence(_Byte):
    START = 0
    CURRENT = 1
    END = 2


class ReportHidden(_Byte):
    """Read's sixth byte, before version 4."""

    NO = 0
    YES = 1
    UNSTATED = 0xFF


class Handling(IntFlag):
    COPY = 0x01
    FORCE = 0x02
    RECURSIVE = 0x04


class VolumeFlags(IntFlag):
    OVERWRITE = 0x01
    USE_GIVEN_SPACE = 0x02


class VolumeMode(IntFlag):
    IN_USE = 0x01
    PREPARE_FOR_REMOVAL = 0x02


class VolumeState(_Byte):
    PRESENT = 0
    IN_USE = 1
    PREPARING_FOR_REMOVAL = 2
    REMOVED = 3
    UNSTATED = 0xFF
