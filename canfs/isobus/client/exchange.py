"""One request and its response: transaction numbers, waiting, and repeating (4.3)."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum, auto
from typing import cast

import trio

from canfs.isobus.client import isobusfs
from canfs.isobus.client.dialect import Dialect
from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.presence import Presence
from canfs.isobus.link.ecu import ACKNOWLEDGEMENT
from canfs.isobus.link.frame import GLOBAL, Message
from canfs.isobus.link.transport import Reason, TransferError, carried_pgn
from canfs.isobus.protocol.codes import (
    CLIENT_TO_SERVER,
    NO_TAN,
    REQUEST_TIMEOUT,
    SERVER_TO_CLIENT,
    ErrorCode,
)
from canfs.isobus.protocol.packet import Malformed, Packet
from canfs.isobus.protocol.paths import volume_keys
from canfs.isobus.protocol.requests import (
    Answer,
    GetVolumeStatus,
    Maintenance,
    Request,
    changes_by_path,
)
from canfs.isobus.protocol.responses import RESPONSES, Properties, Response, Status, VolumeStatus

logger = logging.getLogger(__name__)

_NACK = 1
_UNSTATED = 0xFF
_REPEAT_WHILE_BUSY = 10.0  # it may be busy with another client, and never have heard us
_LONGEST_BUSY = 600.0
_PAUSE_AFTER_REFUSAL = 0.1
_NEW_TANS = 3
_NAME_FIELDS = ("path", "source", "destination", "volume")
_NO_VOLUME_STATUS = VolumeStatus(error=ErrorCode.NOT_SUPPORTED)


class Mishap(Enum):
    """Why an attempt brought no response."""

    SILENCE = auto()
    DAMAGE = auto()
    """A transfer broke off, in either direction."""
    REFUSAL = auto()
    """The server has no room for a message of this size."""


def keep_trying(mishap: Mishap) -> bool:
    return True


Guard = Callable[[], None]
"""Raises if the medium may no longer be the one that a change was meant for."""


def unguarded() -> None:
    pass


def _may_answer(status: VolumeStatus, question: GetVolumeStatus) -> bool:
    """It has no TAN, and may be news of another volume."""
    named = volume_keys(status.volume)
    return not named or not named.isdisjoint(volume_keys(question.volume))


class Exchange:
    """The caller sees to it that there is one request at a time."""

    def __init__(self, presence: Presence) -> None:
        self.dialect = Dialect()
        self.on_volume_status: Callable[[VolumeStatus, bool], None] = lambda status, news: None
        self.guard: Guard = unguarded
        self.retries = 0
        self.was_repeated = False
        """The last request went out more than once, so a restarted server may have run it twice."""
        self.may_have_arrived = False
        """The last request went out whole, so it may have been run although no answer came."""
        self.window = 0
        """The most packets that the server granted to the last request."""
        self._presence = presence
        self._node = presence.node
        self._next_tan = 0
        self._awaited: Packet | None = None
        self._answer: Packet | None = None
        self._sending = trio.CancelScope()

    @contextmanager
    def guarded_by(self, guard: Guard) -> Iterator[None]:
        """`guard` runs right before each send, and each repeat, of a change by path."""
        outer, self.guard = self.guard, guard
        try:
            yield
        finally:
            self.guard = outer

    async def request(
        self, request: Request[Answer], retry: Callable[[Mishap], bool] = keep_trying
    ) -> Answer:
        """The response, whatever its error code. `retry` may say no, which raises `Abandoned`."""
        self.was_repeated = self.may_have_arrived = False
        for _ in range(_NEW_TANS):
            # Some servers answer TAN 0xFF with their stored response to 0xFE.
            tan, self._next_tan = self._next_tan, (self._next_tan + 1) % NO_TAN
            answer = await self._persist(replace(request, tan=tan), retry)
            # Otherwise the server still had this TAN from our previous run.
            if answer.COMMAND == request.COMMAND and answer.error != ErrorCode.TAN_ERROR:
                return cast(Answer, answer)
        raise Refused(ErrorCode.TAN_ERROR)

    async def demand(
        self, request: Request[Answer], retry: Callable[[Mishap], bool] = keep_trying
    ) -> Answer:
        """As `request`, but an error code raises `Refused`."""
        answer = await self.request(request, retry)
        if answer.error:
            raise Refused(answer.error)
        return answer

    async def ask_volume(self, question: GetVolumeStatus, tries: int = 1) -> VolumeStatus | None:
        for _ in range(tries):
            await self._attempt(await self._presence.wait_until_reachable(), question, fresh=True)
            if isinstance(self._answer, VolumeStatus):
                return None if self._answer is _NO_VOLUME_STATUS else self._answer
        return None

    def on_message(self, message: Message) -> None:
        pgn, source, destination, data = message
        if source != self._presence.address:
            if pgn == SERVER_TO_CLIENT and data[:1] == bytes([Status.COMMAND]):
                self._presence.on_other_server(source)
            return
        if pgn == ACKNOWLEDGEMENT:
            self._on_acknowledgement(data, destination)
            return
        if isobusfs.recognises(data) and not isinstance(self.dialect, isobusfs.Isobusfs):
            logger.info("the server is isobusfs-srv, which can only be read")
            self.dialect = isobusfs.Isobusfs()
        try:
            self._on_packet(self.dialect.decode(data), to_all=destination == GLOBAL)
        except Malformed as error:
            logger.debug("ignored a message from the server: %s", error)

    def _on_packet(self, packet: Packet, *, to_all: bool) -> None:
        awaited = self._awaited
        if isinstance(packet, Status):
            self._presence.on_status(packet)
        elif isinstance(packet, Properties):
            self._presence.on_properties(packet)
        elif isinstance(packet, VolumeStatus):
            self.on_volume_status(packet, to_all)
            if isinstance(awaited, GetVolumeStatus) and _may_answer(packet, awaited):
                self._settle(packet)
        elif (
            isinstance(packet, Response)
            and isinstance(awaited, Request)
            and packet.tan == awaited.tan
        ):
            self._settle(packet)

    def _on_acknowledgement(self, data: bytes, destination: int) -> None:
        """A NACK need not say which command it refuses, nor, if it is addressed, whose."""
        awaited = self._awaited
        if awaited is None or len(data) < 8 or data[0] != _NACK:
            return
        requester = destination if data[4] == _UNSTATED else data[4]
        about_us = requester == self._node.address and carried_pgn(data) == CLIENT_TO_SERVER
        if not about_us or data[1] not in (awaited.COMMAND, _UNSTATED):
            return
        if isinstance(awaited, Request):
            self._settle(RESPONSES[awaited.COMMAND](tan=awaited.tan, error=ErrorCode.NOT_SUPPORTED))
        else:
            self._settle(_NO_VOLUME_STATUS)

    def _settle(self, answer: Packet) -> None:
        self._answer, self._awaited = answer, None
        self._sending.cancel()  # a response may overtake the acknowledgement of its request

    async def _persist(self, request: Request[Answer], retry: Callable[[Mishap], bool]) -> Response:
        presence = self._presence
        guard = self.guard if changes_by_path(request) else unguarded
        address = await presence.wait_until_reachable()
        guard()
        began = trio.current_time()
        mishap = await self._attempt(address, request, fresh=True)
        while mishap is not None:
            self.retries += 1
            logger.debug("%s, TAN %d: %s", request.COMMAND.text, request.tan, mishap.name.lower())
            # A server that is heard but never answers must not hold us for ever either.
            excused = max(min(presence.busy_at, began + _LONGEST_BUSY), began)
            address = await presence.wait_until_reachable(excused + presence.timeout)
            if self._answer is not None:
                break
            guard()
            if not retry(mishap):
                raise Abandoned
            self.was_repeated = True
            mishap = await self._attempt(address, request, fresh=False)
        return cast(Response, self._answer)

    async def _attempt(self, address: int, request: Packet, *, fresh: bool) -> Mishap | None:
        if fresh:
            self._awaited, self._answer, self.window = request, None, 0
        failures = self._node.failed_transfers_from(address)
        if any(not getattr(request, field, b"").isascii() for field in _NAME_FIELDS):
            # A server that has just restarted needs our version to know how names are encoded.
            self._node.post(CLIENT_TO_SERVER, address, Maintenance().encode())
        try:
            with trio.CancelScope() as self._sending:
                data = self.dialect.encode(request)
                self.window = await self._node.send(CLIENT_TO_SERVER, address, data)
        except TransferError as error:
            if not error.maybe_delivered:
                return await self._unsent(error)
        finally:
            self._presence.spoke_at = trio.current_time()
        self.may_have_arrived = True
        return await self._await_answer(address, failures)

    async def _unsent(self, error: TransferError) -> Mishap:
        if error.started:
            return Mishap.DAMAGE
        if error.reason != Reason.TIMEOUT:
            await trio.sleep(_PAUSE_AFTER_REFUSAL)
        return Mishap.REFUSAL if error.reason == Reason.NO_RESOURCES else Mishap.SILENCE

    async def _await_answer(self, address: int, failures: int) -> Mishap | None:
        node, presence = self._node, self._presence
        sent = active = trio.current_time()
        while self._answer is None:
            now = trio.current_time()
            if node.failed_transfers_from(address) != failures:
                return Mishap.DAMAGE
            if node.receiving_from(address):
                active = now
                if now >= sent + _LONGEST_BUSY:
                    return Mishap.DAMAGE
            elif node.last_heard(address) > active and now < sent + _REPEAT_WHILE_BUSY:
                active = node.last_heard(address)
            busy = now if presence.busy else presence.busy_at
            deadline = max(active, min(busy, sent + _REPEAT_WHILE_BUSY)) + REQUEST_TIMEOUT
            if now >= deadline:
                return Mishap.SILENCE
            await node.changed.wait(deadline)
        return None
