"""Ways for tasks to wait for each other, and for the store."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import ParamSpec, TypeVar

from canfs.store import Path, Store, Unreachable, VolumeGone, WritesLost
from canfs.tasks import Signal
from canfs.vfs.errors import SpoolError
from canfs.vfs.names import is_within

log = logging.getLogger(__name__)

AWAY = (Unreachable, VolumeGone)

Result = TypeVar("Result")
Parameters = ParamSpec("Parameters")


async def insist(
    call: Callable[Parameters, Awaitable[Result]], *args: Parameters.args, **kw: Parameters.kwargs
) -> Result:
    """Call the store about a file with nothing uncommitted, where `WritesLost` is old news."""
    with suppress(WritesLost):
        return await call(*args, **kw)
    return await call(*args, **kw)


async def read_fully(store: Store, path: Path, offset: int, size: int) -> bytes:
    """Short only at the end of the file."""
    data = b""
    while len(data) < size and (
        more := await store.read(path, offset + len(data), size - len(data))
    ):
        data += more
    return data


async def write_fully(store: Store, path: Path, offset: int, data: bytes) -> None:
    done = 0
    while done < len(data):
        done += await store.write(path, offset + done, data[done : done + store.chunk_size])


@contextmanager
def unless_refused() -> Iterator[None]:
    """Pass over a refusal by the store, but not over its absence."""
    try:
        yield
    except (*AWAY, SpoolError):
        raise
    except OSError as error:
        log.debug("passed over: %s", error)


class PathLocks:
    """Locks on paths, where a folder's lock covers all that is below it."""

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
