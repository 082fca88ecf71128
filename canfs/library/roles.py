"""Join a bus as a client or as a server."""

from __future__ import annotations

import os
import pathlib
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec

import trio

from canfs import backends, xdg
from canfs.library.connection import Connection, close
from canfs.vfs.filesystem import Options, open_filesystem

if TYPE_CHECKING:
    import can

Folder = str | os.PathLike[str]
Params = ParamSpec("Params")
_Connecting = AbstractAsyncContextManager[Connection]
_USE_FSSPEC = "from plain or asyncio code use fsspec.filesystem('canfs', bus=...)"


class _AsyncOnly:
    """A context manager that tells a plain `with` what to use."""

    def __init__(self, inner: _Connecting) -> None:
        self._inner = inner

    async def __aenter__(self) -> Connection:
        return await self._inner.__aenter__()

    async def __aexit__(self, *failure: Any) -> bool | None:
        return await self._inner.__aexit__(*failure)

    def __enter__(self) -> NoReturn:
        raise TypeError(f"canfs.connect needs 'async with', under trio.run; {_USE_FSSPEC}")

    def __exit__(self, *failure: object) -> None:
        """Never reached, but Python looks for it before it calls `__enter__`."""


def _async_only(function: Callable[Params, _Connecting]) -> Callable[Params, _Connecting]:
    @wraps(function)
    def wrapper(*arguments: Params.args, **keywords: Params.kwargs) -> _Connecting:
        return _AsyncOnly(function(*arguments, **keywords))

    return wrapper


@_async_only
@asynccontextmanager
async def connect(
    bus: str | can.BusABC,
    *,
    volume: str | None = None,
    server: int | None = None,
    timeout: float = 30.0,
    max_load: int | None = None,
    bitrate: int | None = None,
    address: int | None = None,
    manufacturer: int | None = None,
    window: int | None = None,
    max_message: int | None = None,
    shortcuts: bool = True,
    charset: str | None = None,
) -> AsyncIterator[Connection]:
    """Connect to the file server on `bus`, for the length of an `async with` block.

    The keywords are the command line's options. Raises `ConnectionError`, saying why, if the bus
    cannot be opened or no server answers within 8 s. A `can.BusABC` is left open.
    """
    _require_trio("connect", _USE_FSSPEC)
    options = backends.ClientOptions(
        server=server,
        timeout=timeout,
        max_load=max_load,
        bitrate=bitrate,
        address=address,
        manufacturer=manufacturer,
        window=window,
        max_message=max_message,
        shortcuts=shortcuts,
        charset=charset,
    )
    failure: BaseException | None = None
    try:
        async with backends.open_source(bus, options) as client:
            await client.connect()
            view = Options(
                volume=volume,
                pinned=True,
                state_dir=xdg.state_dir(),
                cache_dir=xdg.cache_dir(),
                shortcuts=shortcuts,
            )
            async with open_filesystem(client, view) as filesystem:
                await filesystem.store()
                connection = Connection(client, filesystem)
                try:
                    yield connection
                except Exception as error:
                    failure = error  # carried past our nurseries, which would regroup it
                finally:
                    await close(connection)
    except (OSError, BaseExceptionGroup) as error:
        ours = _bare(error)
        failure = failure if failure and isinstance(ours, OSError) else ours
    if failure:
        raise failure


async def serve(
    bus: str | can.BusABC,
    folders: Folder | Mapping[str, Folder],
    *,
    read_only: bool = False,
    protocol_version: int | None = None,
    case_sensitive: bool = False,
    allow_initialize: bool = False,
    variant: str | None = None,
    max_load: int | None = None,
    bitrate: int | None = None,
    address: int | None = None,
    manufacturer: int | None = None,
    window: int | None = None,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve one folder, or a folder for each volume name, until cancelled.

    The keywords are the command line's options. `nursery.start` returns once the server is on the
    bus. A `can.BusABC` is left open.
    """
    _require_trio("serve", "from other code, start the command 'canfs serve'")
    if not isinstance(folders, Mapping):
        folders = {volume_name(folders): folders}
    volumes = {name: pathlib.Path(folder) for name, folder in folders.items()}
    options = backends.ServerOptions(
        read_only=read_only,
        protocol_version=protocol_version,
        case_sensitive=case_sensitive,
        allow_initialize=allow_initialize,
        variant=variant,
        max_load=max_load,
        bitrate=bitrate,
        address=address,
        manufacturer=manufacturer,
        window=window,
    )
    try:
        await backends.serve(bus, volumes, options, task_status)
        return
    except BaseExceptionGroup as group:
        failure = _bare(group)
    raise failure


def volume_name(folder: Folder) -> str:
    """What a folder's volume is called unless the user says."""
    if not os.fspath(folder):  # an unset variable must not serve the current folder
        raise ValueError("the folder to serve is an empty string")
    return os.path.basename(os.path.abspath(folder)) or "ROOT"


def _require_trio(name: str, otherwise: str) -> None:
    try:
        trio.lowlevel.current_task()
    except RuntimeError:
        raise RuntimeError(f"canfs.{name} works only under trio.run; {otherwise}") from None


def _bare(error: BaseException) -> BaseException:
    """`error` without the groups that our nurseries put around it."""
    while isinstance(error, BaseExceptionGroup):
        if len(error.exceptions) > 1 and error.split(OSError)[1] is not None:
            break
        error = error.exceptions[0]
    return error
