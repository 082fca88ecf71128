"""From a BUS string and typed options to a `Source` or a server.

This is the only module that knows every protocol. Each is imported when it is asked for, so that a
command loads no more than it uses.
"""

from __future__ import annotations

import pathlib
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, Self, TypeGuard

import trio

from canfs.errors import BadOption
from canfs.scan_report import ServerReport
from canfs.store import Source

if TYPE_CHECKING:
    import can

    from canfs.ecma85.client import Client
    from canfs.isobus.client.options import ClientOptions as IsobusClientOptions
    from canfs.isobus.link.options import NodeOptions
    from canfs.isobus.link.port import Bus
    from canfs.psion.client.options import ClientOptions as PsionClientOptions
    from canfs.psion.port import SerialLine


@dataclass(frozen=True, kw_only=True)
class LineOptions:
    """What a user can choose in either role. Each field is a flag of the command line.

    None leaves the choice to the protocol.
    """

    max_load: int | None = None
    bitrate: int | None = None
    address: int | None = None
    manufacturer: int | None = None
    window: int | None = None

    @classmethod
    def among(cls, flags: Mapping[str, Any]) -> Self:
        """From those of a command's flags that are options of this kind."""
        return cls(**{each.name: flags[each.name] for each in fields(cls) if each.name in flags})

    def given(self, *names: str) -> dict[str, Any]:
        """Those of the named options that the user chose."""
        return {
            each.name: getattr(self, each.name)
            for each in fields(self)
            if each.name in names and getattr(self, each.name) != each.default
        }

    def allow_only(self, *names: str, on: str) -> None:
        """Refuse by name any other option that the user chose. `on` is such as "a Psion"."""
        self.refuse(*(each.name for each in fields(self) if each.name not in names), on=on)

    def refuse(self, *names: str, on: str) -> None:
        for name in self.given(*names):
            flag = ("no-" if getattr(self, name) is False else "") + name.replace("_", "-")
            raise BadOption(f"--{flag} means nothing on {on}; leave it out")


@dataclass(frozen=True, kw_only=True)
class ClientOptions(LineOptions):
    server: int | None = None
    timeout: float = 30.0
    max_message: int | None = None
    shortcuts: bool = True
    """False turns off every way of moving fewer bytes than a file has."""
    charset: str | None = None


@dataclass(frozen=True, kw_only=True)
class ServerOptions(LineOptions):
    read_only: bool = False
    protocol_version: int | None = None
    case_sensitive: bool = False
    allow_initialize: bool = False
    variant: str | None = None


def is_filestore(bus: str | can.BusABC) -> TypeGuard[str]:
    """Whether `bus` has only whole files by name. Then it has no `Source`."""
    return isinstance(bus, str) and bus.lower().startswith("ecma85:")


def refuse_filestore(bus: str | can.BusABC) -> None:
    if is_filestore(bus):
        raise BadOption(
            "ECMA-85 only moves whole files by name: it has no listing, folders or rename; "
            "use the commands get, put, rm, or ls with a name"
        )


def require_can(bus: str) -> None:
    refuse_filestore(bus)
    if _psion_line(bus):
        raise BadOption("this works only on CAN, not on a Psion's cable; give a bus such as can0")


def open_filestore(
    bus: str, volume: str | None, options: ClientOptions
) -> AbstractAsyncContextManager[Client]:
    from canfs.ecma85.client import open_client
    from canfs.ecma85.line import Address

    options.allow_only("timeout", "shortcuts", on="ECMA-85")
    return open_client(Address.parse(bus), volume or "", options.timeout)


def open_source(
    bus: str | can.BusABC, options: ClientOptions, *, wait: bool = False
) -> AbstractAsyncContextManager[Source]:
    """Entering waits for no server. With `wait`, even an adapter that is missing is no error."""
    refuse_filestore(bus)
    if line := _psion_line(bus):
        from canfs.psion.client import client as psion

        return psion.open_client(line, _psion_client_options(options), wait=wait)
    from canfs.isobus.client.client import open_client

    return open_client(_can_bus(bus, options), _isobus_client_options(options), wait=wait)


async def scan(bus: str | can.BusABC, options: ClientOptions) -> list[ServerReport]:
    """Every server on the line, with its volumes. If there is none, raises what to check."""
    refuse_filestore(bus)
    if line := _psion_line(bus):
        from canfs.psion.client import client as psion

        return await psion.scan(line, _psion_client_options(options))
    from canfs.isobus.client.scan import scan

    return await scan(_can_bus(bus, options), _isobus_client_options(options))


async def serve(
    bus: str | can.BusABC,
    volumes: Mapping[str, pathlib.Path],
    options: ServerOptions,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve a folder for each volume name, until cancelled. The first is the primary volume."""
    if is_filestore(bus):
        return await _serve_filestore(bus, volumes, options, task_status)
    if line := _psion_line(bus):
        from canfs.psion.server.device import DeviceOptions, run_device

        options.allow_only("variant", "bitrate", "read_only", on="a Psion")
        device = DeviceOptions(**options.given("variant", "bitrate", "read_only"))
        return await run_device(line, volumes, device, task_status=task_status)
    options.refuse("variant", on="ISOBUS")
    from canfs.isobus.protocol.codes import LATEST_VERSION
    from canfs.isobus.server import ServerConfig, run_server

    config = ServerConfig(
        volumes=volumes,
        version=LATEST_VERSION if options.protocol_version is None else options.protocol_version,
        **options.given("read_only", "case_sensitive", "allow_initialize"),
    )
    node = _node_options(options)
    return await run_server(_can_bus(bus, options), config, node, task_status=task_status)


async def _serve_filestore(
    bus: str,
    volumes: Mapping[str, pathlib.Path],
    options: ServerOptions,
    task_status: trio.TaskStatus[None],
) -> None:
    from canfs.ecma85.line import Address
    from canfs.ecma85.server import run_server

    options.allow_only("read_only", "case_sensitive", on="ECMA-85")  # it always tells case apart
    if len(volumes) != 1:
        raise BadOption("an ECMA-85 server has one folder; serve each on a port of its own")
    [(name, folder)] = volumes.items()
    await run_server(
        Address.parse(bus), name, folder, read_only=options.read_only, task_status=task_status
    )


def _psion_line(bus: str | can.BusABC) -> SerialLine | None:
    if not (isinstance(bus, str) and bus.startswith("psion:")):
        return None
    from canfs.psion.port import SerialLine

    return SerialLine(bus.removeprefix("psion:"))


def _psion_client_options(options: ClientOptions) -> PsionClientOptions:
    from canfs.psion.client.options import ClientOptions

    # It takes no shortcut of its own, but those above a store heed the option too.
    options.allow_only("bitrate", "timeout", "max_message", "shortcuts", on="a Psion")
    return ClientOptions(**options.given("bitrate", "timeout", "max_message"))


def _can_bus(bus: str | can.BusABC, options: LineOptions) -> Bus:
    from canfs.isobus.link.adapters import find_bus

    return find_bus(bus, **options.given("bitrate"))


def _node_options(options: LineOptions) -> NodeOptions:
    from canfs.isobus.link.options import NodeOptions

    return NodeOptions(**options.given("address", "manufacturer", "max_load", "window"))


def _isobus_client_options(options: ClientOptions) -> IsobusClientOptions:
    from canfs.isobus.client.options import ClientOptions

    chosen = options.given("server", "timeout", "max_message", "shortcuts", "charset")
    return ClientOptions(node=_node_options(options), **chosen)
