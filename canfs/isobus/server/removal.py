"""Volume Status (C.1.6, C.1.7): sticks that come and go, and the exchange before one is pulled."""

import logging
from collections import deque
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field

import trio

from canfs import mount_table
from canfs.isobus.link.frame import GLOBAL
from canfs.isobus.link.node import Node
from canfs.isobus.link.transport import TransferError
from canfs.isobus.protocol.codes import (
    REMOVAL_HOLD,
    SERVER_TO_CLIENT,
    ErrorCode,
    VolumeMode,
    VolumeState,
)
from canfs.isobus.protocol.names import InvalidName, NameRules
from canfs.isobus.protocol.paths import volume_of
from canfs.isobus.protocol.requests import GetVolumeStatus
from canfs.isobus.protocol.responses import VolumeStatus
from canfs.isobus.server.clients import Client
from canfs.isobus.server.commands import Commands
from canfs.isobus.server.errors import Refused
from canfs.isobus.server.handles import Opened, close_all
from canfs.isobus.server.limits import REMOVAL_MINUTES
from canfs.isobus.server.session import Session
from canfs.isobus.server.volumes import Volume

logger = logging.getLogger(__name__)

_MESSAGE_GAP = 0.2
_LOOK_INTERVAL = 1.0
_PREPARING_LOOK_INTERVAL = 0.1
_QUEUED_ANSWERS = 8
_QUEUED_ANNOUNCEMENTS = 256


@dataclass
class _Preparation:
    began: float
    held_at: float
    """When the volume was last seen to be needed."""
    needs: dict[int, bool] = field(default_factory=dict)
    """By address, what each client last said: whether it still uses the volume."""

    @property
    def maintained(self) -> bool:
        return any(self.needs.values())


