"""Ways for tasks to wait for each other."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from canfs.store import Path
from canfs.vfs.names import is_within


class Changes:
    """Wakes the tasks that wait for some shared state to change."""

    def __init__(self) -> None:
        self._waiters = trio.lowlevel.ParkingLot()

    def announce(self) -> None:
        self._waiters.unpark_all()

    async def next(self) -> None:
        await self._waiters.park()

    async def until(self, condition: Callable[[], object]) -> None:
        """No other task runs between `condition` holding and the return."""
        while not condition():
            await self.next()


class PathLocks:
    """Locks on paths, where a folder's lock covers all that is below it."""

    def __init__(self) -> None:
        self._held: list[Path] = []
        self._changes = Changes()

    @asynccontextmanager
    async def hold(self, *keys: Path) -> AsyncIterator[None]:
        await self._changes.until(lambda: all(map(self._is_free, keys)))
        self._held.extend(keys)
        try:
            yield
        finally:
            for key in keys:
                self._held.remove(key)
            self._changes.announce()

    def _is_free(self, key: Path) -> bool:
        return not any(is_within(key, held) or is_within(held, key) for held in self._held)
