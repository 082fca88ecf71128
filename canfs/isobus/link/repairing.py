"""Receiving from another canfs, which can be asked again for just the packets that were lost.

A message shows in its first packet whether a canfs sent it. Until then, and for every other sender,
the strict rules of `Incoming` hold.

Each grant names the first run of missing packets, so grants never go backwards. That is what makes
a late or doubled window harmless: once the DPO of the latest grant has come, whatever follows
counts from the same offset. And the first packet is never asked for again, so a sender that has
gone on to another message refuses the grant.
"""

from collections.abc import Callable

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.receiving import Incoming
from canfs.isobus.link.transport import (
    PACKET,
    T2_FIRST_PACKET,
    Channel,
    Patience,
    Reason,
    packet_field,
    packets_in,
)
from canfs.isobus.two_nodes import is_marked

_LONG_TAIL = 16


class Repairing(Incoming):
    def __init__(
        self,
        channel: Channel,
        opening: bytes,
        emit: Callable[[Frame], None],
        patience: Patience,
        now: float,
    ) -> None:
        super().__init__(channel, opening, emit, patience, now)
        self._marked = False
        self._first = 0
        """The packet that the latest grant starts with, counting from 0."""
        self._beyond_gap: dict[int, bytes] = {}
        self._progress_at = now

    def grant(self, window: int, now: float) -> None:
        self._first = len(self.payload) // PACKET
        if self._beyond_gap:
            window = min(window, min(self._beyond_gap) - self._first)
        super().grant(window, now)
        self._listen(now)

    def on_offset(self, data: bytes, now: float) -> None:
        if not self._marked:
            super().on_offset(data, now)
        else:
            self._awaits_offset, self._last = packet_field(data) != self._first, data
            self._window = self._expected = data[1]
            self._listen(now)

    def on_packet(self, data: bytes, now: float) -> None:
        if not self._marked:
            super().on_packet(data, now)
            if len(self.payload) == PACKET and is_marked(self.payload):
                self._marked, self._progress_at = True, now
                self._listen(now)
        elif len(data) <= PACKET:
            self.abort(Reason.OTHER)
        elif self._awaits_offset:
            self._listen(now)
        else:
            self._place(data, now)

    def expire(self, now: float) -> None:
        if not self._marked or now >= self._progress_at + T2_FIRST_PACKET:
            super().expire(now)
            return
        arrived = self._window - self._expected
        if arrived and self._expected >= _LONG_TAIL:  # weak adapters drop the end of a burst
            self._limit = max(arrived, _LONG_TAIL)
        self._patience.note(Reason.TIMEOUT)
        self._close_window(now)

    def _place(self, data: bytes, now: float) -> None:
        index = data[0] - 1 + (self._first if self.channel.extended else 0)
        if data[0] and len(self.payload) // PACKET <= index < packets_in(self._size):
            self._beyond_gap[index], self._progress_at = data[1:], now
            while packet := self._beyond_gap.pop(len(self.payload) // PACKET, None):
                self.payload += packet
        self._last = data
        left = self._first + self._window - 1 - index
        if len(self.payload) >= self._size or (left == 0 and not self.owes_grant):
            if self._beyond_gap:
                self._patience.note(Reason.BAD_SEQUENCE)
            self._close_window(now)
        else:
            self._expected = min(self._expected, max(left, 0))
            self._listen(now)

    def _listen(self, now: float) -> None:
        if self._marked and not self.owes_grant and not self.finished:
            self.deadline = now + self._patience.before_asking_again
