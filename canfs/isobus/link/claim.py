"""Address claim (ISO 11783-5) as a state machine: frames and the time in, frames out.

The standard takes every NAME to be unique, but two machines from one disk image are twins, and
peers cannot tell their frames apart. So a node that hears its own NAME claimed gives way:

- If nobody is connected to it, at once and in silence. It draws a new identity number, and claims
  another address. The twin notices nothing.
- If somebody is, it first defends the NAME, and gives way only if the twin stays. Then both have
  used the NAME, and whichever kept it would inherit the other's files or clients. So it claims the
  NAME once more as it leaves, which makes the twin leave too.
"""

import logging
import math
import random
from collections.abc import Callable
from enum import Enum, auto

from canfs.isobus.link.frame import GLOBAL, NULL_ADDRESS, Frame, identifier
from canfs.isobus.link.name import IDENTITY_MASK, Name

logger = logging.getLogger(__name__)

ADDRESS_CLAIMED = 0xEE00
COMMANDED_ADDRESS = 0xFED8
REQUEST = 0xEA00
NETWORK_PRIORITY = 6

CONTENTION_TIME = 0.25
_SELF_CONFIGURABLE = range(128, 236)
_VIOLATION_INTERVAL = 1.0
_TRY_AGAIN_AFTER = 60.0
_CONFLICT_LASTS = 10.0


class _State(Enum):
    OFF = auto()
    LISTENING = auto()
    CONTENDING = auto()
    CLAIMED = auto()
    FAILED = auto()


def request_frame(pgn: int, source: int, destination: int) -> Frame:
    return Frame(
        identifier(REQUEST, source, destination, NETWORK_PRIORITY), pgn.to_bytes(3, "little")
    )


