"""The sending side of one TP, ETP or BAM transfer, without I/O."""

import math
from collections.abc import Callable

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.transport import (
    RESPONSE_TIME,
    T3_NEXT_GRANT,
    T4_HOLD,
    Channel,
    Op,
    Patience,
    Reason,
    TransferError,
    packet_field,
    packets_in,
)
from canfs.isobus.two_nodes import is_marked

_BROADCAST_GAP = 0.05
_MAX_HOLD = 30.0
_MAX_REPEATS, _MAX_REPAIRS = 2, 16
_ECHO_TIME = 0.05
_AWAITS_THE_REST = 0.5  # later than any CTS should be, and before the receiver's T1


class Outgoing:
    """Control frames go to `emit`; data frames wait in `ready` until `taken` reports them sent."""

    def __init__(self, channel: Channel, payload: bytes, emit: Callable[[Frame], None]) -> None:
        self.channel = channel
        self.ready: list[Frame] = []
        self.deadline = math.inf
        self.finished = False
        self.error: TransferError | None = None
        self.largest_grant = 0
        self.drained_at = -math.inf
        """When the adapter's queue should have emptied onto an idle bus."""
        self._payload = payload
        self._emit = emit
        self._total = packets_in(len(payload))
        self._released = 0
        self._all_sent = False

    def on_control(self, data: bytes, now: float) -> None:
        """Only a receiver that was addressed may answer."""

    def taken(self, count: int, now: float) -> None:
        del self.ready[:count]
        self._all_sent |= self._released == self._total and not self.ready

    def expire(self, now: float) -> None:
        self.fail(Reason.TIMEOUT)

    def cancel(self) -> None:
        self.fail(Reason.OTHER)

    def fail(self, reason: int) -> None:
        """End without a word to the peer."""
        missed = reason in (Reason.BAD_SEQUENCE, Reason.REPEATED_SEQUENCE)
        self.error = TransferError(
            reason, started=self._released > 0, maybe_delivered=self._all_sent and not missed
        )
        self.finished, self.ready = True, []


class Broadcast(Outgoing):
    def start(self, now: float) -> None:
        self._emit(self.channel.control(Op.BAM, self.channel.size_field(len(self._payload))))
        self.deadline = now + _BROADCAST_GAP

    def expire(self, now: float) -> None:
        # Too slow to need pacing, and its gaps must not stretch behind other data.
        self._emit(self.channel.packets(self._payload, self._released, 1)[0])
        self._released += 1
        self.finished = self._all_sent = self._released == self._total
        self.deadline = now + _BROADCAST_GAP


