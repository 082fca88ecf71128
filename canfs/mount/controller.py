"""The daemon's end of the control channel."""

import json
import logging
import os
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import asdict
from typing import Protocol

import trio

from canfs.mount import control
from canfs.mount.control import Result, Status
from canfs.mount.mountpoint import Mounted

log = logging.getLogger(__name__)

_PROGRESS_SECONDS = 0.25
_MAX_REQUEST = 32 * 1024


class Controlled(Protocol):
    """A mount, as its control channel sees it."""

    def status(self) -> Status:
        """Never touches the bus."""

    async def sync(self, *, patient: bool) -> Result:
        """Deliver what is pending. If `patient`, outwait an absent server where that can help."""

    async def release_held(self, folder: str | None) -> Result:
        """Take out into a folder what waits for other media, or else send it to this one."""

    def stop(self) -> None: ...

    async def outcome(self) -> Result:
        """Wait until the mount has ended."""


class Controller:
    def __init__(self, mounted: Mounted, target: Controlled) -> None:
        self._target = target
        self._shared = "allow_other" in mounted.options
        listening = socket.socket(socket.AF_UNIX)
        listening.bind(control.new_address(mounted))
        listening.listen()
        self._listener = trio.SocketListener(trio.socket.from_stdlib_socket(listening))

    async def listen(self, conversations: trio.Nursery) -> None:
        await trio.serve_listeners(self._converse, [self._listener], handler_nursery=conversations)

    async def _converse(self, stream: trio.SocketStream) -> None:
        try:
            await self._answer(stream)
        except* (trio.BrokenResourceError, OSError):
            log.debug("a control request broke off", exc_info=True)
        except* Exception:
            log.exception("a control request failed")

    async def _answer(self, stream: trio.SocketStream) -> None:
        _, user = control.peer(stream.getsockopt)
        owner = user in (0, os.getuid())
        if not owner and not self._shared:
            await _refuse(stream, "this mount is another user's; ask as that user or root")
            return
        request: dict[str, str] = {}
        with trio.move_on_after(5):
            request = await _receive(stream)
        command = request.get("command")
        if command == "status":
            await _send(stream, Result(self._target.status()))
        elif command == "sync":
            await self._follow(stream, lambda: self._target.sync(patient=True))
        elif command in ("unmount", "release") and not owner:
            await _refuse(stream, "only root, or the user who mounted it, may do that")
        elif command == "release":
            await self._follow(stream, lambda: self._target.release_held(request.get("folder")))
        elif command == "unmount":
            await self._follow(stream, lambda: self._target.sync(patient=False))
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._stop_when_told, stream, nursery.cancel_scope)
                await self._follow(stream, self._target.outcome)
                nursery.cancel_scope.cancel()
        else:
            await _refuse(stream, "the mount does not know this request; mount it again")

    async def _stop_when_told(self, stream: trio.SocketStream, scope: trio.CancelScope) -> None:
        if (await _receive(stream)).get("command") == "stop":
            self._target.stop()
        else:
            scope.cancel()

    async def _follow(
        self, stream: trio.SocketStream, work: Callable[[], Awaitable[Result]]
    ) -> None:
        """Send progress until `work` has its result. A caller who leaves cancels it."""

        async def report() -> None:
            while True:
                await trio.sleep(_PROGRESS_SECONDS)
                await stream.send_all(control.encode(status=self._target.status()))

        async with trio.open_nursery() as nursery:
            nursery.start_soon(report)
            result = await work()
            nursery.cancel_scope.cancel()
        await _send(stream, result)


async def _receive(stream: trio.SocketStream) -> dict[str, str]:
    """The next request. The caller waits for an answer to each, so each arrives by itself."""
    with suppress(trio.BrokenResourceError, ValueError):
        request = json.loads(await stream.receive_some(_MAX_REQUEST))
        if isinstance(request, dict) and request.get("version") == control.VERSION:
            return {name: value for name, value in request.items() if isinstance(value, str)}
    return {}


async def _send(stream: trio.SocketStream, result: Result) -> None:
    await stream.send_all(control.encode(result=asdict(result)))


async def _refuse(stream: trio.SocketStream, reason: str) -> None:
    await _send(stream, Result({}, reason, code=1))
