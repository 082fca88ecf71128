"""Takes messages off the bus and hands each to the right client's session."""

import logging
from collections import deque

import trio

from canfs import disk
from canfs.isobus import two_nodes
from canfs.isobus.link.frame import GLOBAL, Message
from canfs.isobus.link.name import Name
from canfs.isobus.link.node import Node, open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.port import Bus
from canfs.isobus.protocol import requests
from canfs.isobus.protocol.codes import (
    CLIENT_TO_SERVER,
    NO_TAN,
    SERVER_TO_CLIENT,
    Busy,
    Capabilities,
    Command,
    ErrorCode,
)
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.protocol.responses import RESPONSES, Properties
from canfs.isobus.server.clients import Client
from canfs.isobus.server.commands import Commands
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.handles import close_all
from canfs.isobus.server.limits import MAX_CLIENTS, MAX_HANDLES_PER_CLIENT
from canfs.isobus.server.removal import Removals
from canfs.isobus.server.restarts import Sign
from canfs.isobus.server.session import Call, Session, malformed_code
from canfs.isobus.server.status import Beacon
from canfs.tasks import open_service_nursery

logger = logging.getLogger(__name__)

_FUNCTIONS_WITH_TAN = range(0x10, 0x50)
_HELD_MESSAGES = 4

_Key = tuple[Name | None, int | None]
"""A NAME, or the address of a node that has claimed none."""


async def run_server(
    bus: Bus,
    config: ServerConfig,
    node_options: NodeOptions,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve until cancelled, then close every file. Raises `BusError` if the bus will not open."""
    commands = await disk.run_blocking(Commands, config)
    try:
        async with (
            open_node(bus, Role.SERVER, node_options, pgns={CLIENT_TO_SERVER}) as node,
            open_service_nursery() as nursery,
        ):
            server = Server(node, config, commands, nursery)
            names = ", ".join(f"{v.folder} as {v.name}" for v in commands.places.volumes)
            logger.info("serving %s on %s at address %#04x", names, bus.label, node.address)
            task_status.started()
            try:
                while True:
                    server.take(await node.receive())
            finally:
                commands.stopping.set()
    finally:
        await close_all(commands.handles.take(lambda opened: True))


class Server:
    def __init__(
        self, node: Node, config: ServerConfig, commands: Commands, nursery: trio.Nursery
    ) -> None:
        self._node = node
        self._version = config.version
        self._commands = commands
        self._nursery = nursery
        self._sessions: dict[_Key, Session] = {}
        self._strangers: dict[int, deque[Message]] = {}
        self._versions: dict[Name, int | None] = {}
        node.responder.abilities.append(two_nodes.ABILITY)
        self._beacon = Beacon(node, commands.handles)
        self._removals = Removals(node, config.version, commands, self._sessions.values(), nursery)
        nursery.start_soon(self._beacon.run)
        nursery.start_soon(self._removals.watch)

    def take(self, message: Message) -> None:
        _, address, destination, data = message
        command = data[0] if data else None
        if command == Command.GET_PROPERTIES:
            if session := self._session_at(address):
                session.note_question()
                session.note_sign(Sign.PROPERTIES)
            self._reply(address, self._properties().encode())
        elif destination == GLOBAL:
            return
        elif command is None or not self._answers(command):
            self._note_question(address)
            self._node.nack(CLIENT_TO_SERVER, address, 0xFF if command is None else command)
        elif address in self._strangers:
            self._strangers[address].append(message)
        elif self._node.name_of(address) is None and self._session_at(address) is None:
            self._strangers[address] = deque([message], _HELD_MESSAGES)
            self._nursery.start_soon(self._meet, address)
        else:
            self._dispatch(address, data)

    def _answers(self, command: int) -> bool:
        if command == Command.VOLUME_STATUS:
            return self._version >= 3
        # Before version 4, an unknown function of a known group gets error 12, not a NACK.
        unknown_but_answered = self._version < 4 and command in _FUNCTIONS_WITH_TAN
        return command == Command.STATUS or command in RESPONSES or unknown_but_answered

    async def _meet(self, address: int) -> None:
        """Learn the NAME first: it decides whose handles, TAN and folders these are."""
        with self._beacon.busy(Busy.READING):
            await self._node.identify(address)
        for message in self._strangers.pop(address):
            self._dispatch(address, message.data)

    def _dispatch(self, address: int, data: bytes) -> None:
        if data[0] == Command.VOLUME_STATUS:
            self._volume_status(address, data)
        elif data[0] == Command.STATUS:
            if session := self._connect(address):
                session.maintain(requests.Maintenance.decode(data).version)
                if session.client.name is None:  # its claim may only have been lost
                    self._node.request_claims(address)
        elif len(data) < 2:
            self._reply(address, Call(data[0], NO_TAN, data).refusal(malformed_code(self._version)))
        elif session := self._connect(address):
            session.submit(Call.of(data))
        else:
            self._reply(address, Call.of(data).refusal(ErrorCode.OUT_OF_MEMORY))

    def _volume_status(self, address: int, data: bytes) -> None:
        self._note_question(address)
        try:
            request = requests.GetVolumeStatus.decode(data)
        except Malformed:
            self._removals.refuse(address, malformed_code(self._version))
            return
        session = self._session_at(address)
        client = session.client if session else self._new_client(address)
        self._removals.on_request(client, address, request)

    def _note_question(self, address: int) -> None:
        if session := self._session_at(address):
            session.note_question()

    def _key(self, address: int) -> _Key:
        name = self._node.name_of(address)
        return (None, address) if name is None else (name, None)

    def _session_at(self, address: int) -> Session | None:
        key = self._key(address)
        if key not in self._sessions and (late := self._sessions.pop((None, address), None)):
            late.client.name = key[0]  # it has claimed its address at last
            self._sessions[key] = late
        return self._sessions.get(key)

    def _new_client(self, address: int) -> Client:
        name = self._node.name_of(address)
        return Client(name, self._version, None if name is None else self._versions.get(name))

    def _connect(self, address: int) -> Session | None:
        session = self._session_at(address)
        if session is None and len(self._sessions) < MAX_CLIENTS:
            client = self._new_client(address)
            self._commands.places.settle(client)
            session = Session(client, address, self._node, self._commands, self._beacon)
            self._sessions[self._key(address)] = session
            self._nursery.start_soon(self._attend, session)
        return session

    async def _attend(self, session: Session) -> None:
        client = session.client
        logger.info("%s connected", session)
        await session.run()
        del self._sessions[next(key for key, other in self._sessions.items() if other is session)]
        self._remember_version(client)
        logger.info("%s disconnected", session)
        await session.close_files()

    def _remember_version(self, client: Client) -> None:
        """So that a client that comes back need not say it again before it is understood."""
        if client.name is not None:
            self._versions[client.name] = client.version
            if len(self._versions) > MAX_CLIENTS:
                del self._versions[next(iter(self._versions))]

    def _properties(self) -> Properties:
        volumes = self._commands.places.volumes
        capabilities = Capabilities(0)
        if len(volumes) > 1:
            capabilities |= Capabilities.MULTIPLE_VOLUMES
        if self._version >= 4 and any(volume.removable for volume in volumes):
            capabilities |= Capabilities.REMOVABLE_VOLUMES
        return Properties(self._version, MAX_HANDLES_PER_CLIENT, capabilities)

    def _reply(self, address: int, data: bytes) -> None:
        """Outside any session, so only what fits one frame."""
        self._node.post(SERVER_TO_CLIENT, address, data[:8])
