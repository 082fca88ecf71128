"""What the link needs from a CAN adapter."""

from collections.abc import Sequence
from typing import Protocol

from canfs.isobus.link.frame import Frame


class Port(Protocol):
    """An open adapter. It never hears its own frames."""

    async def receive(self) -> list[Frame]:
        """Wait for a frame, then return all that have arrived. Raises `BusError`."""

    def receive_nowait(self) -> list[Frame]:
        """All that have arrived, which may be none. Raises `BusError`."""

    def offer(self, frames: Sequence[Frame]) -> int:
        """Queue frames in order, as far as there is room, and say how many. Raises `BusError`."""

    def close(self) -> None: ...


class Bus(Protocol):
    """The way to an adapter, which can be opened again after it went away."""

    @property
    def label(self) -> str:
        """The bus as the user named it."""

    @property
    def bitrate(self) -> int: ...

    async def open(self) -> Port:
        """Raises `BusError`."""
