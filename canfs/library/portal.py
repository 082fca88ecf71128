"""A `Connection` for code that does not run under trio: it lives in a thread of its own."""

import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import suppress
from typing import Any, TypeVar

import trio

from canfs.library.connection import Connection, store_of
from canfs.library.roles import connect
from canfs.store import Unreachable
from canfs.tasks import open_service_nursery

Result = TypeVar("Result")


class Portal:
    """Connects at once, with the arguments of `connect`. Any thread may use it."""

    def __init__(self, bus: Any, options: dict[str, Any]) -> None:
        self._process = os.getpid()
        self._connected: Future[Connection] = Future()
        self._ended: Future[None] = Future()
        self._closing = trio.Event()
        # A daemon, or the interpreter would wait for it before it runs what closes it.
        self._thread = threading.Thread(target=self._run, args=(bus, options), daemon=True)
        self._thread.start()
        try:
            self.connection = self._connected.result()
        except KeyboardInterrupt:
            self._connected.add_done_callback(lambda _: self._soon(self._closing.set))
            raise

    @property
    def is_open(self) -> bool:
        return self._process == os.getpid() and not self._ended.done()

    def call(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """Wait for `work` to be done in the connection's thread. Ctrl-C cancels it."""
        if threading.current_thread() is self._thread:  # as the garbage collector may do
            raise RuntimeError("a blocking call cannot be made from the connection's own thread")
        outcome: Future[Result] = Future()
        scope = trio.CancelScope()

        async def perform() -> None:
            with scope:
                try:
                    outcome.set_result(await work())
                except Exception as error:
                    outcome.set_exception(error)

        def start() -> None:
            with suppress(RuntimeError):  # the connection is ending
                self._nursery.start_soon(perform)

        if self.is_open:
            either: list[Future[Any]] = [outcome, self._ended]
            self._soon(start)
            try:
                wait(either, return_when=FIRST_COMPLETED)
            except KeyboardInterrupt:
                self._soon(scope.cancel)
                raise
        if not outcome.done():
            raise Unreachable("the connection has ended, or is another process's; open it again")
        return outcome.result()

    def close(self) -> None:
        """Raises if a file that was left open could not be made safe."""
        if self.is_open:
            self._soon(self._closing.set)
            if threading.current_thread() is not self._thread:
                self._ended.result()

    def _soon(self, function: Callable[[], None]) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(function)

    def _run(self, bus: Any, options: dict[str, Any]) -> None:
        try:
            trio.run(self._serve, bus, options)
            self._ended.set_result(None)
        except BaseException as error:
            self._ended.set_exception(error)
            if not self._connected.done():
                self._connected.set_exception(error)

    async def _serve(self, bus: Any, options: dict[str, Any]) -> None:
        self._token = trio.lowlevel.current_trio_token()
        async with connect(bus, **options) as connection, open_service_nursery() as self._nursery:
            self.volume = (await store_of(connection)).volume.name
            self._connected.set_result(connection)
            await self._closing.wait()
