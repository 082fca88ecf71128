"""What stands behind a mount: a source, and the filesystem over it."""

import errno
import logging
import os
import pathlib
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import asdict, dataclass, replace

import trio

from canfs import backends
from canfs.mount import spools
from canfs.mount.control import Result, Status
from canfs.mount.errors import MountError
from canfs.store import Source, Unreachable
from canfs.tasks import open_service_nursery
from canfs.vfs.errors import Elsewhere
from canfs.vfs.filesystem import Filesystem, Options, open_filesystem
from canfs.vfs.pending import handover
from canfs.xdg import cache_dir, state_dir

log = logging.getLogger(__name__)

_RETRY_SECONDS = 0.5
# Long enough for the warning about a misspelt or downed interface to reach the terminal.
_GLANCE_SECONDS = 0.05
_LAST_ROWS_SECONDS = 3
_POLL_SECONDS = 0.1

Describe = Callable[[OSError], tuple[str, int]]
"""The line to show for a failure, and its exit code."""


@dataclass(frozen=True, kw_only=True)
class BackendOptions:
    bus: str
    path: str
    client: backends.ClientOptions
    filesystem: Options
    """Its folders are filled in here."""
    spool: bool


@dataclass(slots=True)
class Backend:
    options: BackendOptions
    source: Source
    filesystem: Filesystem
    describe: Describe

    def status(self) -> Status:
        """Never touches the bus."""
        link, filesystem, chosen = self.source.status(), self.filesystem, self.options.filesystem
        spool = None
        if filesystem.spool:
            spool = {"folder": str(filesystem.spool.folder)} | asdict(filesystem.report())
        return {
            "mountpoint": self.options.path,
            "bus": self.options.bus,
            "pid": os.getpid(),
            "connected": link.connected,
            "server": link.server,
            "address": link.address,
            "version": link.version,
            "volume": "*" if chosen.all_volumes else chosen.volume or filesystem.volume_name,
            "volume_problem": filesystem.why_no_volume,
            "pending_bytes": filesystem.pending_bytes,
            "saved_bytes": filesystem.saved_bytes + link.saved_bytes,
            "rate": round(link.rate),
            "retries": link.retries,
            "load": round(link.load, 3),
            "spool": spool,
        }

    async def sync(self, *, patient: bool) -> None:
        """Deliver what is pending, or raise why not. If `patient`, a spool outwaits its server."""
        while True:
            try:
                return await self.filesystem.sync()
            except Unreachable as error:
                if isinstance(error, Elsewhere) or not (patient and self.filesystem.spool):
                    raise
            await self.source.wait_online()
            await trio.sleep(_RETRY_SECONDS)  # it may be the volume that is away

    async def take_out(self, folder: str) -> None:
        if pathlib.Path(folder).is_relative_to(self.options.path):
            raise OSError(errno.EINVAL, f"{folder} is on the mount; name a local folder")
        await self.filesystem.take_out(pathlib.Path(folder))

    async def wind_down(self, stopping: trio.Event) -> None:
        """After the unmount. What a spool keeps is safe, so leaving it there is no failure."""
        if (spool := self.filesystem.spool) is None:
            return await self.filesystem.sync()

        async def give_up_in_time(scope: trio.CancelScope) -> None:
            while self.source.online and not (
                stopping.is_set() or handover.is_wanted(spool.folder)
            ):
                await trio.sleep(_POLL_SECONDS)
            await trio.sleep(_LAST_ROWS_SECONDS if self.source.online else 0)
            scope.cancel()

        with trio.CancelScope() as scope, suppress(OSError):
            async with open_service_nursery() as nursery:
                nursery.start_soon(give_up_in_time, scope)
                await self.filesystem.sync()
        await self.filesystem.fsync()
        if self.filesystem.report().pending_operations:
            log.info("%s", self._what_remains(self.status()))
        return None

    def result(self, failure: OSError | None) -> Result:
        """What to tell the user after `sync`."""
        status = self.status()
        if failure is None:
            return Result(status)
        if isinstance(failure, Elsewhere) and status["spool"]:
            failure = Elsewhere("put it back, or see 'canfs sync --help' for --here and --take-out")
        reason, code = self.describe(failure)
        return Result(status, f"{self._what_remains(status)}: {reason}", code)

    def _what_remains(self, status: Status) -> str:
        pending, spool = status["pending_bytes"], status["spool"]
        if spool and (changes := spool["pending_operations"]):
            return (
                f"{pending} bytes in {changes} changes remain in the spool, "
                f"to be delivered by this or a later mount of {self.options.path} with --spool"
            )
        if pending:
            return f"{pending} bytes did not reach the server"
        return "not all that was written reached the server"


@asynccontextmanager
async def open_backend(options: BackendOptions, describe: Describe) -> AsyncIterator[Backend]:
    wait = options.filesystem.unattended or options.spool
    folder = spools.spool_folder(options.bus, options.path)
    folders = {"state_dir": state_dir(), "cache_dir": cache_dir()}
    chosen = replace(options.filesystem, **folders, spool_dir=folder if options.spool else None)  # type: ignore[arg-type]
    _check_hidden_folders(options.path)
    async with AsyncExitStack() as stack:
        if options.spool:  # before the bus, where the mount before this one still has our NAME
            await spools.wait_for_handover(folder)
        source = await stack.enter_async_context(
            backends.open_source(options.bus, options.client, wait=wait)
        )
        await (trio.sleep(_GLANCE_SECONDS) if wait else source.connect())
        filesystem = await stack.enter_async_context(open_filesystem(source, chosen))
        if not wait:
            await filesystem.connect()
        if options.spool:
            spools.label(folder, options.bus, options.path)
        elif folder.is_dir() and spools.describe(folder)["pending_operations"]:
            log.warning("%s holds undelivered changes; mount with --spool to deliver them", folder)
        yield Backend(options, source, filesystem, describe)


def _check_hidden_folders(path: str) -> None:
    """The daemon would wait for itself if its own files lay below the mount."""
    for folder in (state_dir(), cache_dir()):
        if pathlib.Path(os.path.realpath(folder)).is_relative_to(path):
            raise MountError(
                f"a mount at {path} would hide canfs's own {folder}; use another folder"
            )
    with os.scandir(path) as entries:
        if next(entries, None):
            log.warning("%s is not empty; its files are hidden while it is mounted", path)
