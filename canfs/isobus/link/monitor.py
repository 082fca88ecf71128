"""Reassembles the transfers between other nodes, by listening alone."""

from dataclasses import dataclass, field
from typing import NamedTuple

from canfs.isobus.link.frame import Frame, Kind, Message, parse
from canfs.isobus.link.transport import (
    ETP_CONTROL,
    ETP_DATA,
    PACKET,
    TP_CONTROL,
    TP_DATA,
    Op,
    announced_size,
    carried_pgn,
    packet_field,
)


class Aborted(NamedTuple):
    """`source` is whoever gave up, which may be either end."""

    pgn: int
    source: int
    destination: int
    reason: int


@dataclass
class _Overheard:
    pgn: int
    size: int
    offset: int | None
    """Packets before the current window; None in ETP until a DPO tells."""
    payload: bytearray = field(default_factory=bytearray)
    beyond_gap: dict[int, bytes] = field(default_factory=dict)


class Monitor:
    """Unlike a receiver it cannot abort, so a message with a gap waits for a repeat."""

    def __init__(self) -> None:
        self._transfers: dict[tuple[int, int, bool], _Overheard] = {}

    def feed(self, frame: Frame) -> Message | Aborted | None:
        if frame.kind is not Kind.EXTENDED:
            return None
        message = parse(frame)
        if message.pgn in (TP_DATA, ETP_DATA):
            return self._on_packet(message)
        if message.pgn in (TP_CONTROL, ETP_CONTROL):
            return self._on_control(message) if len(message.data) == 8 else None
        return message

    def _on_control(self, control: Message) -> Aborted | None:
        carrier, source, destination, data = control
        extended = carrier == ETP_CONTROL
        forward, backward = (source, destination, extended), (destination, source, extended)
        op, pgn = data[0], carried_pgn(data)
        if op in (Op.RTS, Op.BAM, Op.ETP_RTS):
            self._transfers[forward] = _Overheard(
                pgn, announced_size(data), None if extended else 0
            )
        elif op == Op.ETP_CTS and backward in self._transfers:
            self._transfers[backward].offset = None
        elif op == Op.ETP_DPO and forward in self._transfers:
            self._transfers[forward].offset = packet_field(data)
        elif op == Op.ABORT:
            for key in (forward, backward):
                if key in self._transfers and self._transfers[key].pgn == pgn:
                    del self._transfers[key]
            return Aborted(pgn, source, destination, data[1])
        return None

    def _on_packet(self, packet: Message) -> Message | None:
        carrier, source, destination, data = packet
        key = (source, destination, carrier == ETP_DATA)
        transfer = self._transfers.get(key)
        if transfer is None or transfer.offset is None or not data:
            return None
        start = (transfer.offset + data[0] - 1) * PACKET
        if len(transfer.payload) <= start < transfer.size:
            transfer.beyond_gap[start] = data[1:]
        while piece := transfer.beyond_gap.pop(len(transfer.payload), None):
            transfer.payload += piece
        if len(transfer.payload) < transfer.size:
            return None
        del self._transfers[key]
        return Message(transfer.pgn, source, destination, bytes(transfer.payload[: transfer.size]))
