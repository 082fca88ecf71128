"""What a client sends (Annex C). Paths are bytes here: see `names` and `paths`."""

from dataclasses import dataclass, field
from typing import ClassVar, Generic, TypeVar

from canfs.isobus.protocol import responses
from canfs.isobus.protocol.codes import (
    LATEST_VERSION,
    Access,
    Change,
    Command,
    Handling,
    OpenFlags,
    ReportHidden,
    VolumeFlags,
    VolumeMode,
    Whence,
)
from canfs.isobus.protocol.packet import Packet, UnknownCommand

Answer = TypeVar("Answer", bound=responses.Response, covariant=True)

_ASK = VolumeMode(0)


@dataclass(frozen=True, slots=True)
class Maintenance(Packet):
    COMMAND = Command.STATUS
    LAYOUT = "?"
    version: int = LATEST_VERSION


@dataclass(frozen=True, slots=True)
class GetProperties(Packet):
    COMMAND = Command.GET_PROPERTIES


@dataclass(frozen=True, slots=True)
class GetVolumeStatus(Packet):
    COMMAND = Command.VOLUME_STATUS
    LAYOUT = "BS"
    mode: VolumeMode = _ASK
    volume: bytes = b""
    """Empty means the volume of the current directory."""


@dataclass(frozen=True)
class Request(Packet, Generic[Answer]):
    """A message with a TAN. The type parameter is the response that it gets."""

    LAYOUT: ClassVar[str] = "B"
    CHANGES_BY_PATH: ClassVar[bool] = False
    tan: int = field(default=0, kw_only=True)


@dataclass(frozen=True)
class GetCurrentDirectory(Request[responses.CurrentDirectoryResponse]):
    COMMAND = Command.GET_CURRENT_DIRECTORY


@dataclass(frozen=True)
class ChangeCurrentDirectory(Request[responses.ChangeDirectoryResponse]):
    COMMAND = Command.CHANGE_CURRENT_DIRECTORY
    LAYOUT = "BS"
    path: bytes


@dataclass(frozen=True)
class Open(Request[responses.OpenResponse]):
    COMMAND = Command.OPEN
    LAYOUT = "BOS"
    access: Access
    flags: OpenFlags
    path: bytes


@dataclass(frozen=True)
class Seek(Request[responses.SeekResponse]):
    COMMAND = Command.SEEK
    LAYOUT = "BBBi"
    handle: int
    whence: Whence
    offset: int


@dataclass(frozen=True)
class Read(Request[responses.ReadResponse]):
    COMMAND = Command.READ
    LAYOUT = "BBH?"
    handle: int
    count: int
    """Bytes of a file, or entries of a directory."""
    report_hidden: ReportHidden = ReportHidden.UNSTATED


@dataclass(frozen=True)
class Write(Request[responses.WriteResponse]):
    COMMAND = Command.WRITE
    LAYOUT = "BBS"
    handle: int
    data: bytes


@dataclass(frozen=True)
class Close(Request[responses.CloseResponse]):
    COMMAND = Command.CLOSE
    LAYOUT = "BB"
    handle: int


@dataclass(frozen=True)
class Move(Request[responses.MoveResponse]):
    COMMAND = Command.MOVE
    LAYOUT = "BBSS"
    CHANGES_BY_PATH = True
    mode: Handling
    source: bytes
    destination: bytes


@dataclass(frozen=True)
class Delete(Request[responses.DeleteResponse]):
    COMMAND = Command.DELETE
    LAYOUT = "BBS"
    CHANGES_BY_PATH = True
    mode: Handling
    path: bytes


@dataclass(frozen=True)
class GetAttributes(Request[responses.AttributesResponse]):
    COMMAND = Command.GET_ATTRIBUTES
    LAYOUT = "BS"
    path: bytes


@dataclass(frozen=True)
class SetAttributes(Request[responses.SetAttributesResponse]):
    COMMAND = Command.SET_ATTRIBUTES
    LAYOUT = "BAS"
    CHANGES_BY_PATH = True
    read_only: Change
    hidden: Change
    path: bytes


@dataclass(frozen=True)
class GetDateTime(Request[responses.DateTimeResponse]):
    COMMAND = Command.GET_DATE_TIME
    LAYOUT = "BS"
    path: bytes


@dataclass(frozen=True)
class InitializeVolume(Request[responses.InitializeResponse]):
    COMMAND = Command.INITIALIZE_VOLUME
    LAYOUT = "BIBS"
    CHANGES_BY_PATH = True
    space: int
    """In units of `SPACE_UNIT`."""
    flags: VolumeFlags
    volume: bytes


_KINDS: tuple[type[Packet], ...] = (
    Maintenance,
    GetProperties,
    GetVolumeStatus,
    GetCurrentDirectory,
    ChangeCurrentDirectory,
    Open,
    Seek,
    Read,
    Write,
    Close,
    Move,
    Delete,
    GetAttributes,
    SetAttributes,
    GetDateTime,
    InitializeVolume,
)
REQUESTS: dict[int, type[Packet]] = {kind.COMMAND: kind for kind in _KINDS}


def changes_by_path(request: Packet) -> bool:
    """Whether it changes whatever has that path now, as against a file that was opened earlier."""
    if isinstance(request, Open):
        writes = request.access in (Access.WRITE, Access.READ_WRITE)
        return writes or OpenFlags.CREATE in request.flags
    return isinstance(request, Request) and request.CHANGES_BY_PATH


def decode_request(data: bytes) -> Packet:
    """Any message from a client. Raises `Malformed`, or its subclass `UnknownCommand`."""
    if not data or data[0] not in REQUESTS:
        raise UnknownCommand(f"no such request: {data[:1].hex() or 'empty'}")
    return REQUESTS[data[0]].decode(data)
