"""One client's connection: its requests in turn, the replay of the last, and its timeout."""

import logging
import math
from dataclasses import dataclass

import trio

from canfs import disk
from canfs.isobus.link.node import Node
from canfs.isobus.link.transport import TransferError
from canfs.isobus.protocol.codes import (
    CONNECTION_TIMEOUT,
    MAINTENANCE_INTERVAL,
    SERVER_TO_CLIENT,
    UNSTATED_VERSION,
    Busy,
    ErrorCode,
)
from canfs.isobus.protocol.extension import decode_request
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.protocol.requests import Request
from canfs.isobus.protocol.responses import RESPONSES, Response
from canfs.isobus.server.clients import Client, VersionNeeded
from canfs.isobus.server.commands import Commands, kind_of_work
from canfs.isobus.server.handles import close_all
from canfs.isobus.server.restarts import Restarts, Sign
from canfs.isobus.server.status import Beacon
from canfs.tasks import Signal

logger = logging.getLogger(__name__)

_VERSION_PATIENCE = MAINTENANCE_INTERVAL + 0.2


@dataclass(frozen=True, slots=True)
class Call:
    """A message with a TAN. Two that differ only in their padding are equal."""

    command: int
    tan: int
    request: Request[Response] | bytes
    """The bytes as they came, if they make no request."""

    @classmethod
    def of(cls, data: bytes) -> "Call":
        try:
            request = decode_request(data)
        except Malformed:
            return cls(data[0], data[1], data)
        return cls(data[0], data[1], request if isinstance(request, Request) else data)

    def refusal(self, code: ErrorCode) -> bytes:
        if self.command in RESPONSES:
            return RESPONSES[self.command](tan=self.tan, error=code).encode()
        return bytes([self.command, self.tan, code]).ljust(8, b"\xff")


def malformed_code(version: int) -> ErrorCode:
    return ErrorCode.MALFORMED_REQUEST if version >= 4 else ErrorCode.INVALID_LENGTH


