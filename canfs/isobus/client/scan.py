"""Every file server on a bus, with its volumes."""

from contextlib import suppress

import trio

from canfs.isobus.client import volumes
from canfs.isobus.client.client import PATIENCE, PGNS
from canfs.isobus.client.discovery import Lookout
from canfs.isobus.client.errors import Refused
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.client.session import Session
from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import Role
from canfs.isobus.link.port import Bus
from canfs.isobus.protocol.codes import Attributes
from canfs.scan_report import ServerReport, VolumeReport
from canfs.store import Space
from canfs.tasks import open_service_nursery

_TIME_FOR_EACH = 10.0


async def scan(bus: Bus, options: ClientOptions) -> list[ServerReport]:
    async with (
        open_node(bus, Role.CLIENT, options.node, PGNS) as node,
        open_service_nursery() as nursery,
    ):
        lookout = Lookout(node)
        nursery.start_soon(lookout.run)
        with trio.move_on_at(node.started + PATIENCE) as search:
            while not (servers := await lookout.survey(options.server, thorough=True)):
                await node.changed.wait()
        if search.cancelled_caught:
            raise lookout.explain_absence(options.server)
        return [
            await _report(Session(node, lookout, server, options, nursery)) for server in servers
        ]


async def _report(session: Session) -> ServerReport:
    """A server that answers badly is still listed, with as much as it told."""
    found = []
    with trio.move_on_after(_TIME_FOR_EACH), suppress(OSError, Refused):
        for name, attributes in (await volumes.list_volumes(session)).items():
            space = await _space(session, name)
            removable = Attributes.NOT_REMOVABLE not in attributes
            found.append(VolumeReport(name, removable, space.total, space.free))
    address, identity = session.presence.server
    version, limit = session.version, session.presence.properties.max_open_files
    name_text = str(identity) if identity else None
    headline = (
        f"0x{address:02X}  NAME {name_text or 'unknown'}  version {version}  "
        f"up to {limit} open files"
    )
    return ServerReport(headline, name_text, address, version, limit, found)


async def _space(session: Session, name: str) -> Space:
    try:
        return await session.turns.run(lambda: volumes.space_of(session, name))
    except Refused:
        return Space(0, 0)
