"""The data link: the handshake, then numbered frames that are repeated until acknowledged.

    computer                 EPOC        computer                 SIBO
    Req_Req ──────────────────>          Req_Req ──────────────────>
       <───────────────── Req_Con           <─────────────── Ack or Req
    Ack ──────────────────────>          (Ack to a Req) ───────────>

The computer calls, trying one baud rate after another, and learns the variant from the answer. It
also answers a device that calls first. Our device only answers, since plptools loses the first
message of one that calls. A call on a link that is up means that the other end has restarted.

Acknowledgements are cumulative, and a receiver discards all that follows a lost frame. So the
sender goes back to the oldest frame on a time-out, or as soon as an Ack comes twice.
"""

import itertools
import math
import secrets
from collections import deque
from collections.abc import Iterator, Sequence
from enum import Enum, auto

from canfs.psion.protocol.frames import Frame, Kind
from canfs.psion.protocol.variant import Variant

BITS_PER_BYTE = 10

_REQ, _REQ_REQ, _REQ_CON = 0, 1, 4
_WINDOW = {Variant.EPOC: 8, Variant.SIBO: 1}
_MODULUS = {Variant.EPOC: 2048, Variant.SIBO: 8}
_REPEATS = 8
_HANDSHAKE_REPEATS = 4
# A device that was connected takes the first call only as the end of that connection.
_CALLS_PER_RATE = 2
_HANDSHAKE_BITS = 400
_ROUND_TRIP_BITS = 13_200
_LEAST_SLACK, _MOST_SLACK = 0.2, 1.0


class State(Enum):
    DOWN = auto()
    CONFIRMING = auto()
    """Req_Con is sent, and its Ack awaited."""
    UP = auto()


class Change(Enum):
    CAME_UP = auto()
    WENT_DOWN = auto()


Event = Change | bytes


