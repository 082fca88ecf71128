"""The connection to one file server, which outlasts the server's absences: a `Source`."""

import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import trio

from canfs.isobus.client import removal, volumes
from canfs.isobus.client.discovery import Lookout, Server
from canfs.isobus.client.errors import NoServer, Refused
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.client.remote import RemoteVolume
from canfs.isobus.client.session import Session
from canfs.isobus.client.succession import wait_for_successor
from canfs.isobus.link.ecu import ACKNOWLEDGEMENT, SOFTWARE_IDENTIFICATION
from canfs.isobus.link.node import Node, open_node
from canfs.isobus.link.options import Role
from canfs.isobus.link.port import Bus
from canfs.isobus.protocol.codes import SERVER_TO_CLIENT, Attributes, VolumeState
from canfs.isobus.protocol.names import fold
from canfs.isobus.protocol.paths import volume_keys
from canfs.isobus.protocol.responses import VolumeStatus
from canfs.store import LinkStatus, Store, Unreachable, VolumeGone
from canfs.tasks import open_service_nursery, running
from canfs.turns import Result

logger = logging.getLogger(__name__)

PGNS = (SERVER_TO_CLIENT, ACKNOWLEDGEMENT, SOFTWARE_IDENTIFICATION)
PATIENCE = 8.0

_GOODBYE_TIME = 3.0


