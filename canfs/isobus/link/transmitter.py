"""Hands frames to the adapter: control frames first, then data, in turn and at the pace allowed."""

import math
from collections import deque
from collections.abc import Collection, Sequence

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.pacing import Pacer
from canfs.isobus.link.port import Port
from canfs.isobus.link.sending import Outgoing
from canfs.isobus.link.transport import T3_NEXT_GRANT

_MAX_URGENT = 512
_REFILL_AFTER_FRAMES = 4  # under half of an interface's queue, as sleeps run late
_STUCK_POLL = 0.05


class Transmitter:
    def __init__(self, pacer: Pacer, window: int | None) -> None:
        self.urgent: deque[Frame] = deque(maxlen=_MAX_URGENT)
        self._pacer = pacer
        self._window = window
        self._full_since = math.inf
        self._turn = 0

    def stuck(self, now: float) -> bool:
        """The adapter takes nothing, as when no other node acknowledges its frames."""
        return now - self._full_since > T3_NEXT_GRANT

    def flush(self, port: Port, transfers: Collection[Outgoing], now: float) -> float:
        """Send what can be sent. Returns when to try again."""
        if self.urgent:
            for _ in range(self._offer(port, list(self.urgent), now)):
                self.urgent.popleft()
            if self.stuck(now):
                self.urgent.clear()  # whoever waited for these has given up
            if self.urgent:
                return self._retry_at(now)
        while waiting := [transfer for transfer in transfers if transfer.ready]:
            if now < self._pacer.clear_at:
                return self._pacer.clear_at
            transfer = waiting[self._turn % len(waiting)]
            # Many peers get small turns, so that none of them times out.
            size = max(1, self._pacer.burst // len(waiting))
            # A DPO makes a window one frame longer, which is not worth a wake-up of its own.
            burst = transfer.ready[: size + (len(transfer.ready) == size + 1)]
            if self._window is not None:
                # Some receivers grant more than we asked for. They get it a window at a time.
                burst = burst[: self._window]
                spare = (self._window - len(burst)) * self._pacer.frame_time
                if (room_at := transfer.drained_at - spare) > now:
                    return room_at
            if taken := self._offer(port, burst, now):
                transfer.taken(taken, now)
                self._turn += 1
            if taken < len(burst):
                return self._retry_at(now)
        return math.inf

    def _offer(self, port: Port, frames: Sequence[Frame], now: float) -> int:
        taken = port.offer(frames)
        if taken:
            self._pacer.sent(frames[:taken], now)
            self._full_since = math.inf
        else:
            self._full_since = min(self._full_since, now)
        return taken

    def _retry_at(self, now: float) -> float:
        if now - self._full_since > _STUCK_POLL:
            return now + _STUCK_POLL
        return now + _REFILL_AFTER_FRAMES * self._pacer.frame_time