class Removals:
    def __init__(
        self,
        node: Node,
        version: int,
        commands: Commands,
        sessions: Collection[Session],
        nursery: trio.Nursery,
    ) -> None:
        self._node = node
        self._version = version
        self._places = commands.places
        self._handles = commands.handles
        self._sessions = sessions
        self._nursery = nursery
        self._preparing: dict[Volume, _Preparation] = {}
        self._outboxes: dict[int, deque[Callable[[], VolumeStatus]]] = {}

    async def watch(self) -> None:
        """Follow the mount table."""
        removable = [volume for volume in self._places.volumes if volume.removable]
        for volume in removable:
            if volume.present:
                self._announce(volume, VolumeState.PRESENT)
            else:
                logger.info("volume %s: waiting for a mount on %s", volume.name, volume.folder)
        with mount_table.watch_mounts() as changes:
            while True:
                self._look()
                with trio.move_on_after(_LOOK_INTERVAL):
                    if removable:  # a quick unmount and mount can leave the table as it was
                        await trio.lowlevel.wait_readable(changes)
                    else:
                        await trio.sleep_forever()

    def on_request(self, client: Client, address: int, request: GetVolumeStatus) -> None:
        try:
            volume = self._volume_in(client, request)
            if VolumeMode.PREPARE_FOR_REMOVAL in request.mode and not volume.removable:
                raise Refused(ErrorCode.INVALID_ACCESS)
        except Refused as refusal:
            self.refuse(address, refusal.code, request.volume[:255])
            return
        asked_to_prepare = VolumeMode.PREPARE_FOR_REMOVAL in request.mode
        begins = asked_to_prepare and volume.present and volume not in self._preparing
        if begins:
            self._prepare(volume)
        if preparation := self._preparing.get(volume):
            preparation.needs[address] = VolumeMode.IN_USE in request.mode
            if preparation.needs[address]:
                preparation.held_at = trio.current_time()
        if not begins:
            name = client.rules.encode(volume.name)
            self._post(address, lambda: _status(self._state(volume, request.mode), volume, name))

    def refuse(self, address: int, code: ErrorCode, name: bytes = b"") -> None:
        self._post(address, lambda: VolumeStatus(error=code, volume=name))

    def _volume_in(self, client: Client, request: GetVolumeStatus) -> Volume:
        if not request.volume:
            self._places.settle(client)
            if not client.directory:
                raise Refused(ErrorCode.INVALID_ACCESS)
            return self._places.volume(client.directory[0])
        # This may come before the client has said its version, so either encoding will do.
        try:
            text = NameRules().decode(request.volume)
        except InvalidName:
            text = request.volume.decode("latin-1")
        if not NameRules().allows(volume_of(text)):
            raise Refused(ErrorCode.INVALID_SOURCE_NAME)
        return self._places.volume(volume_of(text))

    def _state(self, volume: Volume, mode: VolumeMode) -> VolumeState:
        if not volume.present:
            return VolumeState.REMOVED
        preparation = self._preparing.get(volume)
        if preparation and mode:
            return VolumeState.PREPARING_FOR_REMOVAL
        if self._open_on(volume) or (preparation and preparation.maintained):
            return VolumeState.IN_USE
        return VolumeState.PREPARING_FOR_REMOVAL if preparation else VolumeState.PRESENT

    def _open_on(self, volume: Volume) -> list[Opened]:
        return [opened for opened in self._handles.all() if opened.volume is volume]

    def _look(self) -> None:
        table = mount_table.read_mounts()
        for volume in self._places.volumes:
            if mount_table.mount_at(volume.folder, table) == volume.mount:
                continue
            if volume.present:
                logger.info("volume %s: removed", volume.name)
                self._nursery.start_soon(close_all, self._withdraw(volume))
                self._announce(volume, VolumeState.REMOVED)
            volume.follow(table)
            if volume.present:
                logger.info("volume %s: present", volume.name)
                self._announce(volume, VolumeState.PRESENT)

    def _prepare(self, volume: Volume) -> None:
        logger.info("volume %s: preparing for removal", volume.name)
        now = trio.current_time()
        self._preparing[volume] = preparation = _Preparation(now, now)
        self._announce(volume, VolumeState.PREPARING_FOR_REMOVAL)
        self._nursery.start_soon(self._eject, volume, preparation)

    async def _eject(self, volume: Volume, preparation: _Preparation) -> None:
        while self._preparing.get(volume) is preparation and self._is_held(volume, preparation):
            await trio.sleep(_PREPARING_LOOK_INTERVAL)
        if self._preparing.get(volume) is not preparation:
            return  # unmounted meanwhile
        await close_all(self._withdraw(volume))
        if not volume.present:
            logger.info("volume %s: removed; %s can be unmounted", volume.name, volume.folder)
            self._announce(volume, VolumeState.REMOVED)

    def _is_held(self, volume: Volume, preparation: _Preparation) -> bool:
        now = trio.current_time()
        if now >= preparation.began + 60 * REMOVAL_MINUTES:
            return False
        owners = {opened.owner for opened in self._open_on(volume)}
        said = {
            session: None if session.address is None else preparation.needs.get(session.address)
            for session in self._sessions
        }
        users = [session for session, needs in said.items() if needs or session.client in owners]
        # One long transfer can keep a client from saying that it still needs the volume.
        if volume.visited or any(session.in_mid_request for session in users):
            preparation.held_at = now
            return True
        all_done = not owners and not preparation.maintained and None not in said.values()
        return not all_done and now < preparation.held_at + REMOVAL_HOLD

    def _withdraw(self, volume: Volume) -> list[Opened]:
        volume.present = False
        self._preparing.pop(volume, None)
        return self._handles.take(lambda opened: opened.volume is volume)

    def _announce(self, volume: Volume, state: VolumeState) -> None:
        encodings = {session.client.rules.encoding for session in self._sessions}
        name = volume.name.encode("utf-8" if encodings == {"utf-8"} else "latin-1")
        self._post(GLOBAL, lambda: _status(state, volume, name))

    def _post(self, address: int, status: Callable[[], VolumeStatus]) -> None:
        """An answer is worked out when its turn comes, so that it is never stale."""
        if self._version < 3:
            return
        if address not in self._outboxes:
            size = _QUEUED_ANNOUNCEMENTS if address == GLOBAL else _QUEUED_ANSWERS
            self._outboxes[address] = deque(maxlen=size)
            self._nursery.start_soon(self._deliver, address)
        self._outboxes[address].append(status)

    async def _deliver(self, address: int) -> None:
        outbox = self._outboxes[address]
        while outbox:
            with suppress(TransferError):
                await self._node.send(SERVER_TO_CLIENT, address, outbox.popleft()().encode())
            await trio.sleep(_MESSAGE_GAP)
        del self._outboxes[address]


def _status(state: VolumeState, volume: Volume, name: bytes) -> VolumeStatus:
    return VolumeStatus(state, REMOVAL_MINUTES if volume.removable else 0, volume=name)