class Addressed(Outgoing):
    def __init__(
        self,
        channel: Channel,
        payload: bytes,
        emit: Callable[[Frame], None],
        patience: Patience,
        frame_time: float,
        window: int,
    ) -> None:
        super().__init__(channel, payload, emit)
        self._patience = patience
        self._frame_time = frame_time
        self._window = window
        self._withheld = range(0)
        """The packets of an ETP grant that go beyond our window."""
        self._repairs = is_marked(payload)
        """A canfs that hears nothing grants again, so it may do so at any moment, and often."""
        self._grant = b""
        self._granted_at = -math.inf
        self._grant_echoed = False
        self._repeats = 0
        self._held_since = math.inf
        self._prepared: tuple[int, list[Frame]] = (0, [])

    def start(self, now: float) -> None:
        op = Op.ETP_RTS if self.channel.extended else Op.RTS
        limit = b"" if self.channel.extended else bytes([self._window])
        self._emit(self.channel.control(op, self.channel.size_field(len(self._payload)) + limit))
        self.deadline = now + self._patience.limit(T3_NEXT_GRANT)

    def on_control(self, data: bytes, now: float) -> None:
        op = data[0]
        if op == Op.ABORT:
            self.fail(data[1])
        elif op in (Op.EOMA, Op.ETP_EOMA):
            if self._all_sent:
                self.finished, self.ready = True, []
        elif data[1] == 0:
            self._hold(now)
        elif data == self._grant and (self.ready or now < self._granted_at + _ECHO_TIME):
            # Most likely the bus doubled it. If the peer says no more, it did want a repeat.
            if not self.ready:
                self._grant_echoed = True
                self.deadline = max(now, self.drained_at) + RESPONSE_TIME
        elif self.ready and not self._repairs:
            self._abort(Reason.GRANT_DURING_DATA)
        else:
            self._open_window(data, now)

    def taken(self, count: int, now: float) -> None:
        super().taken(count, now)
        self.drained_at = max(self.drained_at, now) + count * self._frame_time
        # The peer's time runs from the last frame on the wire, which other traffic may delay.
        queued = 2 * (self.drained_at - now)
        wait = T3_NEXT_GRANT if self.ready or self._repairs else self._patience.limit(T3_NEXT_GRANT)
        self.deadline = now + queued + (min(wait, _AWAITS_THE_REST) if self._withheld else wait)
        if not self.ready and self._prepared[0] != self._released:
            # Made while the wire is busy, since it idles from the next grant until we answer.
            count = min(self.largest_grant, self._total - self._released)
            self._prepared = self._released, self._packets(self._released, count)

    def expire(self, now: float) -> None:
        if self._grant_echoed:
            self._open_window(self._grant, now)
        elif self._withheld and not self.ready:
            self._window = 255  # Linux ignores a DPO's count, and waits for all that it granted
            self._release(self._withheld, now)
        else:
            self._abort(Reason.TIMEOUT)

    def cancel(self) -> None:
        if not self._all_sent:
            self._emit(self.channel.abort(Reason.OTHER))
        super().cancel()

    def _hold(self, now: float) -> None:
        self._held_since = min(self._held_since, now)
        self._grant_echoed, self._withheld = False, range(0)
        self.deadline = min(now + T4_HOLD, self._held_since + _MAX_HOLD)

    def _open_window(self, grant: bytes, now: float) -> None:
        first = packet_field(grant) - 1
        advances = not self._grant or packet_field(grant) > packet_field(self._grant)
        self._repeats = 0 if advances else self._repeats + 1
        if first >= self._total and self.channel.extended:
            self._abort(Reason.GRANT_PAST_END)
        elif not 0 <= first <= min(self._released, self._total - 1):
            # Skipping ahead would let the peer join our data to that of an earlier message.
            self._abort(Reason.OTHER)
        elif self._repeats > (_MAX_REPAIRS if self._repairs else _MAX_REPEATS):
            self._abort(Reason.TOO_MANY_REPEATS)
        else:
            if self._repairs and first < self._released:
                self._patience.note(Reason.BAD_SEQUENCE)
            self._grant, self._granted_at, self._grant_echoed = grant, now, False
            self._release(range(first, min(first + grant[1], self._total)), now)

    def _release(self, granted: range, now: float) -> None:
        """ETP may answer a grant with fewer packets. TP cannot: its RTS has named our window."""
        first, extended = granted.start, self.channel.extended
        count = min(len(granted), self._window) if extended else len(granted)
        self.ready = self._packets(first, count)
        self._withheld = range(0) if self._repairs else granted[count:]
        if extended:
            offset = bytes([count]) + first.to_bytes(3, "little")
            self.ready.insert(0, self.channel.control(Op.ETP_DPO, offset))
        self._released = max(self._released, first + count)
        self.largest_grant = max(self.largest_grant, count)
        self._held_since, self.drained_at = math.inf, now
        self.deadline = now + T3_NEXT_GRANT

    def _packets(self, first: int, count: int) -> list[Frame]:
        start, frames = self._prepared
        if start == first and count <= len(frames):
            return frames[:count]
        return self.channel.packets(self._payload, first, count)

    def _abort(self, reason: Reason) -> None:
        self._emit(self.channel.abort(reason))
        self.fail(reason)
