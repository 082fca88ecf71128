"""What a server sends (Annex C). Each field's default is what an error response carries."""

from dataclasses import dataclass, field
from typing import ClassVar

from canfs.isobus.protocol.codes import (
    NO_HANDLE,
    Attributes,
    Busy,
    Capabilities,
    Command,
    ErrorCode,
    VolumeState,
)
from canfs.isobus.protocol.entries import DirectoryEntry, decode_entries
from canfs.isobus.protocol.packet import FRAME_SIZE, Malformed, Packet, UnknownCommand

_NO_ATTRIBUTES = Attributes(0)
_READ_HEADER = 5


@dataclass(frozen=True, slots=True)
class Status(Packet):
    COMMAND = Command.STATUS
    LAYOUT = "BB"
    busy: Busy
    open_files: int


@dataclass(frozen=True, slots=True)
class Properties(Packet):
    COMMAND = Command.GET_PROPERTIES
    LAYOUT = "BBB"
    version: int
    max_open_files: int
    capabilities: Capabilities


@dataclass(frozen=True, slots=True)
class VolumeStatus(Packet):
    COMMAND = Command.VOLUME_STATUS
    LAYOUT = "BBBS"
    state: VolumeState = VolumeState.UNSTATED
    minutes: int = 0
    """The longest that removal can be held off."""
    error: ErrorCode = ErrorCode.SUCCESS
    volume: bytes = b""


@dataclass(frozen=True, slots=True)
class Response(Packet):
    """A message with a TAN."""

    LAYOUT: ClassVar[str] = "BB"
    tan: int = field(default=0, kw_only=True)
    error: ErrorCode = field(default=ErrorCode.SUCCESS, kw_only=True)


@dataclass(frozen=True, slots=True)
class CurrentDirectoryResponse(Response):
    COMMAND = Command.GET_CURRENT_DIRECTORY
    LAYOUT = "BBIIS"
    total: int = 0
    """In units of `SPACE_UNIT`, as is `free`."""
    free: int = 0
    path: bytes = b""


@dataclass(frozen=True, slots=True)
class ChangeDirectoryResponse(Response):
    COMMAND = Command.CHANGE_CURRENT_DIRECTORY


@dataclass(frozen=True, slots=True)
class OpenResponse(Response):
    COMMAND = Command.OPEN
    LAYOUT = "BBBB"
    handle: int = NO_HANDLE
    attributes: Attributes = _NO_ATTRIBUTES


@dataclass(frozen=True, slots=True)
class SeekResponse(Response):
    COMMAND = Command.SEEK
    LAYOUT = "BBxI"
    position: int = 0


@dataclass(frozen=True, slots=True)
class ReadResponse(Response):
    """Only the handle tells a file from a directory, so the reader picks `data` or `entries`."""

    COMMAND = Command.READ
    LAYOUT = "BBH*"
    count: int = 0
    body: bytes = b""
    """All that follows the count, padding included."""

    def data(self) -> bytes:
        """A file's bytes. Raises `Malformed` where padding could be taken for them."""
        if self.count > len(self.body) and _READ_HEADER + len(self.body) <= FRAME_SIZE:
            if self.error:
                return b""
            raise Malformed(f"ReadResponse announces {self.count} bytes in a single frame")
        return self.body[: self.count]

    def entries(self) -> list[DirectoryEntry]:
        """A directory's entries. Raises `Malformed`."""
        if self.error and _READ_HEADER + len(self.body) <= FRAME_SIZE:
            return []
        return decode_entries(self.body, self.count)


@dataclass(frozen=True, slots=True)
class WriteResponse(Response):
    COMMAND = Command.WRITE
    LAYOUT = "BBH"
    count: int = 0


@dataclass(frozen=True, slots=True)
class CloseResponse(Response):
    COMMAND = Command.CLOSE


@dataclass(frozen=True, slots=True)
class MoveResponse(Response):
    COMMAND = Command.MOVE


@dataclass(frozen=True, slots=True)
class DeleteResponse(Response):
    COMMAND = Command.DELETE


@dataclass(frozen=True, slots=True)
class AttributesResponse(Response):
    COMMAND = Command.GET_ATTRIBUTES
    LAYOUT = "BBBI"
    attributes: Attributes = _NO_ATTRIBUTES
    size: int = 0


@dataclass(frozen=True, slots=True)
class SetAttributesResponse(Response):
    COMMAND = Command.SET_ATTRIBUTES


@dataclass(frozen=True, slots=True)
class DateTimeResponse(Response):
    COMMAND = Command.GET_DATE_TIME
    LAYOUT = "BBHH"
    date: int = 0
    time: int = 0


@dataclass(frozen=True, slots=True)
class InitializeResponse(Response):
    COMMAND = Command.INITIALIZE_VOLUME
    LAYOUT = "BBB"
    attributes: Attributes = _NO_ATTRIBUTES


_KINDS: tuple[type[Response], ...] = (
    CurrentDirectoryResponse,
    ChangeDirectoryResponse,
    OpenResponse,
    SeekResponse,
    ReadResponse,
    WriteResponse,
    CloseResponse,
    MoveResponse,
    DeleteResponse,
    AttributesResponse,
    SetAttributesResponse,
    DateTimeResponse,
    InitializeResponse,
)
RESPONSES: dict[int, type[Response]] = {kind.COMMAND: kind for kind in _KINDS}
"""The responses that have a TAN, by command."""


def decode_response(data: bytes) -> Packet:
    """Any message from a server. Raises `Malformed`, or its subclass `UnknownCommand`.

    What follows an error code means nothing (B.9), so there it may be missing or wrong.
    """
    command = data[0] if data else None
    if command == Command.STATUS:
        return Status.decode(data)
    if command == Command.GET_PROPERTIES:
        return Properties.decode(data)
    if command == Command.VOLUME_STATUS:
        return VolumeStatus.decode(data, salvage=any(data[3:4]))
    if command not in RESPONSES:
        raise UnknownCommand(f"no such response: {data[:1].hex() or 'empty'}")
    return RESPONSES[data[0]].decode(data, salvage=any(data[2:3]))
