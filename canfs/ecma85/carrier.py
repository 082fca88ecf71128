"""What stands in for the presentation layer (4.4): a length, a primitive, and its content."""

from dataclasses import replace
from enum import IntEnum

from canfs.ecma85 import messages as m
from canfs.ecma85 import parameters
from canfs.ecma85.parameters import DIAGNOSTIC

VERSION = 1
MAX_DATA = 2**16
MAX_UNIT = MAX_DATA + 2
PULSE = bytes(4)
"""An empty unit. It says only that its sender is still at work."""


class Primitive(IntEnum):
    CONNECT = 1
    CONNECT_REPLY = 2
    RELEASE = 3
    RELEASE_REPLY = 4
    DISCONNECT = 5
    DATA = 6
    END_UNIT = 7
    END_UNIT_REPLY = 8
    GIVE_TOKENS = 9
    SYNC = 10
    SYNC_REPLY = 11
    RESYNC = 12
    RESYNC_REPLY = 13


_RESTART, _ABANDON = 0, 1
_HEADS: dict[type[m.Message], bytes] = {
    m.ReleaseProtocol: bytes([Primitive.RELEASE]),
    m.ReleaseProtocolResponse: bytes([Primitive.RELEASE_REPLY]),
    m.EndGroup: bytes([Primitive.END_UNIT]),
    m.EndGroupResponse: bytes([Primitive.END_UNIT_REPLY]),
    m.GiveTokens: bytes([Primitive.GIVE_TOKENS]),
    m.Restart: bytes([Primitive.RESYNC, _RESTART]),
    m.RestartResponse: bytes([Primitive.RESYNC_REPLY, _RESTART]),
    m.Abort: bytes([Primitive.RESYNC, _ABANDON]),
    m.AbortResponse: bytes([Primitive.RESYNC_REPLY, _ABANDON]),
}
_KINDS = {head: kind for kind, head in _HEADS.items()}
_DATA = bytes([Primitive.DATA])


def encode(message: m.Message) -> bytes:
    unit = _unit(message)
    return len(unit).to_bytes(4) + unit


def _unit(message: m.Message) -> bytes:
    match message:
        case m.SelectProtocol():
            name = message.filestore.encode(errors="replace")[:255]
            return bytes([Primitive.CONNECT, VERSION, len(name)]) + name + m.encode(message)
        case m.SelectProtocolResponse():
            return bytes([Primitive.CONNECT_REPLY, VERSION]) + m.encode(message)
        case m.Message() if message.TYPE:
            return _DATA + m.encode(message)
        case m.Disconnect():
            reason = DIAGNOSTIC.encode(message.diagnostic)[:2]
            return bytes([Primitive.DISCONNECT, *reason, message.about])
        case m.Checkpoint():
            return bytes([Primitive.SYNC]) + message.serial.to_bytes(4)
        case m.CheckpointResponse():
            return bytes([Primitive.SYNC_REPLY]) + message.serial.to_bytes(4)
    return _HEADS[type(message)] + parameters.encode(message)


def take(received: bytearray) -> m.Message | None:
    """Remove the first message from `received`, if it is all there. Raises `ValueError`."""
    while received.startswith(PULSE):
        del received[:4]
    length = int.from_bytes(received[:4])
    if length > MAX_UNIT:
        raise ValueError(f"a unit of {length} bytes, where {MAX_UNIT} are allowed")
    if len(received) < 4 + length:
        return None
    unit = bytes(received[4 : 4 + length])
    del received[: 4 + length]
    return _message(unit)


def _message(unit: bytes) -> m.Message:
    match unit[0], len(unit):
        case Primitive.DATA, _:
            message = m.decode(unit[1:])
            if not isinstance(message, m.SelectProtocol | m.SelectProtocolResponse):
                return message
        case Primitive.CONNECT, length if length > 3 and unit[1] == VERSION:
            end = 3 + unit[2]
            if isinstance(message := m.decode(unit[end:]), m.SelectProtocol):
                return replace(message, filestore=unit[3:end].decode())
        case Primitive.CONNECT_REPLY, length if length > 2 and unit[1] == VERSION:
            if isinstance(message := m.decode(unit[2:]), m.SelectProtocolResponse):
                return message
        case Primitive.DISCONNECT, 4:
            return m.Disconnect(diagnostic=DIAGNOSTIC.decode(unit[1:3]), about=unit[3])
        case Primitive.SYNC, 5:
            return m.Checkpoint(serial=int.from_bytes(unit[1:]))
        case Primitive.SYNC_REPLY, 5:
            return m.CheckpointResponse(serial=int.from_bytes(unit[1:]))
        case _ if kind := _KINDS.get(unit[:2]):
            return kind(**parameters.decode(kind, unit[2:]))
    raise ValueError(f"a unit that starts {unit[:4].hex(' ')}")
