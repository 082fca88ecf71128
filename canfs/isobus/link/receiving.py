"""The receiving side of one TP, ETP or BAM transfer, without I/O."""

import math
from collections.abc import Callable

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.transport import (
    PACKET,
    RESPONSE_TIME,
    T1_NEXT_PACKET,
    T2_FIRST_PACKET,
    Channel,
    Op,
    Patience,
    Reason,
    announced_size,
    carried_pgn,
    packet_field,
    packets_in,
)

_ECHO_TIME = 0.05


class Incoming:
    """Takes packets strictly in order: any gap ends the transfer, and the sender starts over.

    Asking for a repeat is legal, but several stacks mishandle it, some into wrong data. Only a
    canfs is asked: see `repairing`.
    """

    def __init__(
        self,
        channel: Channel,
        opening: bytes,
        emit: Callable[[Frame], None],
        patience: Patience,
        now: float,
    ) -> None:
        self.channel = channel
        self.broadcast = opening[0] == Op.BAM
        self.payload = bytearray()
        self.finished = False
        self.failure: int | None = None
        self.owes_grant = not self.broadcast
        self.deadline = now + (T1_NEXT_PACKET if self.broadcast else RESPONSE_TIME)
        self._emit = emit
        self._patience = patience
        self._size = announced_size(opening)
        self._limit = (opening[4] or 255) if opening[0] == Op.RTS else 255
        self._last = opening
        self._granted_at = now
        self._window = self._expected = packets_in(self._size) if self.broadcast else 0
        self._sequence = 1
        self._awaits_offset = False

    def is_echo(self, opening: bytes, now: float) -> bool:
        """Whether this RTS is only the bus doubling the one that we are answering."""
        return opening == self._last and now < self._granted_at + _ECHO_TIME

    def grant(self, window: int, now: float) -> None:
        received = len(self.payload) // PACKET
        count = min(window, self._limit, packets_in(self._size) - received)
        if self.channel.extended:
            body = bytes([count]) + (received + 1).to_bytes(3, "little")
            self._emit(self.channel.control(Op.ETP_CTS, body))
        else:
            self._emit(self.channel.control(Op.CTS, bytes([count, received + 1])))
        self.owes_grant, self._awaits_offset = False, self.channel.extended
        self._window = self._expected = count
        self._granted_at = now
        self.deadline = now + self._patience.limit(T2_FIRST_PACKET)

    def on_offset(self, data: bytes, now: float) -> None:
        if not self._awaits_offset:
            if data != self._last:
                self.abort(Reason.BAD_SIZE_OR_UNEXPECTED_OFFSET)
        elif carried_pgn(data) != self.channel.pgn:
            self.abort(Reason.WRONG_PGN_IN_OFFSET)
        elif not 0 < data[1] <= self._expected:
            self.abort(Reason.OFFSET_EXCEEDS_GRANT)
        elif packet_field(data) * PACKET != len(self.payload):
            self.abort(Reason.WRONG_OFFSET)
        else:
            self._window = self._expected = data[1]
            self._awaits_offset, self._sequence, self._last = False, 1, data
            self.deadline = now + self._patience.limit(T1_NEXT_PACKET)

    def on_packet(self, data: bytes, now: float) -> None:
        if data == self._last:
            return
        if self._awaits_offset or not self._expected:
            self.abort(Reason.UNEXPECTED_DATA)
        elif len(data) <= PACKET and len(self.payload) + len(data) <= self._size:
            self.abort(Reason.OTHER)
        elif data[0] != self._sequence:
            repeated = data[0] == self._sequence - 1
            self.abort(Reason.REPEATED_SEQUENCE if repeated else Reason.BAD_SEQUENCE)
        else:
            self.payload += data[1:]
            self._last = data
            self._sequence += 1
            self._expected -= 1
            if not self._expected:
                self._close_window(now)
            elif self.broadcast:
                self.deadline = now + T1_NEXT_PACKET
            else:
                self.deadline = now + self._patience.limit(T1_NEXT_PACKET)

    def time_to_window_end(self, frame_time: float, now: float) -> float:
        """At the wire's pace, or the sender's if that is faster; 0 while that is unknown."""
        if self.broadcast:
            return math.inf
        arrived = self._window - self._expected
        if arrived < 2 or self.owes_grant:
            return 0
        return min(frame_time, (now - self._granted_at) / arrived) * self._expected

    def expire(self, now: float) -> None:
        self.abort(Reason.TIMEOUT)

    def abort(self, reason: Reason) -> None:
        if not self.broadcast:
            self._emit(self.channel.abort(reason))
        self.fail(reason)

    def fail(self, reason: int) -> None:
        """End without a word to the peer."""
        self.finished, self.failure = True, reason

    def _close_window(self, now: float) -> None:
        if len(self.payload) < self._size:
            self.owes_grant, self.deadline = True, now + RESPONSE_TIME
            return
        del self.payload[self._size :]
        self.finished = True
        if not self.broadcast:
            op = Op.ETP_EOMA if self.channel.extended else Op.EOMA
            self._emit(self.channel.control(op, self.channel.size_field(self._size)))