class Link:
    """One end. Send what `output` returns at `baud`, and call `tick` at `deadline`."""

    def __init__(self, bauds: Sequence[int], *, plays: Variant | None = None) -> None:
        """A device `plays` its variant, at the first of `bauds`. The computer plays none."""
        self.state = State.DOWN
        self.variant = plays or Variant.SIBO
        self.baud = bauds[0]
        self.deadline = math.inf if plays else -math.inf
        self.heard_at = -math.inf
        self.repeated = 0
        """Frames sent again, ever."""
        self._plays = plays
        self._bauds = bauds
        self._search = _search(bauds)
        self._magic = secrets.token_bytes(4)
        self._output = bytearray()
        self._unacknowledged: deque[bytes] = deque()
        self._acknowledged = 0
        self._received: int | None = None
        self._tries = 0
        self._went_back_from: int | None = None
        self._timed_since: float | None = None
        """When the oldest frame was sent, if that was on an idle line and only once."""
        self._slack = _LEAST_SLACK

    @property
    def has_room(self) -> bool:
        return self.state is State.UP and len(self._unacknowledged) < _WINDOW[self.variant]

    @property
    def settled(self) -> bool:
        """Whether all that was sent has been acknowledged."""
        return not self._unacknowledged

    @property
    def timeout(self) -> float:
        """How long an acknowledgement may take."""
        bits = _ROUND_TRIP_BITS + BITS_PER_BYTE * sum(map(len, self._unacknowledged))
        return bits / self.baud + self._slack

    def output(self) -> bytes:
        data = bytes(self._output)
        self._output.clear()
        return data

    def send(self, data: bytes, now: float) -> None:
        """Needs `has_room`."""
        number = self._after(self._acknowledged, len(self._unacknowledged) + 1)
        self._unacknowledged.append(self._emit(Frame(Kind.DATA, number, data)))
        if len(self._unacknowledged) == 1:
            self._timed_since = now
            self._wait(now)

    def hang_up(self, now: float) -> list[Event]:
        if self.state is not State.DOWN:
            self._emit(Frame(Kind.DISCONNECT))
        return self._go_down(now)

    def tick(self, now: float) -> list[Event]:
        if now < self.deadline:
            return []
        if self.state is State.DOWN:
            self.baud = next(self._search)
            self._emit(Frame(Kind.REQUEST, _REQ_REQ))
            self.deadline = now + _HANDSHAKE_BITS / self.baud + _LEAST_SLACK
        elif self.state is State.CONFIRMING and self._tries <= _HANDSHAKE_REPEATS:
            self._confirm(now)
        elif self.state is State.UP and self._tries < _REPEATS:
            self._slack = min(self._slack * 1.5, _MOST_SLACK)
            self._go_back(now)
        else:
            return self.hang_up(now)
        return []

    def receive(self, frame: Frame, now: float) -> list[Event]:
        self.heard_at = now
        match frame.kind, self.state:
            case Kind.REQUEST, _:
                return self._on_request(frame, now)
            case Kind.DISCONNECT, State.UP | State.CONFIRMING:
                return self._go_down(now)
            case Kind.DATA, State.UP:
                return self._on_data(frame)
            case Kind.DATA, State.DOWN if self._plays:
                self._emit(Frame(Kind.DISCONNECT))  # the computer has missed our restart
            case Kind.ACK, State.UP:
                self._on_ack(frame.number, now)
            case Kind.ACK, State.CONFIRMING:
                return self._come_up(Variant.EPOC, frame.number)
            case Kind.ACK, State.DOWN if not self._plays:
                return self._come_up(Variant.SIBO, frame.number)
        return []

    def _on_request(self, frame: Frame, now: float) -> list[Event]:
        is_confirmation = frame.number >= _REQ_CON
        if is_confirmation and frame.data == self._magic:  # the line echoes, as a modem does
            return []
        only_shook_hands = self.state is State.UP and self._received is None
        if is_confirmation and only_shook_hands and self.variant is Variant.EPOC:
            self._emit(Frame(Kind.ACK))  # the first was lost
            return []
        events = self._go_down(now) if self.state is State.UP else []
        variant = self._plays or (Variant.SIBO if frame.number == _REQ else Variant.EPOC)
        if variant is Variant.SIBO or is_confirmation:
            events += self._come_up(variant, 0)
            self._emit(Frame(Kind.ACK))
        else:
            self.state, self._tries = State.CONFIRMING, 0
            self._confirm(now)
        return events

    def _confirm(self, now: float) -> None:
        self.variant = Variant.EPOC
        self._emit(Frame(Kind.REQUEST, _REQ_CON, self._magic))
        self._tries += 1
        self.deadline = now + _HANDSHAKE_BITS / self.baud + _LEAST_SLACK

    def _come_up(self, variant: Variant, number: int) -> list[Event]:
        self.state, self.variant, self.deadline = State.UP, variant, math.inf
        self._acknowledged, self._received = self._after(number, 0), None
        self._tries, self._went_back_from, self._slack = 0, None, _LEAST_SLACK
        # The rate that worked last is the likeliest next time, so it gets every other turn.
        self._search = _search([baud for other in self._bauds for baud in (self.baud, other)])
        return [Change.CAME_UP]

    def _go_down(self, now: float) -> list[Event]:
        was_up, self.state = self.state is State.UP, State.DOWN
        self._unacknowledged.clear()
        self.deadline = math.inf if self._plays else now + _LEAST_SLACK
        return [Change.WENT_DOWN] if was_up else []

    def _on_data(self, frame: Frame) -> list[Event]:
        is_next = frame.number == self._after(self._received or 0, 1)
        if is_next:
            self._received = frame.number
        self._emit(Frame(Kind.ACK, self._received or 0))
        return [frame.data] if is_next else []

    def _on_ack(self, number: int, now: float) -> None:
        count = self._after(number, -self._acknowledged)
        if 0 < count <= len(self._unacknowledged):
            size = sum(len(self._unacknowledged.popleft()) for _ in range(count))
            if self._timed_since is not None:
                # An emulator or a radio may be much slower than its baud rate says.
                delay = now - self._timed_since - size * BITS_PER_BYTE / self.baud
                self._slack = min(max(_LEAST_SLACK, 0.75 * self._slack, 2 * delay), _MOST_SLACK)
            self._acknowledged, self._tries, self._timed_since = number, 0, None
            self._wait(now)
        elif count == 0 and len(self._unacknowledged) > 1 and not self._tries:
            # Needless repeats are answered with the last number among them. Going back for those
            # answers would cause more needless repeats, for ever.
            is_echo = number == self._went_back_from
            if not is_echo:
                self._go_back(now)

    def _go_back(self, now: float) -> None:
        self._output += b"".join(self._unacknowledged)
        self.repeated += len(self._unacknowledged)
        self._went_back_from = self._after(self._acknowledged, len(self._unacknowledged))
        self._tries, self._timed_since = self._tries + 1, None
        self._wait(now)

    def _wait(self, now: float) -> None:
        self.deadline = math.inf if self.settled else now + self.timeout

    def _after(self, number: int, steps: int) -> int:
        return (number + steps) % _MODULUS[self.variant]

    def _emit(self, frame: Frame) -> bytes:
        encoded = frame.encode(stuff_etx=self.variant is Variant.EPOC)
        self._output += encoded
        return encoded


def _search(bauds: Sequence[int]) -> Iterator[int]:
    return itertools.cycle([baud for baud in bauds for _ in range(_CALLS_PER_RATE)])
