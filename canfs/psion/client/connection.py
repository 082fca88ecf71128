"""Keeps a session with the Psion's file server going, and says why when there is none."""

import errno
import logging
import math
from collections.abc import Awaitable, Callable

import trio

from canfs.errors import OUTAGE
from canfs.psion.client.epoc import EpocService
from canfs.psion.client.options import ClientOptions
from canfs.psion.client.service import FileService, SessionLost
from canfs.psion.client.sibo import SiboService
from canfs.psion.port import BAUDS, Line
from canfs.psion.protocol import ncp
from canfs.psion.protocol.link import BITS_PER_BYTE, Link
from canfs.psion.protocol.ncp import FILE_SERVER, Ncp
from canfs.psion.protocol.rfsv32 import MAX_DATA
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.psion.station import Station
from canfs.rate import RateMeter
from canfs.store import Unreachable
from canfs.turns import Result, Turns

logger = logging.getLogger(__name__)

PATIENCE = 8.0
"""For a first answer. It is time enough to try every rate."""

_PROBE_SECONDS = 2.0
_LEAST_TIMEOUT = 3.0
_MOST_SESSIONS = 5
_SERVICES: dict[Variant, Callable[[Callable[[bytes], Awaitable[bytes]], int], FileService]] = {
    Variant.EPOC: EpocService,
    Variant.SIBO: SiboService,
}


class Connection:
    def __init__(self, line: Line, options: ClientOptions, nursery: trio.Nursery) -> None:
        link = Link([options.bitrate] if options.bitrate else BAUDS)
        self.station = Station(line, link, _new_ncp, self._on_event)
        self.service: FileService | None = None
        """A new object for each session."""
        self.met: str | None = None
        """The Psion of the latest session, in words."""
        self.interruptions = 0
        self.meter = RateMeter()
        self._options = options
        self._turns = Turns(nursery)
        self._away_since = trio.current_time()
        self._refused = False
        self._answers: list[bytes] = []

    @property
    def bytes_per_second(self) -> float:
        return self.station.link.baud / BITS_PER_BYTE

    async def run(
        self,
        job: Callable[[FileService], Awaitable[Result]],
        *,
        bulk: bool = False,
        subject: object = None,
    ) -> Result:
        """Give `job` the line to itself. If its session is lost, run it again in the next."""

        async def persist() -> Result:
            for _ in range(_MOST_SESSIONS):
                try:
                    return await job(await self.wait())
                except SessionLost:
                    continue
                except Malformed as error:
                    self.station.hang_up()
                    raise OSError(errno.EIO, f"the Psion sent {error}; try again") from None
            raise Unreachable("the link to the Psion keeps failing; try a lower baud rate")

        await self.wait()  # outside the turn, where being cancelled still stops it
        return await self._turns.run(persist, bulk=bulk, subject=subject)

    async def wait(self, patience: float | None = None) -> FileService:
        """Until the Psion has been away for `patience`, by default the timeout."""
        await trio.lowlevel.checkpoint_if_cancelled()
        if patience is None:
            patience = max(self._options.timeout, 0 if self.met else PATIENCE)
        while self.service is None:
            if trio.current_time() >= self._away_since + patience:
                raise Unreachable(self._explain_absence())
            await self.station.changed.wait(self._away_since + patience)
        return self.service

    async def watch(self) -> None:
        """No modem line is trusted, so only a frame left unanswered shows a pulled cable."""
        station, link = self.station, self.station.link
        while True:
            await trio.sleep(_PROBE_SECONDS / 2)
            now = trio.current_time()
            if self.service is None:
                if now - station.up_since > _LEAST_TIMEOUT + 4 * link.timeout:
                    station.hang_up()  # a stray Ack can pass for a handshake
            elif station.ncp and link.settled and now - link.heard_at >= _PROBE_SECONDS:
                station.ncp.probe()
                station.flush()

    async def close(self) -> None:
        self.service = None  # this is no interruption
        await self.station.say_goodbye()

    def _on_event(self, current: Ncp, event: ncp.Event) -> None:
        match event:
            case ncp.Opened(channel):
                variant = current.peer_variant
                self.met = f"Psion {variant.name} at {self.station.link.baud} baud"
                self._refused = False
                logger.info("connected to %s", self.met)
                self.service = _SERVICES[variant](
                    lambda request: self._exchange(current, channel, request),
                    self._options.max_message,
                )
            case ncp.Message(_, data):
                self._answers[:] = [data]
            case ncp.Closed():
                self._refused = self.service is None
                self.station.hang_up()
            case ncp.Ended() if self.service:
                logger.warning("lost the Psion on %s", self.station.line.label, extra=OUTAGE)
                self.service = None
                self.interruptions += 1
                self._away_since = self.station.link.heard_at

    async def _exchange(self, current: Ncp, channel: int, request: bytes) -> bytes:
        """One at a time: RFSV16's answers do not say which request they are for."""
        station = self.station
        if station.ncp is not current:
            raise SessionLost
        self._answers.clear()
        current.send(channel, request)
        station.flush()
        sent = trio.current_time()
        patience = max(self._options.timeout, _LEAST_TIMEOUT, 2 * station.link.timeout)
        # Noise may make a long message take many times its share of the line.
        latest = sent + 2 * patience + 10 * MAX_DATA / self.bytes_per_second
        while not self._answers:
            if station.ncp is not current:
                raise SessionLost
            deadline = min(max(sent, station.link.heard_at) + patience, latest)
            if trio.current_time() >= deadline:
                station.hang_up()
                raise Unreachable(self._explain_absence())
            await station.changed.wait(deadline)
        return self._answers.pop()

    def _explain_absence(self) -> str:
        station, rate = self.station, self._options.bitrate
        where = station.line.label
        if station.failure:
            return str(station.failure)
        if self._refused:
            return f"the Psion on {where} refuses to share files; turn its remote link off and on"
        setting = "that its remote link is on (Ctrl+L on EPOC, Psion+L on SIBO)"
        if self.met:
            return f"the Psion on {where} no longer answers; check the cable, power, and {setting}"
        if station.bytes_heard and station.link.heard_at == -math.inf:
            cure = f"is set to {rate} baud, or leave out --bitrate" if rate else "is set to cable"
            return f"only noise comes from {where}; check that the Psion's remote link {cure}"
        speed = f" at {rate} baud" if rate else ""
        return (
            f"no Psion answers on {where}{speed}; "
            f"check the cable, that the Psion is switched on, and {setting}"
        )


def _new_ncp(variant: Variant) -> Ncp:
    return Ncp(variant, wants=FILE_SERVER)
