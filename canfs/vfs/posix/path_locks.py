"""Locks on paths, where a folder's lock covers all that is below it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from canfs.store import Path
from canfs.tasks import Signal
from canfs.vfs.names import is_within


class PathLocks:
    def __init__(self) -> None:
        self._held: list[Path] = []
        self._changes = Signal()

    @asynccontextmanager
    async def hold(self, *keys: Path) -> AsyncIterator[None]:
        await self._changes.until(lambda: all(map(self._is_free, keys)))
        self._held.extend(keys)
        try:
            yield
        finally:
            for key in keys:
                self._held.remove(key)
            self._changes.notify()

    def _is_free(self, key: Path) -> bool:
        return not any(is_within(key, held) or is_within(held, key) for held in self._held)
