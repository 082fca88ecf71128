"""One end of the cable: runs the link and NCP on a port, and opens it again if it goes away."""

import logging
import math
from collections.abc import Callable

import trio

from canfs.errors import BusError
from canfs.psion.port import Line, Port
from canfs.psion.protocol import link, ncp
from canfs.psion.protocol.frames import Deframer
from canfs.psion.protocol.link import Change, Link
from canfs.psion.protocol.ncp import Ncp
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.tasks import Signal, open_service_nursery

logger = logging.getLogger(__name__)

_REOPEN_SECONDS = 1.0
_GOODBYE_SECONDS = 1.0
_MOST_UNSENT = 16_384


class Station:
    """Each time the link comes up there is a new `ncp`, whose last event is `Ended`."""

    def __init__(
        self,
        line: Line,
        link: Link,
        new_ncp: Callable[[Variant], Ncp],
        on_event: Callable[[Ncp, ncp.Event], None],
    ) -> None:
        self.line = line
        self.link = link
        self.ncp: Ncp | None = None
        self.up_since = math.inf
        self.failure: BusError | None = None
        """Why the port is not open, while it is not."""
        self.bytes_heard = 0
        self.changed = Signal()
        """Notified whenever the port, the link or what it has acknowledged may have changed."""
        self._new_ncp = new_ncp
        self._on_event = on_event
        self._unsent = bytearray()
        self._has_output = Signal()
        self._listening = trio.CancelScope()

    async def run(
        self, *, wait: bool = False, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
    ) -> None:
        """Has started once the port is open. With `wait`, also if it cannot be opened yet."""
        started = False
        while True:
            try:
                async with self.line.open(self.link.baud) as port:
                    self.failure = None
                    if not started:
                        started = True
                        task_status.started()
                    await self._use(port)
            except BusError as error:
                if not started and not wait:
                    raise
                if self.failure is None:
                    logger.warning("%s", error)
                self.failure = error
            self.hang_up()
            if not started:
                started = True
                task_status.started()
            await trio.sleep(_REOPEN_SECONDS)

    def flush(self) -> None:
        """Send what `ncp` has queued, as far as the window allows."""
        while self.ncp and self.link.has_room and (packet := self.ncp.next_packet()):
            self.link.send(packet, trio.current_time())
        if (data := self.link.output()) and len(self._unsent) < _MOST_UNSENT:
            self._unsent += data
            self._has_output.notify()
        self._listening.deadline = self.link.deadline
        self.changed.notify()

    def hang_up(self) -> None:
        self._dispatch(self.link.hang_up(trio.current_time()))
        self.flush()

    async def say_goodbye(self) -> None:
        """So that the other end lets go of our files now, and not when its link times out."""
        if self.ncp is None:
            return
        self.ncp.end()
        self.flush()
        with trio.move_on_after(_GOODBYE_SECONDS, shield=True):
            while not self.link.settled:
                await self.changed.wait()
            self.hang_up()
            while self._unsent:
                await self.changed.wait()

    async def _use(self, port: Port) -> None:
        self._unsent.clear()
        failures: list[BusError] = []

        async def talk() -> None:
            try:
                await self._talk(port)
            except BusError as error:
                failures.append(error)
                nursery.cancel_scope.cancel()

        async with open_service_nursery() as nursery:
            nursery.start_soon(talk)
            await self._listen(port)
        raise failures[0]

    async def _talk(self, port: Port) -> None:
        while True:
            while not self._unsent:
                await self._has_output.wait()
            data = bytes(self._unsent)
            port.set_baud(self.link.baud)
            await port.send(data)
            del self._unsent[: len(data)]
            self.changed.notify()

    async def _listen(self, port: Port) -> None:
        deframer = Deframer()
        while True:
            data = b""
            with trio.CancelScope(deadline=self.link.deadline) as self._listening:
                data = await port.receive()
            self.bytes_heard += len(data)
            now = trio.current_time()
            for frame in deframer.feed(data):
                self._dispatch(self.link.receive(frame, now))
            self._dispatch(self.link.tick(now))
            self.flush()

    def _dispatch(self, events: list[link.Event]) -> None:
        for event in events:
            if event is Change.CAME_UP:
                logger.debug("the link is up: %s, %d baud", self.link.variant.name, self.link.baud)
                self.ncp, self.up_since = self._new_ncp(self.link.variant), trio.current_time()
            elif self.ncp and event is Change.WENT_DOWN:
                logger.debug("the link is down")
                ended, self.ncp, self.up_since = self.ncp, None, math.inf
                self._on_event(ended, ncp.Ended())
            elif self.ncp and isinstance(event, bytes):
                self._deliver(self.ncp, event)

    def _deliver(self, current: Ncp, packet: bytes) -> None:
        try:
            for event in current.receive(packet):
                if isinstance(event, ncp.Ended):
                    return self.hang_up()
                self._on_event(current, event)
        except Malformed as error:
            logger.warning("hanging up, as the other end sent %s", error)
            self.hang_up()