class AddressClaim:
    """Wins and defends our address, and keeps track of who holds the others."""

    def __init__(
        self,
        name: Name,
        preferred: int | None,
        emit: Callable[[Frame], None],
        relied_on: Callable[[float], bool],
    ) -> None:
        self.name = name
        self.address: int | None = None
        """Ours to use. None until a claim has stood unopposed."""
        self.peers: dict[int, Name] = {}
        self.talkers: set[int] = set()
        """Every address heard, since some nodes use one without claiming it."""
        self.deadline = math.inf
        self._emit = emit
        self._relied_on = relied_on
        self._preferred = preferred
        self._state = _State.OFF
        self._failed_at = self._next_protest = self._twin_heard_at = -math.inf
        self._given_up: Name | None = None
        """The NAME that we left to a twin, until the new one has stood unopposed."""
        self._hears_itself = False
        self._take_name(name)

    @property
    def failed(self) -> bool:
        return self._state is _State.FAILED

    @property
    def unsettled(self) -> bool:
        return self._state in (_State.LISTENING, _State.CONTENDING)

    def start(self, now: float) -> None:
        self.stop()
        self.peers.clear()
        self.talkers.clear()
        self._emit(request_frame(ADDRESS_CLAIMED, NULL_ADDRESS, GLOBAL))
        self._state = _State.LISTENING
        self.deadline = now + CONTENTION_TIME + self._random_delay()

    def stop(self) -> None:
        self._state, self.address, self.deadline = _State.OFF, None, math.inf

    def tick(self, now: float) -> None:
        if now < self.deadline:
            return
        self.deadline = math.inf
        if self._state is _State.LISTENING:
            self._claim_free_address(now)
        elif self._state is _State.CONTENDING:
            self._state, self.address, self._given_up = _State.CLAIMED, self._wanted, None
        elif self._state is _State.FAILED and now >= self._failed_at + _TRY_AGAIN_AFTER:
            self.start(now)
        elif self._state is _State.FAILED:
            self._announce(NULL_ADDRESS)
            self.deadline = self._failed_at + _TRY_AGAIN_AFTER

    def on_claim(self, source: int, name: Name, now: float) -> set[int]:
        """Returns the addresses whose holder has certainly changed."""
        if name == self.name:
            self._on_twin(now)
            return set()
        vacated = {address for address, holder in self.peers.items() if holder == name} - {source}
        for address in vacated:
            del self.peers[address]
        if source >= NULL_ADDRESS:
            return vacated
        if source == self._wanted and self._holding and self.name < name:
            self._announce(source)
            return vacated
        # A weaker rival is noted too, as the holder may be gone; if not, its defence follows.
        if name < self.peers.get(source, 0):
            vacated.add(source)
        self.peers[source] = name
        if source == self._wanted and self._holding:
            logger.info("address %#04x was taken by %s", source, name)
            self._claim_free_address(now)
        return vacated

    def on_request(self, destination: int, now: float) -> None:
        if self._holding and destination in (GLOBAL, self._wanted):
            self._announce(self._wanted)
        elif self.failed and destination == GLOBAL:
            self.deadline = min(self.deadline, now + self._random_delay())

    def on_violation(self, now: float) -> None:
        """Another node sent from our address."""
        if self._hears_itself or self.address is None:
            return
        if now < self._twin_heard_at + _CONFLICT_LASTS:
            self._on_twin(now)
        elif now >= self._next_protest:
            if now < self._next_protest + _CONFLICT_LASTS:
                self._announce(self._wanted)
            else:
                self._contend(self._wanted, now)  # if it is a twin, we must not get its answers
            self._next_protest = now + _VIOLATION_INTERVAL

    def on_command(self, data: bytes, now: float) -> None:
        if len(data) < 9 or int.from_bytes(data[:8], "little") != self.name or not self._holding:
            return
        if data[8] >= NULL_ADDRESS or data[8] == self._wanted:
            self._announce(self._wanted)
        else:
            self._contend(data[8], now)

    @property
    def _holding(self) -> bool:
        return self._state in (_State.CONTENDING, _State.CLAIMED)

    def _take_name(self, name: Name) -> None:
        self.name, self._random = name, random.Random(name)
        preferred = self._preferred
        self._wanted = self._random.choice(_SELF_CONFIGURABLE) if preferred is None else preferred

    def _on_twin(self, now: float) -> None:
        if self._hears_itself or now == self._twin_heard_at:  # that was sent before our answer
            return
        stays, self._twin_heard_at = now < self._twin_heard_at + _CONFLICT_LASTS, now
        if self._given_up is not None:  # no twin could have guessed the new NAME
            logger.warning("the adapter returns our own frames; switch its echo off")
            self._hears_itself = True
            self._take_name(self._given_up)
            self._given_up = None
            self.start(now)
        elif not (self._holding and self._relied_on(now)):
            self._give_way(now)
        elif stays:
            self._announce(self._wanted)
            self._give_way(now)
        else:
            self._contend(self._wanted, now)

    def _give_way(self, now: float) -> None:
        shared, self._given_up, self._twin_heard_at = self._wanted, self.name, -math.inf
        # The one thing here that must not follow from the NAME, or the twin would draw it too.
        step = random.SystemRandom().randint(1, IDENTITY_MASK)
        self._take_name(self.name.with_identity(self.name.identity + step))
        self.start(now)
        self.talkers.add(shared)  # some servers know a client by its address alone

    def _claim_free_address(self, now: float) -> None:
        unclaimed = [address for address in _SELF_CONFIGURABLE if address not in self.peers]
        free = [address for address in unclaimed if address not in self.talkers] or unclaimed
        if self._wanted not in self.peers and self._wanted not in self.talkers:
            self._contend(self._wanted, now)
        elif free:
            self._contend(self._random.choice(free), now)
        else:
            logger.warning("every address on the bus is taken")
            self._state, self.address, self._failed_at = _State.FAILED, None, now
            self.deadline = now + self._random_delay()

    def _contend(self, address: int, now: float) -> None:
        self._state, self.address, self._wanted = _State.CONTENDING, None, address
        self.deadline = now + CONTENTION_TIME
        self._announce(address)

    def _announce(self, source: int) -> None:
        claim = identifier(ADDRESS_CLAIMED, source, GLOBAL, NETWORK_PRIORITY)
        self._emit(Frame(claim, self.name.to_bytes(8, "little")))

    def _random_delay(self) -> float:
        return self._random.randrange(256) * 0.0006
