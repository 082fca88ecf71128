"""The wire itself: who sends when, and what gets lost. No I/O and no task.

Nothing moves until `advance` is called, which works out by arithmetic all that has happened since
the last call. So wire time stays exact, however late or seldom that is.
"""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence

from canfs.isobus.link.frame import Frame, Kind, identifier
from canfs.isobus.link.wire import frame_bits

BATCH_SECONDS = 0.005
"""The longest that a receiver is left asleep with frames for it, while the wire stays busy."""

INBOX_FRAMES = 65536
"""A station that falls further behind misses frames, as a full socket does."""

_PROPRIETARY_PGN = 0xFF00
_BACKGROUND_ADDRESS = 0xE0
_ROUNDING = 1e-9


class Station:
    """One controller on the wire."""

    def __init__(self) -> None:
        self.queue: deque[tuple[Frame, float, int]] = deque()
        """Each frame to send, when it was queued, and its length in bits."""
        self.inbox: list[Frame] = []
        self.listening = True
        self.longest_wait = 0.0
        """Seconds from being queued to winning the wire, at worst."""


class Background(Station):
    """Other nodes' traffic: uneven, and filling `load` (0 to 1) of the wire on average."""

    def __init__(self, load: float, priority: int, seed: int) -> None:
        super().__init__()
        self.listening = False
        self._load = load
        self._random = random.Random(seed)
        can_id = identifier(_PROPRIETARY_PGN, _BACKGROUND_ADDRESS, priority=priority)
        frames = [Frame(can_id, self._random.randbytes(8)) for _ in range(16)]
        self._frames = [(frame, frame_bits(frame)) for frame in frames]

    def queue_next(self, after: float, bitrate: int) -> None:
        frame, bits = self._random.choice(self._frames)
        gap = bits / bitrate / self._load * self._random.uniform(0.5, 1.5)
        self.queue.append((frame, after + gap, bits))


def _rank(frame: Frame) -> int:
    """The lowest wins arbitration. An 11-bit identifier competes as the top of a 29-bit one."""
    return frame.identifier << 1 | 1 if frame.kind is Kind.EXTENDED else frame.identifier << 19


class Medium:
    """Unpaced, a frame arrives the moment it is sent, and `bits` stays 0."""

    def __init__(self, clock: Callable[[], float], bitrate: int, paced: bool, seed: int) -> None:
        self.bitrate = bitrate
        self.paced = paced
        self.loss = 0.0
        """The chance that a frame takes its time on the wire but reaches nobody."""
        self.duplication = 0.0
        """The chance that a frame is sent, and arrives, twice."""
        self.drop: Callable[[Frame], bool] | None = None
        """Asked about every frame; those it picks are lost."""
        self.outage = False
        """While set, every frame is lost."""
        self.taps: list[Callable[[float, Frame], None]] = []
        """Each is told of every frame that arrives, and when it ended."""
        self._clock = clock
        self._random = random.Random(seed)
        self._stations: list[Station] = []
        self._frames = self._bits = self._queued_bits = 0
        self._free_at = -math.inf
        self._next_start = self._next_end = math.inf

    @property
    def frames(self) -> int:
        """How many were sent so far, lost ones included."""
        self.advance()
        return self._frames

    @property
    def bits(self) -> int:
        """For how many bit times the wire was in use so far."""
        self.advance()
        return self._bits

    def tap(self) -> list[tuple[float, Frame]]:
        """A list that gains the time and the frame whenever one arrives."""
        log: list[tuple[float, Frame]] = []
        self.taps.append(lambda time, frame: log.append((time, frame)))
        return log

    def attach(self, station: Station) -> None:
        self.advance()
        self._stations.append(station)

    def detach(self, station: Station, *, drain: bool = False) -> None:
        """Take a station off the wire. With `drain`, what it has queued still goes out."""
        self.advance()
        station.listening = False
        if not drain:
            if not isinstance(station, Background):
                self._queued_bits -= sum(bits for _, _, bits in station.queue)
            station.queue.clear()
        self._stations = [other for other in self._stations if other.listening or other.queue]
        self.advance()

    def add_background(self, load: float, priority: int = 6) -> Background:
        """Start other nodes' traffic, which runs until it is passed to `detach`."""
        if not (self.paced and 0 < load < 1):
            raise ValueError("background traffic needs a paced bus and a load between 0 and 1")
        background = Background(load, priority, self._random.getrandbits(32))
        background.queue_next(self._clock(), self.bitrate)
        self.attach(background)
        self.advance()
        return background

    def send(self, station: Station, frames: Sequence[Frame], at: float = math.inf) -> None:
        """`at` is when the station really sent them, if that was earlier."""
        now = min(self._clock(), at)
        if not self.paced:
            self._frames += len(frames)
            for frame in frames:
                self._deliver(station, frame, now)
            return
        for frame in frames:
            bits = frame_bits(frame)
            self._queued_bits += bits
            station.queue.append((frame, now, bits))
        self.advance()

    def advance(self) -> None:
        """Deliver every frame that has ended by now."""
        senders = [station for station in self._stations if station.queue]
        now = self._clock() if senders else 0.0
        while senders:
            winner = senders[0] if len(senders) == 1 else self._arbitrate(senders)
            frame, queued, bits = winner.queue[0]
            start = queued if queued > self._free_at else self._free_at
            end = start + bits / self.bitrate
            if end > now:
                self._next_start, self._next_end = start, end
                return
            winner.queue.popleft()
            if isinstance(winner, Background):
                winner.queue_next(queued, self.bitrate)
            else:
                self._queued_bits -= bits
                if not winner.queue:
                    senders.remove(winner)
            if start - queued > winner.longest_wait:
                winner.longest_wait = start - queued
            copies = self._deliver(winner, frame, end) or 1
            self._frames += copies
            self._bits += bits * copies
            self._free_at = start + bits * copies / self.bitrate
        self._next_start = self._next_end = math.inf

    def next_delivery(self) -> float:
        """When `advance` is next worth calling.

        That is after a batch, or as the wire falls idle, since then somebody awaits an answer.
        """
        batch_end = self._next_end + BATCH_SECONDS
        return max(self._next_end, min(batch_end, self.falls_idle_at))

    @property
    def falls_idle_at(self) -> float:
        """When the last frame that is queued, but for background traffic, would end."""
        if not self._queued_bits:
            return math.inf
        return self._next_start + self._queued_bits / self.bitrate + _ROUNDING

    def _arbitrate(self, senders: list[Station]) -> Station:
        start = max(self._free_at, min(station.queue[0][1] for station in senders))
        ready = [station for station in senders if station.queue[0][1] <= start]
        return min(ready, key=lambda station: _rank(station.queue[0][0]))

    def _deliver(self, sender: Station, frame: Frame, time: float) -> int:
        """Hand a frame to all the others, and say how many times it arrived."""
        if (
            self.outage
            or (self.drop is not None and self.drop(frame))
            or (self.loss and self._random.random() < self.loss)
        ):
            return 0
        copies = 2 if self.duplication and self._random.random() < self.duplication else 1
        for _ in range(copies):
            for station in self._stations:
                if station.listening and station is not sender:
                    inbox = station.inbox
                    if len(inbox) < INBOX_FRAMES:
                        inbox.append(frame)
            for tap in self.taps:
                tap(time, frame)
        return copies
