"""The vocabulary of TP and ETP (ISO 11783-3): numbers, timers, aborts and control frames."""

from enum import IntEnum
from typing import NamedTuple

from canfs.isobus.link.frame import Frame, identifier

TP_CONTROL, TP_DATA = 0xEC00, 0xEB00
ETP_CONTROL, ETP_DATA = 0xC800, 0xC700

PACKET = 7
MAX_TP_SIZE = 255 * PACKET
MAX_ETP_SIZE = (2**24 - 1) * PACKET

RESPONSE_TIME = 0.2
T1_NEXT_PACKET = 0.75
T2_FIRST_PACKET = 1.25
T3_NEXT_GRANT = 1.25
T4_HOLD = 1.05


class Op(IntEnum):
    """The first byte of a control frame."""

    RTS = 0x10
    CTS = 0x11
    EOMA = 0x13
    BAM = 0x20
    ETP_RTS = 0x14
    ETP_CTS = 0x15
    ETP_DPO = 0x16
    ETP_EOMA = 0x17
    ABORT = 0xFF


class Reason(IntEnum):
    BUSY = 1
    NO_RESOURCES = 2
    TIMEOUT = 3
    GRANT_DURING_DATA = 4
    TOO_MANY_REPEATS = 5
    UNEXPECTED_DATA = 6
    BAD_SEQUENCE = 7
    REPEATED_SEQUENCE = 8
    BAD_SIZE_OR_UNEXPECTED_OFFSET = 9
    WRONG_PGN_IN_OFFSET = 10
    OFFSET_EXCEEDS_GRANT = 11
    WRONG_OFFSET = 12
    WRONG_PGN_IN_GRANT = 14
    GRANT_PAST_END = 15
    OTHER = 250


def abort_text(reason: int) -> str:
    try:
        return Reason(reason).name.lower().replace("_", " ")
    except ValueError:
        return f"reason {reason}"


class TransferError(Exception):
    """A message was not acknowledged. Only if `maybe_delivered` can it have arrived."""

    def __init__(
        self, reason: int, *, started: bool = False, maybe_delivered: bool = False
    ) -> None:
        super().__init__(f"transfer aborted: {abort_text(reason)}")
        self.reason = reason
        self.started = started
        self.maybe_delivered = maybe_delivered


def packets_in(size: int) -> int:
    return -(-size // PACKET)


def carried_pgn(control: bytes) -> int:
    return int.from_bytes(control[5:8], "little")


def announced_size(control: bytes) -> int:
    return int.from_bytes(control[1 : 5 if control[0] == Op.ETP_RTS else 3], "little")


def packet_field(control: bytes) -> int:
    """The next packet of a CTS, or the offset of a DPO."""
    return control[2] if control[0] == Op.CTS else int.from_bytes(control[2:5], "little")


class Channel(NamedTuple):
    """Our side of one transfer, whichever way its data flows."""

    pgn: int
    own: int
    peer: int
    extended: bool

    def control(self, op: Op, body: bytes) -> Frame:
        carrier = ETP_CONTROL if self.extended else TP_CONTROL
        data = bytes([op]) + body.ljust(4, b"\xff") + self.pgn.to_bytes(3, "little")
        return Frame(identifier(carrier, self.own, self.peer), data)

    def abort(self, reason: Reason) -> Frame:
        return self.control(Op.ABORT, bytes([reason]))

    def size_field(self, size: int) -> bytes:
        """As RTS, BAM and EoMA give it."""
        if self.extended:
            return size.to_bytes(4, "little")
        return size.to_bytes(2, "little") + bytes([packets_in(size)])

    def packets(self, payload: bytes, first: int, count: int) -> list[Frame]:
        """Data frames, counting `first` from 0. ETP numbers each window anew."""
        carrier = identifier(ETP_DATA if self.extended else TP_DATA, self.own, self.peer)
        window = payload[first * PACKET : (first + count) * PACKET].ljust(count * PACKET, b"\xff")
        starts = enumerate(range(0, len(window), PACKET), 1 if self.extended else first + 1)
        return [
            Frame(carrier, b"%c%b" % (number, window[at : at + PACKET])) for number, at in starts
        ]


class Patience:
    """How long to wait for a peer: the standard's time, or less on a bus that is losing frames.

    Each lost control frame would idle the wire for over a second. Gaps in the data show that the
    bus is to blame; timeouts without gaps point to a slow peer, and bring the full times back.
    """

    _HASTY = RESPONSE_TIME + 0.05
    _ASK_SOON, _ASK_LATE = 0.1, 0.5
    _MOST, _ENOUGH = 6.0, 2.0

    def __init__(self) -> None:
        self._evidence = 0.0

    def limit(self, standard: float) -> float:
        return self._HASTY if self._evidence > self._ENOUGH else standard

    @property
    def before_asking_again(self) -> float:
        """For a canfs, where a needless repeat costs a window and not the message."""
        return self._ASK_SOON if self._evidence > self._ENOUGH else self._ASK_LATE

    def note(self, reason: int | None) -> None:
        """Learn from how a transfer or a window ended; None is success."""
        if reason is None:
            self._evidence *= 0.95
        elif reason == Reason.BAD_SEQUENCE:
            self._evidence = min(self._MOST, self._evidence + 1)
        elif reason == Reason.TIMEOUT:
            self._evidence = max(0, self._evidence - 1)
