"""What stands behind a mount: the client, the filesystem and perhaps a spool, wired together."""

import errno
import hashlib
import logging
import os
import re
from collections.abc import AsyncIterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import trio

from canfs import backends
from canfs.cli.errors import describe
from canfs.mount.control import Result, Status
from canfs.mount.errors import MountError
from canfs.store import Source, Unreachable
from canfs.vfs.filesystem import RemoteFilesystem, open_filesystem
from canfs.vfs.interface import Filesystem
from canfs.xdg import cache_dir, state_dir

if TYPE_CHECKING:
    from canfs.vfs.spool import Spool

log = logging.getLogger(__name__)

# `umount` returns before the daemon has let go of its spool.
_SPOOL_HANDOVER_SECONDS = 5
_RETRY_SECONDS = 0.5
# Long enough for the warning about a misspelt or downed interface to reach the terminal.
_GLANCE_SECONDS = 0.05


@dataclass(slots=True)
class Backend:
    bus: str
    path: str
    client: Source
    volume: str | None
    filesystem: Filesystem
    spool: "Spool | None"

    def status(self) -> Status:
        link = self.client.status()
        spool = None
        if self.spool:
            spool = {"folder": str(spool_folder(self.bus, self.path))}
            spool |= asdict(self.spool.report())
        return {
            "mountpoint": self.path,
            "bus": self.bus,
            "pid": os.getpid(),
            "connected": link.connected,
            "server": link.server,
            "address": link.address,
            "version": link.version,
            "volume": self.volume or link.volume,
            "pending_bytes": self.filesystem.pending_bytes,
            "rate": round(link.rate),
            "retries": link.retries,
            "load": round(link.load, 3),
            "spool": spool,
        }

    async def sync(self, *, patient: bool) -> None:
        while True:
            try:
                return await self.filesystem.sync()
            except Unreachable:
                if not (patient and self.spool):
                    raise
            await self.client.wait_online()
            await trio.sleep(_RETRY_SECONDS)  # it may be the volume that is away

    async def sync_folders(self) -> None:
        if self.spool:
            await self.spool.fsync()

    def result(self, failure: OSError | None) -> Result:
        status = self.status()
        if failure is None:
            return Result(status)
        reason, code = describe(failure)
        pending, spool = status["pending_bytes"], status["spool"]
        if spool and (changes := spool["pending_operations"]):
            what = (
                f"{pending} bytes in {changes} changes remain in the spool, "
                f"to be delivered whenever {self.path} is mounted with --spool"
            )
        elif pending:
            what = f"{pending} bytes did not reach the server"
        else:
            what = "not all that was written reached the server"
        return Result(status, f"{what}: {reason}", code)


def spool_folder(bus: str, path: str) -> Path:
    digest = hashlib.sha256(os.fsencode(f"{bus}\0{path}")).hexdigest()[:16]
    hint = re.sub(r"[^A-Za-z0-9]+", "-", path).strip("-")[-40:]
    return state_dir() / "spool" / f"{hint}-{digest}"


@asynccontextmanager
async def open_backend(bus: str, path: str, flags: Mapping[str, Any]) -> AsyncIterator[Backend]:
    wait = flags["wait"] or flags["spool"]
    view = {"volume": flags["volume"], "all_volumes": flags["all_volumes"]}
    _check_hidden_folders(path)
    async with AsyncExitStack() as stack:
        client = await stack.enter_async_context(
            backends.open_source(bus, backends.ClientOptions.among(flags), wait=wait)
        )
        if wait:
            await trio.sleep(_GLANCE_SECONDS)
        else:
            await client.connect()
            await client.store(flags["volume"])
        filesystem = await stack.enter_async_context(
            open_filesystem(
                client,
                **view,
                read_only=flags["read_only"],
                state_dir=state_dir(),
                cache_dir=cache_dir(),
            )
        )
        folder = spool_folder(bus, path)
        spool = None
        if flags["spool"]:
            spool = await _enter_spool(
                stack, client, filesystem, folder, view, flags["spool_limit"]
            )
        elif folder.is_dir():
            _warn_of_undelivered(folder)
        volume = "*" if flags["all_volumes"] else flags["volume"]
        yield Backend(bus, path, client, volume, spool or filesystem, spool)


def _check_hidden_folders(path: str) -> None:
    """The daemon would wait for itself if its own files lay below the mount."""
    for folder in (state_dir(), cache_dir()):
        if Path(os.path.realpath(folder)).is_relative_to(path):
            raise MountError(
                f"a mount at {path} would hide canfs's own {folder}; use another folder"
            )
    with os.scandir(path) as entries:
        if next(entries, None):
            log.warning("%s is not empty; its files are hidden while it is mounted", path)


async def _enter_spool(
    stack: AsyncExitStack,
    client: Source,
    filesystem: RemoteFilesystem,
    folder: Path,
    view: Mapping[str, Any],
    limit: int | None,
) -> "Spool":
    from canfs.vfs.spool import DEFAULT_LIMIT, SpoolError, open_spool

    deadline = trio.current_time() + _SPOOL_HANDOVER_SECONDS
    while True:
        try:
            return await stack.enter_async_context(
                open_spool(client, filesystem, folder, **view, limit=limit or DEFAULT_LIMIT)
            )
        except SpoolError as error:
            if error.errno != errno.EBUSY or trio.current_time() > deadline:
                raise
        await trio.sleep(0.1)


def _warn_of_undelivered(folder: Path) -> None:
    from canfs.vfs.spool import has_pending

    if has_pending(folder):
        log.warning("%s holds undelivered changes; mount with --spool to deliver them", folder)
