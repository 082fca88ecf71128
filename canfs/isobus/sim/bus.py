"""The simulated bus within one process, on trio's clock, be that real or mock."""

import math
from collections.abc import Sequence

import trio

from canfs.errors import BusError
from canfs.isobus.link.frame import Frame
from canfs.isobus.sim.medium import Background, Medium, Station

_UNPLUGGED = "the simulated adapter is unplugged; plug it in again"


class SimBus(Medium):
    """A `Bus` that any number of nodes may open. `Medium` has its faults and counters.

    It has no task of its own: whoever waits to receive keeps the time.
    """

    label = "the simulated bus"

    def __init__(
        self, bitrate: int = 250_000, paced: bool = True, queue: int = 10, seed: int = 0
    ) -> None:
        super().__init__(trio.current_time, bitrate, paced, seed)
        self.queue_frames = queue
        self._alarms: dict[Station, trio.CancelScope] = {}

    async def open(self) -> "SimPort":
        await trio.lowlevel.checkpoint()
        return SimPort(self)

    def adapter(self) -> "Adapter":
        """A way onto this bus that can be unplugged by itself."""
        return Adapter(self)

    def send(self, station: Station, frames: Sequence[Frame], at: float = math.inf) -> None:
        super().send(station, frames, at)
        self._set_alarms()

    def detach(self, station: Station, *, drain: bool = False) -> None:
        super().detach(station, drain=drain)
        self._set_alarms()

    def add_background(self, load: float, priority: int = 6) -> Background:
        background = super().add_background(load, priority)
        self._set_alarms()
        return background

    async def wait(self, station: Station) -> None:
        """Sleep until `station` may have something to receive."""
        with trio.CancelScope(deadline=self._due(station)) as self._alarms[station]:
            try:
                await trio.sleep_forever()
            finally:
                del self._alarms[station]
        self.advance()

    def _due(self, station: Station) -> float:
        if station.inbox or not station.listening:
            return -math.inf
        if any(other.queue for other in self._stations if other is not station):
            return self.next_delivery()
        return math.inf

    def _set_alarms(self) -> None:
        for station, alarm in self._alarms.items():
            due = self._due(station)
            if due < alarm.deadline:
                alarm.deadline = due


class SimPort(Station):
    def __init__(self, bus: SimBus) -> None:
        super().__init__()
        self._bus = bus
        bus.attach(self)

    async def receive(self) -> list[Frame]:
        if self.inbox:
            await trio.lowlevel.checkpoint()
        while self.listening and not self.inbox:
            await self._bus.wait(self)
        return self._empty_inbox()

    def receive_nowait(self) -> list[Frame]:
        self._bus.advance()
        return self._empty_inbox()

    def _empty_inbox(self) -> list[Frame]:
        self._check()
        frames, self.inbox = self.inbox, []
        return frames

    def offer(self, frames: Sequence[Frame]) -> int:
        self._check()
        bus = self._bus
        if bus.paced:
            bus.advance()
            frames = frames[: bus.queue_frames - len(self.queue)]
        if frames:
            bus.send(self, frames)
        return len(frames)

    def close(self) -> None:
        self._bus.detach(self, drain=True)

    def _check(self) -> None:
        if not self.listening:
            raise BusError(_UNPLUGGED)


class Adapter:
    """One node's own `Bus`."""

    def __init__(self, bus: SimBus) -> None:
        self.label = bus.label
        self.bitrate = bus.bitrate
        self._bus = bus
        self._ports: list[SimPort] = []
        self._plugged_in = True

    async def open(self) -> SimPort:
        await trio.lowlevel.checkpoint()
        if not self._plugged_in:
            raise BusError(_UNPLUGGED)
        self._ports.append(SimPort(self._bus))
        return self._ports[-1]

    def unplug(self) -> None:
        """Lose what is queued, and raise `BusError` from everything until `plug_in`."""
        self._plugged_in = False
        while self._ports:
            self._bus.detach(self._ports.pop())

    def plug_in(self) -> None:
        self._plugged_in = True
