"""Small trio tools for the tasks that stand behind an `async with` block."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import TypeVarTuple

import trio

Args = TypeVarTuple("Args")


@asynccontextmanager
async def open_service_nursery() -> AsyncIterator[trio.Nursery]:
    """Cancel the tasks on leaving the block, and let a lone exception out without its group."""
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
            nursery.cancel_scope.cancel()
        return
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        lone = group.exceptions[0]
    raise lone  # outside the handler, or the group would become its context


@asynccontextmanager
async def running(service: Callable[[*Args], Awaitable[None]], *args: *Args) -> AsyncIterator[None]:
    """Run a service for the whole block, so that even a cancelled block can use it to clean up."""
    scope = trio.CancelScope(shield=True)

    async def serve() -> None:
        with scope:
            await service(*args)

    async with open_service_nursery() as nursery:
        nursery.start_soon(serve)
        try:
            yield
        finally:
            scope.cancel()


class Signal:
    """Wakes everyone who is waiting for something to change."""

    def __init__(self) -> None:
        self._waiters = trio.lowlevel.ParkingLot()

    def notify(self) -> None:
        self._waiters.unpark_all()

    async def wait(self, deadline: float = float("inf")) -> None:
        with trio.move_on_at(deadline):
            await self._waiters.park()

    async def until(self, condition: Callable[[], object]) -> None:
        """No other task runs between `condition` holding and the return."""
        while not condition():
            await self._waiters.park()
