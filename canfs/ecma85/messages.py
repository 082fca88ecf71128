"""The 32 messages (4.2), with their parameters' types and values (tables 4.3/1 to 4.3/11)."""

from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, ClassVar, dataclass_transform

from canfs.ecma85 import codes, parameters
from canfs.ecma85.codes import Access, DataType, Diagnostic, DirectAccess, Model, Service, Structure
from canfs.ecma85.parameters import DATE, DIAGNOSTIC, Parameter, aggregate, number, symbol, text

MAX_NAME = 64
VERSION_1 = 0x80
_NO_OPTION = codes.Option(0)
_NOTHING = codes.Wanted(0)


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Values:
    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, kw_only=True)(cls)


class Definition(_Values):
    identifier: int = 0
    versions: int = VERSION_1
    model: Model
    service: Service


def _decode_definition(data: bytes) -> Definition:
    # 4.2.3 leaves the identifier out of a response, and table 4.3/5 does not.
    identifier, versions, model, service = b"\0" + data if len(data) == 3 else data
    return Definition(
        identifier=identifier, versions=versions, model=Model(model), service=Service(service)
    )


_DEFINITION = parameters.Codec(
    lambda d: bytes([d.identifier, d.versions, d.model, d.service]), _decode_definition
)


class Authentication(_Values):
    user: Annotated[str | None, Parameter(1, text(8))] = None
    password: Annotated[str | None, Parameter(2, text(8))] = None
    account: Annotated[str | None, Parameter(3, text(8))] = None


class History(_Values):
    created: Annotated[datetime | None, Parameter(56, DATE)] = None
    created_by: Annotated[str | None, Parameter(57, text(8))] = None
    accessed: Annotated[datetime | None, Parameter(58, DATE)] = None
    accessed_by: Annotated[str | None, Parameter(59, text(8))] = None
    modified: Annotated[datetime | None, Parameter(60, DATE)] = None
    modified_by: Annotated[str | None, Parameter(61, text(8))] = None
    accesses: Annotated[int | None, Parameter(62, number(4))] = None
    modifications: Annotated[int | None, Parameter(63, number(4))] = None


class Global(_Values):
    """Sizes are in `KILO`s of octets or characters."""

    structure: Annotated[Structure, Parameter(1, symbol(Structure))] = Structure.FLAT
    data_type: Annotated[DataType, Parameter(2, symbol(DataType))] = DataType.CHARACTER
    current_size: Annotated[int | None, Parameter(3, number(4))] = None
    maximum_size: Annotated[int | None, Parameter(4, number(4))] = None


class Record(_Values):
    size_type: Annotated[codes.SizeType, Parameter(5, symbol(codes.SizeType))] = (
        codes.SizeType.FIXED
    )
    size: Annotated[int | None, Parameter(6, number(4))] = None
    order: Annotated[codes.Order, Parameter(7, symbol(codes.Order))] = codes.Order.BY_POSITION
    direct_access: Annotated[DirectAccess, Parameter(8, symbol(DirectAccess))] = (
        DirectAccess.BY_NO_MEANS
    )


class Key(_Values):
    position: Annotated[int | None, Parameter(9, number(2))] = None
    length: Annotated[int | None, Parameter(10, number(2))] = None
    field_rank: Annotated[int | None, Parameter(11, number(2))] = None


class Field(_Values):
    rank: Annotated[int | None, Parameter(12, number(2))] = None
    data_type: Annotated[int | None, Parameter(13, number(1))] = None
    size: Annotated[int | None, Parameter(14, number(1))] = None
    complement: Annotated[int | None, Parameter(15, number(1))] = None


class Attributes(_Values):
    """What a file is created with, and gives back."""

    overall: Annotated[Global | None, Parameter(29, aggregate(Global))] = None
    record: Annotated[Record | None, Parameter(30, aggregate(Record))] = None
    key: Annotated[Key | None, Parameter(31, aggregate(Key))] = None
    fields: Annotated[tuple[Field, ...], Parameter(32, aggregate(Field), repeats=True)] = ()

    @property
    def record_size(self) -> int | None:
        return self.record.size if self.record else None


_Name = Annotated[str | None, Parameter(3, text(MAX_NAME))]
_Passwords = Annotated[str | None, Parameter(4, text(32))]
_Special = Annotated[tuple[bytes, ...], Parameter(63, parameters.transparent(), repeats=True)]
_Conventions = Annotated[tuple[bytes, ...], Parameter(62, parameters.transparent(2), repeats=True)]
_Definition = Annotated[Definition | None, Parameter(2, _DEFINITION)]
_Position = Annotated[int | None, Parameter(17, number(4))]
"""The rank of the first record or octet to be sent, from 1."""


class Message(_Values):
    TYPE: ClassVar[int] = 0
    """Zero for those that the layer below carries in its own way."""


class Request(Message):
    fault: Diagnostic | None = None
    """Why its parameters could not be read. The answer to it, in that case."""


class FileRequest(Request):
    special: _Special = ()


class Response(Message):
    diagnostics: Annotated[tuple[Diagnostic, ...], Parameter(1, DIAGNOSTIC, repeats=True)] = ()

    @property
    def failure(self) -> Diagnostic | None:
        return next((each for each in self.diagnostics if each.failed), None)


