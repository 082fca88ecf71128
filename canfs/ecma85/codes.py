"""The values that parameters take, and diagnostics (4.3.2)."""

from dataclasses import dataclass
from enum import STRICT, IntEnum, IntFlag

KILO = 1000
MAX_NUMBER = 2**32 - 1


class Severity(IntEnum):
    SUCCESS = 0
    WARNING = 1
    RECOVERABLE = 2
    FAILURE = 3


class Reason(IntEnum):
    NO_REASON_PROVIDED = 0
    NON_STANDARD_REASON = 1
    UNSET_PARAMETER_VALUE = 2
    ILLEGAL_PARAMETER_VALUE = 3
    UNSUPPORTED_PARAMETER_VALUE = 4
    ILLEGALLY_DUPLICATED_PARAMETER = 5
    ILLEGAL_PARAMETER_TYPE = 6
    UNSUPPORTED_PARAMETER_TYPE = 7
    IO_ERROR = 8
    FILE_SPACE_EXHAUSTED = 9
    TRANSMISSION_ERROR = 10
    RECORD_SIZE_ERROR = 11
    FORMATTING_ERROR = 12
    COMPRESSION_ERROR = 13
    ENCRYPTION_ERROR = 14
    PROTOCOL_VIOLATION = 15
    TIME_OUT = 16
    SHUT_DOWN = 17
    FILE_DOES_NOT_EXIST = 18
    INSUFFICIENT_PERMISSION = 19
    INSUFFICIENT_RESOURCES = 20
    FILE_NOT_MOUNTABLE = 21
    FILE_BUSY = 22
    MORE_RESTRICTIVE_LOCK = 23
    ROLLBACK_NOT_SUPPORTED = 24
    FILE_ALREADY_EXISTS = 25
    EXISTING_FILE_KEPT = 26
    EXISTING_FILE_REPLACED = 27
    FILE_MAPPING_NOT_REVERSIBLE = 28
    LOCAL_FILESTORE_ERROR = 29
    LOCAL_FILESTORE_RESTRICTION = 30
    PASSWORD_COLLISION = 31
    INPUT_FILE_EMPTY = 32
    LOCAL_SPECIFICATION_ERROR = 33
    ILLEGAL_VALUE_DUPLICATION = 34
    CONFLICTING_PARAMETER_VALUE = 35
    FILE_NOT_PREPARED_FOR_RESTART = 36
    FILE_WAITING_RESTART = 37
    OPEN_IDENTIFICATION_NOT_UNIQUE = 38
    OPEN_IDENTIFICATION_NOT_FOUND = 39


class Supplement(IntEnum):
    TEXT = 0
    PARAMETER = 1
    MESSAGE = 2


@dataclass(frozen=True, slots=True)
class Diagnostic:
    reason: int = Reason.NO_REASON_PROVIDED
    severity: Severity = Severity.FAILURE
    supplements: tuple[tuple[Supplement, bytes], ...] = ()

    @classmethod
    def about(cls, reason: Reason, *parameter: int) -> "Diagnostic":
        """A failure that names a parameter by its type, after that of any aggregate it is in."""
        return cls(reason, supplements=((Supplement.PARAMETER, bytes(parameter)),))

    @property
    def failed(self) -> bool:
        return self.severity >= Severity.RECOVERABLE

    def __str__(self) -> str:
        known = self.reason < len(Reason)
        words = Reason(self.reason).name.replace("_", " ") if known else f"reason {self.reason}"
        texts = [value.decode() for kind, value in self.supplements if kind is Supplement.TEXT]
        return ": ".join([words.lower(), *texts])


class Model(IntFlag):
    """Class-of-filestore: what a store holds besides the kernel's flat files."""

    UNSTRUCTURED = 0x80
    FIELDS = 0x40


class Service(IntFlag):
    MANAGEMENT = 0x80
    RESTART = 0x40


class Option(IntFlag, boundary=STRICT):
    """The one bit of the grouping and failure options."""

    ON = 0x80


class Wanted(IntFlag, boundary=STRICT):
    HISTORY = 0x80
    GLOBAL = 0x40
    RECORD = 0x20
    KEY = 0x10
    FIELD = 0x08


class Choice(IntEnum):
    NO = 0
    YES = 1


class Access(IntEnum):
    IN_SEQUENCE = 0


class Mode(IntEnum):
    READ = 0
    WRITE = 1
    APPEND = 2


class Lock(IntEnum):
    """What others may do while a file is open."""

    EXCLUSIVE = 0
    SHARED_READ = 1
    SHARED_UPDATE = 2


class Clash(IntEnum):
    REJECT = 0
    KEEP = 1
    REPLACE = 2


class Structure(IntEnum):
    FLAT = 0
    UNSTRUCTURED = 1


class DataType(IntEnum):
    CHARACTER = 0
    TRANSPARENT = 1
    HETEROGENEOUS = 2


class SizeType(IntEnum):
    FIXED = 0
    VARIABLE = 1


class Order(IntEnum):
    BY_POSITION = 0
    BY_KEY = 1


class DirectAccess(IntEnum):
    BY_NO_MEANS = 0
    BY_POSITION = 1
    BY_KEY = 2
