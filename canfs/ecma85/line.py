"""One connection: a machine on a socket, and how long the peer may be silent."""

import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple, NoReturn
from urllib.parse import urlsplit

import trio

from canfs.ecma85 import carrier
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Diagnostic, Reason
from canfs.ecma85.errors import LineLost
from canfs.ecma85.machine import Machine, Role, State, Violation
from canfs.errors import BusError
from canfs.tasks import open_service_nursery

DEFAULT_PORT = 8585
_PULSE_SECONDS = 0.5
_READ_AHEAD = 2**20


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, bus: str) -> "Address":
        with suppress(ValueError):
            url = urlsplit(bus)
            if url.hostname and not (url.path.strip("/") or url.query or url.fragment):
                url.hostname.encode("idna")
                if url.username is None:
                    return cls(url.hostname, DEFAULT_PORT if url.port is None else url.port)
        raise BusError(f"{bus} is not an address; write it as ecma85://127.0.0.1:{DEFAULT_PORT}")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@asynccontextmanager
async def open_line(stream: trio.SocketStream, role: Role, timeout: float) -> AsyncIterator["Line"]:
    """Takes the socket from `stream`. Leaving the block early disconnects."""
    # A plain socket, since a Sender must look for an abort without waiting for one.
    with socket.socket(fileno=stream.socket.detach()) as plain:
        plain.setblocking(False)
        line = Line(plain, role, timeout)
        try:
            async with open_service_nursery() as nursery:
                nursery.start_soon(line.keep_alive)
                yield line
        finally:
            line.disconnect(Reason.SHUT_DOWN)


class Line:
    """Every call may raise `LineLost`."""

    def __init__(self, plain: socket.socket, role: Role, timeout: float) -> None:
        self.machine = Machine(role)
        self._socket = plain
        self._timeout = timeout
        self._peer = "the server" if role is Role.PRIMARY else "the client"
        self._is_waiting = False
        self._has_heard = False
        self._has_ended = False

    async def send(self, *messages: m.Message) -> None:
        await trio.lowlevel.checkpoint()
        if self.machine.state is State.CLOSED:
            self._lost(f"the connection to {self._peer} has ended")
        for message in messages:
            self.machine.send(message)
        await self._flush()
        if self.machine.awaits_tokens:
            await self.receive()

    async def receive(self) -> m.Message:
        message = self._next()
        while not message:
            await self._wait()
            message = self.poll()
        return message

    def poll(self) -> m.Message | None:
        """The next message, if it has arrived."""
        self._read()
        return self._next()

    def _next(self) -> m.Message | None:
        try:
            message = self.machine.next_message()
        except Violation as error:
            self._write()
            self._lost(f"{self._peer} broke the protocol with {error}", "check the address")
        if isinstance(message, m.Disconnect):
            is_full = message.diagnostic.reason == Reason.INSUFFICIENT_RESOURCES
            cure = "try again when it has fewer clients" if is_full else None
            self._lost(f"{self._peer} disconnected: {message.diagnostic}", cure)
        if not message and self._has_ended:
            self._lost(f"the connection to {self._peer} was cut")
        self._write()
        return message

    def disconnect(self, reason: Reason) -> None:
        if self.machine.state is not State.CLOSED:
            self.machine.send(m.Disconnect(diagnostic=Diagnostic(reason)))
            self._write()

    async def keep_alive(self) -> None:
        """Keep a slow disk or a slow line from passing for a dead peer."""
        while True:
            self._has_heard = False
            await trio.sleep(_PULSE_SECONDS)
            at_work = not self._is_waiting or (self._has_heard and self.machine.is_receiving)
            if at_work and not self.machine.output:
                self.machine.output += carrier.PULSE
                self._write()

    async def _flush(self) -> None:
        self._write()
        while self.machine.output:
            await self._wait()
            self._read()
            self._write()

    def _read(self) -> None:
        if self._has_ended or len(self.machine.received) >= _READ_AHEAD:
            return
        try:
            data = self._socket.recv(_READ_AHEAD)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self.machine.received += data
        self._has_heard, self._has_ended = True, not data

    def _write(self) -> None:
        output = self.machine.output
        try:
            del output[: self._socket.send(output) if output else 0]
        except BlockingIOError:
            pass
        except OSError:  # reading will tell why
            output.clear()

    async def _wait(self) -> None:
        """Until there is something to read, or room for what is to be written."""

        async def wake_on(ready: Callable[[socket.socket], Awaitable[None]]) -> None:
            await ready(self._socket)
            nursery.cancel_scope.cancel()

        self._is_waiting = True
        with trio.move_on_after(self._timeout) as silence:
            async with trio.open_nursery() as nursery:
                if self.machine.output:
                    nursery.start_soon(wake_on, trio.lowlevel.wait_writable)
                if not self._has_ended and len(self.machine.received) < _READ_AHEAD:
                    nursery.start_soon(wake_on, trio.lowlevel.wait_readable)
        self._is_waiting = False
        if silence.cancelled_caught:
            self.disconnect(Reason.TIME_OUT)
            self._lost(f"{self._peer} was silent for {self._timeout:g} s")

    def _lost(self, cause: str, cure: str | None = None) -> NoReturn:
        self.machine.state = State.CLOSED
        if self.machine.role is Role.PRIMARY:
            cause += f"; {cure or 'run the command again to go on'}"
        raise LineLost(cause)