class FileResponse(Response):
    special: _Special = ()


class SelectProtocol(Request):
    TYPE = 1
    filestore: str = ""
    definition: _Definition = None
    grouping: Annotated[codes.Option, Parameter(10, symbol(codes.Option))] = _NO_OPTION
    authentication: Annotated[Authentication | None, Parameter(11, aggregate(Authentication))] = (
        None
    )
    conventions: _Conventions = ()


class SelectProtocolResponse(Response):
    TYPE = 2
    definition: _Definition = None
    conventions: _Conventions = ()


class Select(FileRequest):
    TYPE = 3
    name: _Name = None
    passwords: _Passwords = None


class SelectResponse(FileResponse):
    TYPE = 4


class Open(FileRequest):
    TYPE = 5
    access: Annotated[Access, Parameter(6, symbol(Access))] = Access.IN_SEQUENCE
    mode: Annotated[codes.Mode, Parameter(7, symbol(codes.Mode))] = codes.Mode.READ
    lock: Annotated[codes.Lock, Parameter(8, symbol(codes.Lock))] = codes.Lock.EXCLUSIVE
    rollback: Annotated[codes.Option, Parameter(9, symbol(codes.Option))] = _NO_OPTION
    identification: Annotated[int | None, Parameter(16, number(4))] = None
    position: _Position = None


class OpenResponse(FileResponse):
    TYPE = 6
    position: _Position = None


class Close(FileRequest):
    TYPE = 7


class CloseResponse(FileResponse):
    TYPE = 8


class Release(FileRequest):
    TYPE = 9


class ReleaseResponse(FileResponse):
    TYPE = 10


class Begin(FileRequest):
    TYPE = 11


class BeginResponse(FileResponse):
    TYPE = 12


class End(Message):
    TYPE = 13


class EndResponse(Message):
    TYPE = 14


class Data(Message):
    TYPE = 15
    content: bytes


class ReadAttributes(FileRequest):
    TYPE = 32
    wanted: Annotated[codes.Wanted, Parameter(26, symbol(codes.Wanted))] = _NOTHING


class ReadAttributesResponse(Attributes, FileResponse):
    TYPE = 33
    history: Annotated[History | None, Parameter(28, aggregate(History))] = None


class Create(Attributes, FileRequest):
    TYPE = 34
    name: _Name = None
    passwords: _Passwords = None
    access_list: Annotated[codes.Choice, Parameter(5, symbol(codes.Choice))] = codes.Choice.NO
    clash: Annotated[codes.Clash, Parameter(24, symbol(codes.Clash))] = codes.Clash.REJECT
    reversible: Annotated[codes.Choice, Parameter(25, symbol(codes.Choice))] = codes.Choice.NO


class CreateResponse(FileResponse):
    TYPE = 35


class Delete(FileRequest):
    TYPE = 36


class DeleteResponse(FileResponse):
    TYPE = 37


class ReleaseProtocol(Request):
    pass


class ReleaseProtocolResponse(Response):
    pass


class EndGroup(Request):
    pass


class EndGroupResponse(Response):
    pass


class Disconnect(Message):
    diagnostic: Diagnostic
    about: int = 0
    """The type of the message at fault, or of the one that was awaited."""


class Checkpoint(Message):
    serial: int


class CheckpointResponse(Message):
    serial: int


class Abort(Message):
    diagnostic: Annotated[Diagnostic | None, Parameter(1, DIAGNOSTIC)] = None


class AbortResponse(Message):
    diagnostic: Annotated[Diagnostic | None, Parameter(1, DIAGNOSTIC)] = None


class Restart(Message):
    position: _Position = None


class RestartResponse(Message):
    position: _Position = None


class GiveTokens(Message):
    """No message of the standard's, but the layer below handing over the lead (4.4.7.1)."""


RESPONSES: dict[type[Message], type[Response]] = {
    SelectProtocol: SelectProtocolResponse,
    ReleaseProtocol: ReleaseProtocolResponse,
    EndGroup: EndGroupResponse,
    Select: SelectResponse,
    Create: CreateResponse,
    Release: ReleaseResponse,
    Delete: DeleteResponse,
    ReadAttributes: ReadAttributesResponse,
    Open: OpenResponse,
    Close: CloseResponse,
    Begin: BeginResponse,
}
_KINDS: list[type[Message]] = [*RESPONSES, *RESPONSES.values(), End, EndResponse]
_BY_TYPE = {kind.TYPE: kind for kind in _KINDS if kind.TYPE}


def encode(message: Message) -> bytes:
    """One of the 21 that have a type."""
    body = message.content if isinstance(message, Data) else parameters.encode(message)
    return bytes([message.TYPE]) + body


def decode(data: bytes) -> Message:
    """Raises `ValueError`, except for a request that can be answered with its `fault`."""
    code = int.from_bytes(data[:1])
    if code == Data.TYPE:
        return Data(content=data[1:])
    if code not in _BY_TYPE:
        raise ValueError(f"there is no message of type {code}")
    kind = _BY_TYPE[code]
    try:
        return kind(**parameters.decode(kind, data[1:]))
    except parameters.Malformed as error:
        if issubclass(kind, Request):
            return kind(fault=error.diagnostic)
        raise
