"""From a BUS string and typed options to a `Source` or a server.

This is the only module that knows every protocol. Each is imported when it is asked for, so that a
command loads no more than it uses.
"""

from __future__ import annotations

import pathlib
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self

import trio

from canfs.store import Source

if TYPE_CHECKING:
    import can

    from canfs.isobus.link.options import NodeOptions


@dataclass(frozen=True, kw_only=True)
class LineOptions:
    """What a user can choose in either role. Each field is a flag of the command line."""

    max_load: int = 80
    bitrate: int = 250_000
    address: int | None = None
    manufacturer: int = 0
    window: int | None = None

    @classmethod
    def among(cls, flags: Mapping[str, Any]) -> Self:
        """From those of a command's flags that are options of this kind."""
        return cls(**{each.name: flags[each.name] for each in fields(cls) if each.name in flags})


@dataclass(frozen=True, kw_only=True)
class ClientOptions(LineOptions):
    server: int | None = None
    timeout: float = 30.0
    max_message: int = 65_530
    shortcuts: bool = True
    """False turns off every way of moving fewer bytes than a file has."""


@dataclass(frozen=True, kw_only=True)
class ServerOptions(LineOptions):
    read_only: bool = False
    protocol_version: int = 4
    case_sensitive: bool = False
    allow_initialize: bool = False


def open_source(
    bus: str | can.BusABC, options: ClientOptions, *, wait: bool = False
) -> AbstractAsyncContextManager[Source]:
    """Entering waits for no server. With `wait`, even an adapter that is missing is no error."""
    from canfs.isobus.client import options as isobus
    from canfs.isobus.client.client import open_client
    from canfs.isobus.link.adapters import find_bus

    chosen = isobus.ClientOptions(
        node=_node_options(options),
        server=options.server,
        timeout=options.timeout,
        max_message=options.max_message,
        shortcuts=options.shortcuts,
    )
    return open_client(find_bus(bus, options.bitrate), chosen, wait=wait)


async def serve(
    bus: str | can.BusABC,
    volumes: Mapping[str, pathlib.Path],
    options: ServerOptions,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve a folder for each volume name, until cancelled. The first is the primary volume."""
    from canfs.isobus.link.adapters import find_bus
    from canfs.isobus.server import ServerConfig, run_server

    config = ServerConfig(
        volumes=volumes,
        read_only=options.read_only,
        version=options.protocol_version,
        case_sensitive=options.case_sensitive,
        allow_initialize=options.allow_initialize,
    )
    node = _node_options(options)
    await run_server(find_bus(bus, options.bitrate), config, node, task_status=task_status)


def _node_options(options: LineOptions) -> NodeOptions:
    from canfs.isobus.link.options import NodeOptions

    return NodeOptions(
        address=options.address,
        manufacturer=options.manufacturer,
        max_load=options.max_load,
        window=options.window,
    )
