"""Calls to a store that the whole filesystem makes in the same way."""

import logging
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import ParamSpec, TypeVar

from canfs.store import Entry, Interrupted, Path, Store, Unreachable, VolumeGone, WritesLost
from canfs.vfs.errors import SpoolError

log = logging.getLogger(__name__)

AWAY = (Unreachable, VolumeGone)
BREAKS = (Interrupted, VolumeGone)
"""The server is there, but its medium has to be recognised anew."""

_TRIES = 12

Result = TypeVar("Result")
Parameters = ParamSpec("Parameters")


async def despite_breaks(
    work: Callable[[], Awaitable[Result]], breaks: tuple[type[OSError], ...] = BREAKS
) -> Result:
    """Start `work` again after each break."""
    for _ in range(_TRIES):
        with suppress(*breaks):
            return await work()
    raise Unreachable("the server keeps restarting, or losing its volume or this file")


async def insist(
    call: Callable[Parameters, Awaitable[Result]], *args: Parameters.args, **kw: Parameters.kwargs
) -> Result:
    """Call the store about a file with nothing uncommitted, where `WritesLost` is old news."""
    with suppress(WritesLost):
        return await call(*args, **kw)
    return await call(*args, **kw)


async def stat_if_there(store: Store, path: Path) -> Entry | None:
    with suppress(FileNotFoundError, NotADirectoryError):
        return await store.stat(path)
    return None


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