class Session:
    def __init__(
        self, client: Client, address: int, node: Node, commands: Commands, beacon: Beacon
    ) -> None:
        self.client = client
        self._first_address = address
        self._node = node
        self._commands = commands
        self._beacon = beacon
        self._changed = Signal()
        self._alive_at = trio.current_time()
        self._asked_at = -math.inf
        self._waiting: Call | None = None
        self._executing: Call | None = None
        self._answering: Call | None = None
        self._asked_again = False
        self._sending = trio.CancelScope()
        self._last: tuple[Call, bytes] | None = None
        self._restarts = Restarts()
        self._claimed_at = -math.inf

    def __str__(self) -> str:
        name = self.client.name
        return f"client {'without a NAME' if name is None else name} at {self._first_address:#04x}"

    @property
    def address(self) -> int | None:
        name = self.client.name
        return self._first_address if name is None else self._node.address_of(name)

    @property
    def in_mid_request(self) -> bool:
        address = self.address
        arriving = address is not None and self._node.receiving_from(address)
        return arriving or bool(self._waiting or self._executing)

    def maintain(self, version: int) -> None:
        self._alive_at = trio.current_time()
        if version != self.client.version:
            self.client.version = version
            self._changed.notify()

    def note_question(self) -> None:
        """A message that does not keep the connection alive (4.10) has come."""
        self._asked_at = trio.current_time()

    def note_sign(self, sign: Sign) -> None:
        self._restarts.note(sign, self.client.requests + 1)

    def submit(self, call: Call) -> None:
        self._alive_at = trio.current_time()
        if call == self._executing:
            return
        if call == self._answering:
            self._asked_again = True
            return
        self._waiting = call
        self._sending.cancel()
        self._changed.notify()

    async def run(self) -> None:
        """Returns once the client has been silent for too long."""
        while True:
            if call := self._waiting:
                self._waiting = None
                await self._attend(call)
            elif trio.current_time() < self._expiry():
                await self._changed.wait(self._expiry())
            else:
                return

    def replay(self, call: Call) -> bytes | None:
        """The answer to a repeated TAN (4.3.2), or None for a new one."""
        if self._last is None or self._last[0].tan != call.tan:
            return None
        last_call, last_answer = self._last
        if call == last_call or self.client.server_version < 4:
            return last_answer
        return call.refusal(ErrorCode.TAN_ERROR)

    async def close_files(self) -> None:
        abandoned = self._commands.handles.take(lambda opened: opened.owner is self.client)
        if abandoned:
            logger.info("%s: closing the %d it left open", self, len(abandoned))
        await close_all(abandoned)

    async def _attend(self, call: Call) -> None:
        """Busy until the answer is over (C.1.2), unless the client has not heard it begin."""
        request, answered_at = call.request, math.inf
        kind = Busy.READING if isinstance(request, bytes) else kind_of_work(request)

        def is_stalled() -> bool:
            address = self.address
            heard = -math.inf if address is None else self._node.last_heard(address)
            return heard <= answered_at < math.inf

        with self._beacon.busy(kind, unless=is_stalled):
            self._executing = call
            answer = await self._answer(call)
            self._executing, answered_at = None, trio.current_time()
            await self._send(call, answer)

    async def _answer(self, call: Call) -> bytes:
        if self._has_restarted(call):
            logger.info("%s has restarted", self)
            self._last = self.client.directory = None
            await self.close_files()
        answer = self.replay(call)
        if answer is None:
            self.client.requests += 1
            self.client.restarted_at = self._restarts.likely_at
            answer = await self._execute(call)
            self._last = call, answer
            self._alive_at = trio.current_time()
        return answer

    def _has_restarted(self, call: Call) -> bool:
        address = self.address
        if address is not None and self._node.last_claim(address) > self._claimed_at:
            self._claimed_at = self._node.last_claim(address)
            self.note_sign(Sign.CLAIM)
        if self._last is None or call == self._last[0]:
            return False
        last_tan, request = self._last[0].tan, self.client.requests + 1
        self._restarts.note_tan(last_tan, call.tan, request)
        return self._restarts.is_certain(request, tan_reused=call.tan == last_tan)

    async def _execute(self, call: Call) -> bytes:
        request = call.request
        if call.command not in RESPONSES:
            return call.refusal(ErrorCode.NOT_SUPPORTED)
        if isinstance(request, bytes):
            return call.refusal(malformed_code(self.client.server_version))
        try:
            response = await disk.run_blocking(self._commands.execute, self.client, request)
        except VersionNeeded:
            await self._learn_version()
            response = await disk.run_blocking(self._commands.execute, self.client, request)
        logger.debug("%s: %s: %s", self, request.COMMAND.text, response.error.text)
        return response.encode()

    async def _learn_version(self) -> None:
        """A version 4 client that was here before the server soon says so. Older ones may not."""
        with trio.move_on_after(_VERSION_PATIENCE):
            while self.client.version is None:
                await self._changed.wait()
        if self.client.version is None:
            self.client.version = UNSTATED_VERSION

    async def _send(self, call: Call, answer: bytes) -> None:
        if self._waiting or (address := self.address) is None:
            return
        self._answering, self._asked_again = call, False
        with trio.CancelScope() as self._sending:
            try:
                await self._node.send(SERVER_TO_CLIENT, address, answer)
            except TransferError as error:
                logger.debug("%s: an answer did not get through: %s", self, error)
                if self._asked_again:
                    self._waiting = self._waiting or call
        self._answering = None

    def _expiry(self) -> float:
        # The frames of a transfer are a sign of life as well.
        address = self.address
        if address is not None and self._node.name_of(address) == self.client.name:
            heard = self._node.last_heard(address)
            if heard > self._asked_at:
                self._alive_at = max(self._alive_at, heard)
        return self._alive_at + CONNECTION_TIMEOUT
