"""All of one node's transfers, in both directions and with every peer, without I/O."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Collection

from canfs.isobus.link.frame import GLOBAL, Frame, Message
from canfs.isobus.link.receiving import Incoming
from canfs.isobus.link.repairing import Repairing
from canfs.isobus.link.sending import Addressed, Broadcast, Outgoing
from canfs.isobus.link.transport import (
    ETP_CONTROL,
    ETP_DATA,
    MAX_TP_SIZE,
    Channel,
    Op,
    Patience,
    Reason,
    abort_text,
    announced_size,
    carried_pgn,
    packets_in,
)

logger = logging.getLogger(__name__)

MAX_INCOMING = 128 * 1024
"""Twice the largest file server message. It bounds what strangers can make us hold."""

_SMALLEST_WINDOW = 64  # fewer only adds grants, whose loss costs far more than a packet's

_Key = tuple[int, bool, bool]  # peer, extended, broadcast


class Transfers:
    def __init__(
        self, pgns: Collection[int], window: int, frame_time: float, emit: Callable[[Frame], None]
    ) -> None:
        self.outgoing: dict[int, Outgoing] = {}
        self.failures: Counter[int] = Counter()
        """How many transfers to us each address has failed to finish."""
        self._incoming: dict[_Key, Incoming] = {}
        self._ended = False
        self._pgns = pgns
        self._window = self._largest_window = window
        self._frame_time = frame_time
        self._emit = emit
        self._patience = Patience()

    @property
    def deadline(self) -> float:
        transfers: list[Outgoing | Incoming] = [*self.outgoing.values(), *self._incoming.values()]
        return min((transfer.deadline for transfer in transfers), default=math.inf)

    @property
    def owes_grant(self) -> bool:
        return any(transfer.owes_grant for transfer in self._incoming.values())

    def receiving_from(self, peer: int) -> bool:
        return (peer, False, False) in self._incoming or (peer, True, False) in self._incoming

    def time_to_window_end(self, now: float) -> float:
        ends = (each.time_to_window_end(self._frame_time, now) for each in self._incoming.values())
        return min(ends, default=math.inf)

    def send(self, message: Message, window: int, now: float) -> Outgoing:
        """The caller sees to it that each destination has one transfer at a time."""
        pgn, own, peer, payload = message
        channel = Channel(pgn, own, peer, extended=len(payload) > MAX_TP_SIZE)
        transfer: Broadcast | Addressed
        if peer == GLOBAL:
            transfer = Broadcast(channel, payload, self._emit)
        else:
            transfer = Addressed(
                channel, payload, self._emit, self._patience, self._frame_time, window
            )
        transfer.start(now)
        self.outgoing[peer] = transfer
        return transfer

    def on_packet(self, packet: Message, now: float) -> Message | None:
        """Returns the message that this packet completes."""
        carrier, peer, destination, data = packet
        key = (peer, carrier == ETP_DATA, destination == GLOBAL)
        transfer = self._incoming.get(key)
        if transfer is None:
            return None
        transfer.on_packet(data, now)
        if not transfer.finished:
            return None
        self._retire(key)
        if transfer.failure is not None:
            return None
        return Message(transfer.channel.pgn, peer, destination, bytes(transfer.payload))

    def on_control(self, control: Message, now: float) -> None:
        carrier, peer, own, data = control
        if len(data) < 8:
            return
        op, extended = data[0], carrier == ETP_CONTROL
        channel = Channel(carried_pgn(data), own, peer, extended)
        key = (peer, extended, own == GLOBAL)
        if own == GLOBAL:
            if op == Op.BAM and not extended:
                self._open(key, channel, data, now)
            return
        if op == (Op.ETP_RTS if extended else Op.RTS):
            self._open(key, channel, data, now)
            return
        if incoming := self._incoming.get(key):
            if op == Op.ETP_DPO and extended:
                incoming.on_offset(data, now)
            elif op == Op.ABORT and incoming.channel == channel:
                incoming.fail(data[1])
            if incoming.finished:
                self._retire(key)
        answers = (Op.ETP_CTS, Op.ETP_EOMA) if extended else (Op.CTS, Op.EOMA)
        outgoing = self.outgoing.get(peer)
        answered = outgoing and outgoing.channel == channel and not outgoing.finished
        if outgoing and answered and op in (*answers, Op.ABORT):
            outgoing.on_control(data, now)

    def tick(self, now: float, *, may_grant: bool) -> bool:
        """Run the timers and send the grants that are due. Returns whether any transfer ended."""
        for key, incoming in list(self._incoming.items()):
            if not incoming.owes_grant and now >= incoming.deadline:
                incoming.expire(now)
            if incoming.finished:
                self._retire(key)
            elif incoming.owes_grant and (may_grant or now >= incoming.deadline):
                incoming.grant(self._window, now)
        for peer, outgoing in list(self.outgoing.items()):
            if not outgoing.finished and now >= outgoing.deadline:
                outgoing.expire(now)
            if outgoing.finished:
                del self.outgoing[peer]
                self._patience.note(outgoing.error.reason if outgoing.error else None)
                self._ended = True
        ended, self._ended = self._ended, False
        return ended

    def drop(self, peers: Collection[int] | None = None) -> None:
        """Silently end the transfers with these addresses, or all: the address has changed."""
        for key in [key for key in self._incoming if peers is None or key[0] in peers]:
            del self._incoming[key]
        for peer, outgoing in self.outgoing.items():
            if (peers is None or peer in peers) and not outgoing.finished:
                outgoing.fail(Reason.OTHER)

    def _open(self, key: _Key, channel: Channel, opening: bytes, now: float) -> None:
        peer, extended, broadcast = key
        current = self._incoming.get(key)
        if current and current.is_echo(opening, now):
            return
        refusal = self._refusal(channel, opening)
        if current and not broadcast and current.channel.pgn != channel.pgn:
            refusal = Reason.BUSY
        else:
            # The sender has given up on whatever it sent us before under this PGN.
            self._incoming.pop(key, None)
            other = self._incoming.get((peer, not extended, broadcast))
            if other and other.channel.pgn == channel.pgn:
                del self._incoming[peer, not extended, broadcast]
        if refusal is None:
            kind = Incoming if broadcast else Repairing
            self._incoming[key] = kind(channel, opening, self._emit, self._patience, now)
        elif not broadcast:
            self._emit(channel.abort(refusal))

    def _refusal(self, channel: Channel, opening: bytes) -> Reason | None:
        size = announced_size(opening)
        if channel.pgn not in self._pgns or size > MAX_INCOMING:
            return Reason.NO_RESOURCES
        if channel.extended:
            return None if size > MAX_TP_SIZE else Reason.OTHER
        if size > MAX_TP_SIZE:
            return Reason.BAD_SIZE_OR_UNEXPECTED_OFFSET
        return None if size > 8 and opening[3] == packets_in(size) else Reason.OTHER

    def _retire(self, key: _Key) -> None:
        transfer = self._incoming.pop(key)
        if transfer.broadcast:
            return
        self._ended = True
        self._patience.note(transfer.failure)
        if transfer.failure is None:
            self._window = min(self._largest_window, self._window + 16)
        else:
            self.failures[key[0]] += 1
            # Weak adapters drop the tail of long bursts.
            self._window = min(self._largest_window, max(_SMALLEST_WINDOW, self._window // 2))
            logger.debug("transfer from %#04x: %s", key[0], abort_text(transfer.failure))
