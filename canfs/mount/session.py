"""The life of one mount: mounting, serving, unmounting, and delivering what is left."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import pyfuse3
import trio

from canfs.mount import kernel
from canfs.mount.attributes import Ownership
from canfs.mount.backend import Backend
from canfs.mount.control import Result, Status
from canfs.mount.controller import Controller
from canfs.mount.numbering import KeptNumbering
from canfs.mount.operations import Operations

_FAREWELL_SECONDS = 1


@dataclass(frozen=True, slots=True)
class MountOptions:
    path: str
    source: str
    """What the mount table shows as the device."""
    ownership: Ownership
    for_kernel: Collection[str]


class Session:
    def __init__(self, backend: Backend, options: MountOptions) -> None:
        self._backend = backend
        self._options = options
        self._stopping = trio.Event()
        self._ended = trio.Event()
        self._failure: OSError | None = None

    async def run(self, on_ready: Callable[[], None], on_unmounted: Callable[[], None]) -> Result:
        """Serve until unmounted or stopped."""
        backend, options = self._backend, self._options
        async with trio.open_nursery() as conversations:
            with (kept := KeptNumbering(options.path)) as numbering:
                operations = Operations(
                    backend.filesystem, options.ownership, numbering, backend.filesystem.fsync
                )
                await self._serve(operations, kept, conversations, on_ready)
            on_unmounted()
            try:
                await operations.close_files()
            except OSError as error:
                self._failure = error
            try:
                await backend.wind_down(self._stopping)
            except OSError as error:
                self._failure = error
            self._ended.set()
            conversations.cancel_scope.deadline = trio.current_time() + _FAREWELL_SECONDS
        return await self.outcome()

    def status(self) -> Status:
        return self._backend.status()

    async def sync(self, *, patient: bool) -> Result:
        try:
            await self._backend.sync(patient=patient)
        except OSError as error:
            return self._backend.result(error)
        return self._backend.result(None)

    async def release_held(self, folder: str | None) -> Result:
        backend = self._backend
        try:
            await (backend.take_out(folder) if folder else backend.filesystem.deliver_here())
        except OSError as error:
            return Result(self.status(), *backend.describe(error))
        return await self.sync(patient=False)

    def stop(self) -> None:
        self._stopping.set()

    async def outcome(self) -> Result:
        await self._ended.wait()
        return self._backend.result(self._failure)

    async def _serve(
        self,
        operations: Operations,
        kept: KeptNumbering,
        conversations: trio.Nursery,
        on_ready: Callable[[], None],
    ) -> None:
        options = self._options
        with kernel.mounted(
            operations, options.path, options.source, options.for_kernel
        ) as mounted:
            async with trio.open_nursery() as helpers:
                helpers.start_soon(Controller(mounted, self).listen, conversations)
                helpers.start_soon(operations.callers.run)
                helpers.start_soon(kept.run)
                helpers.start_soon(self._end_when_stopped, operations)
                on_ready()
                await operations.channel.serve()
                helpers.cancel_scope.cancel()

    async def _end_when_stopped(self, operations: Operations) -> None:
        await self._stopping.wait()
        await kernel.write_back(operations.mappable_files(self._options.path))
        operations.callers.interrupt()
        pyfuse3.terminate()