class Client:
    """Keeps to one server until another has taken its place. No `Store` outlives its server."""

    def __init__(self, node: Node, options: ClientOptions) -> None:
        self._node = node
        self._options = options
        self._lookout = Lookout(node)
        self._session: Session | None = None
        self._ambiguity: OSError | None = None
        self._stores: dict[str, RemoteVolume] = {}

    @property
    def online(self) -> bool:
        return self._session is not None and self._session.presence.online

    async def wait_online(self) -> None:
        await trio.lowlevel.checkpoint()
        while not self.online:
            await self._node.changed.wait()

    async def connect(self, patience: float = PATIENCE, volume: str | None = None) -> None:
        """Make sure that there is a server with that volume, or say what there is instead."""
        with trio.move_on_at(self._node.started + patience):
            while not self.online and self._ambiguity is None:
                await self._node.changed.wait()
        if self._session is None and self._ambiguity:
            raise self._ambiguity
        if self.online:
            with trio.move_on_after(patience):
                await self.store(volume)
                return
        if self._session is None:
            raise self._lookout.explain_absence(self._options.server)
        server = self._session.presence.server
        raise NoServer(f"the file server {server} does not answer requests; restart it")

    async def volumes(self) -> list[str]:
        async def find(session: Session) -> list[str]:
            if found := await volumes.list_volumes(session):
                return list(found)
            raise await self._explain_missing(session, None)

        return await self._ask_any_server(find)

    async def store(self, volume: str | None = None) -> Store:
        known = None if volume is None else self._stores.get(fold(volume))
        if known is not None and not known.gone:
            await trio.lowlevel.checkpoint_if_cancelled()
            return known

        async def find(session: Session) -> Store:
            if volume is None:
                store = await self._attach_primary(session)
            else:
                store = await self._attach(session, volume)
            if store is None:
                raise await self._explain_missing(session, volume)
            return store

        return await self._ask_any_server(find)

    async def eject(self, volume: str | None = None) -> None:
        name = (await self.store(volume)).volume.name
        async with self._connection() as session:
            await removal.eject(session, name)

    def status(self) -> LinkStatus:
        if (session := self._session) is None:
            return LinkStatus(load=self._node.load)
        presence = session.presence
        present = [store.volume.name for store in self._stores.values() if not store.gone]
        return LinkStatus(
            server=str(presence.server.name) if presence.server.name else None,
            address=presence.address,
            version=session.version,
            volume=", ".join(present) or None,
            connected=presence.online,
            arriving=self._lookout.hears_only_heir,
            rate=session.meter.rate,
            retries=session.exchange.retries,
            saved_bytes=session.extension.saved_bytes,
            load=self._node.load,
        )

    async def run(self) -> None:
        async with open_service_nursery() as nursery:
            nursery.start_soon(self._lookout.run)
            server = await self._lookout.choose(self._options.server, self._on_ambiguity)
            while True:
                session = Session(self._node, self._lookout, server, self._options, nursery)
                session.exchange.on_volume_status = self._on_volume_status
                self._session = session
                self._node.changed.notify()
                if self._options.server is not None:
                    await trio.sleep_forever()
                server = await wait_for_successor(self._lookout, session.presence)
                self._abandon(session, server)

    async def close(self) -> None:
        """Close every file. Whoever needed to know that data is safe has committed it."""

        session = self._session
        if session is None or not self.online:
            return

        async def goodbye() -> None:
            for handle in session.handles.select(lambda handle: True):
                await session.handles.close(handle)
            for store in self._stores.values():
                await store.tenancy.report(in_use=False)

        with trio.move_on_after(_GOODBYE_TIME, shield=True), suppress(OSError, Refused):
            await session.turns.run(goodbye)

    def _abandon(self, session: Session, successor: Server) -> None:
        session.yield_to(successor)
        reason = session.presence.replaced().strerror
        logger.warning("%s", reason)
        for store in self._stores.values():
            store.retire(reason)
        self._stores = {}

    async def _ask_any_server(self, question: Callable[[Session], Awaitable[Result]]) -> Result:
        """If the server is replaced meanwhile, its successor is asked."""
        while True:
            async with self._connection() as session:
                try:
                    return await question(session)
                except VolumeGone:
                    if session is self._session:
                        raise

    @asynccontextmanager
    async def _connection(self) -> AsyncIterator[Session]:
        while self._session is None:
            deadline = self._node.started + max(self._options.timeout, PATIENCE / 2)
            if trio.current_time() >= deadline:
                if self._ambiguity:
                    raise Unreachable(self._ambiguity.strerror or "")
                raise self._lookout.explain_absence(self._options.server)
            await self._node.changed.wait(deadline)
        try:
            yield self._session
        except Refused as refusal:
            raise Unreachable(f"the server will not show its volumes: {refusal}") from None

    async def _attach_primary(self, session: Session) -> RemoteVolume | None:
        name = await session.turns.run(lambda: volumes.primary_volume(session))
        store = None if name is None else await self._attach(session, name, greeted=True)
        if store is None:
            found = await volumes.list_volumes(session)
            names = [name for name, flags in found.items() if Attributes.NOT_REMOVABLE not in flags]
            # A fixed volume stands in only for a primary one that the server cannot name.
            is_absent = await session.turns.run(lambda: volumes.is_primary_absent(session))
            names = names or ([] if is_absent else list(found))
            store = await self._attach(session, names[0], greeted=True) if names else None
        return store

    async def _attach(
        self, session: Session, name: str, *, greeted: bool = False
    ) -> RemoteVolume | None:
        async def inspect() -> RemoteVolume | None:
            known = self._stores.get(fold(name))
            if known is not None and not known.gone:
                return known
            if not greeted:
                await volumes.current_volume(session)
            session.extension.begin()
            valid = volumes.is_volume_name(session, name)
            attributes = await volumes.root_attributes(session, name) if valid else None
            if attributes is None:
                return None
            logger.info("using volume %r", name)
            self._stores[fold(name)] = store = RemoteVolume(session, name, attributes)
            return store

        return await session.turns.run(inspect)

    async def _explain_missing(self, session: Session, wanted: str | None) -> NoServer:
        server = session.presence.server
        if listed := ", ".join(await volumes.list_volumes(session)):
            if wanted is None:
                cure = f"put it in, or choose among {listed} with --volume"
                return NoServer(f"the stick of the file server {server} is out; {cure}")
            return NoServer(f"the file server {server} has no volume {wanted}; it has {listed}")
        return NoServer(f"the file server {server} has no volume; put a USB stick in the terminal")

    def _on_ambiguity(self, error: OSError) -> None:
        if self._ambiguity is None:
            logger.info("%s", error.strerror)
        self._ambiguity = error
        self._node.changed.notify()

    def _on_volume_status(self, status: VolumeStatus, announced: bool) -> None:
        if status.error:
            return
        about_all = announced and not volume_keys(status.volume)
        for store in self._stores.values():
            if store.gone or not (about_all or store.tenancy.is_named_in(status)):
                continue
            if status.state == VolumeState.REMOVED:
                store.retire()
            elif status.state == VolumeState.PREPARING_FOR_REMOVAL:
                store.tenancy.on_preparing()
            elif status.state == VolumeState.PRESENT and announced:
                store.tenancy.on_verdict()


@asynccontextmanager
async def open_client(
    bus: Bus, options: ClientOptions, *, wait: bool = False
) -> AsyncIterator[Client]:
    """With `wait`, even an adapter that is not there yet is no error."""
    async with open_node(bus, Role.CLIENT, options.node, PGNS, wait_for_bus=wait) as node:
        client = Client(node, options)
        async with running(client.run):
            try:
                yield client
            finally:
                await client.close()
