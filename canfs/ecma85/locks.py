"""Who has which file open. A lock says what others may do meanwhile."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass

import trio

from canfs.ecma85.codes import Lock, Reason
from canfs.ecma85.errors import Refused
from canfs.tasks import Signal

GRACE_SECONDS = 1.0
"""For the connection of a client that has just been killed to end."""


@dataclass(frozen=True, eq=False)
class Claim:
    name: str
    writes: bool
    lock: Lock
    holder: trio.CancelScope
    transfer: tuple[str, int] | None = None
    """The Primary's host and its open identification."""

    def admits(self, other: "Claim") -> bool:
        needed = Lock.SHARED_UPDATE if other.writes else Lock.SHARED_READ
        return other.name != self.name or self.lock >= needed


class Locks:
    def __init__(self) -> None:
        self._claims: list[Claim] = []
        self._released = Signal()

    @asynccontextmanager
    async def holding(self, claim: Claim, *, restarts: bool = False) -> AsyncIterator[None]:
        """A restart ends its transfer's old connection, which may not know that it was cut."""
        while restarts and (old := [c for c in self._claims if c.transfer == claim.transfer]):
            old[0].holder.cancel()
            await self._released.wait()
        deadline = trio.current_time() + GRACE_SECONDS
        while not all(claim.admits(other) and other.admits(claim) for other in self._claims):
            if trio.current_time() >= deadline:
                raise Refused(Reason.FILE_BUSY)
            await self._released.wait(deadline)
        self._claims.append(claim)
        try:
            yield
        finally:
            self._claims.remove(claim)
            self._released.notify()
