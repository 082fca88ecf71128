"""The Psion at the end of one cable, which outlasts its absences: a `Source`."""

import errno
import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial
from string import ascii_uppercase

import trio

from canfs.psion.client.connection import PATIENCE, Connection
from canfs.psion.client.drive import RemoteDrive, look_at
from canfs.psion.client.options import ClientOptions
from canfs.psion.client.service import FileService
from canfs.psion.port import Line
from canfs.psion.protocol.rfsv import INTERNAL_DRIVE, Drive, Refused
from canfs.scan_report import ServerReport, VolumeReport
from canfs.store import LinkStatus, Store, Unreachable
from canfs.tasks import open_service_nursery

_TIDY_SECONDS = 1.0


class Client:
    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._stores: dict[str | None, RemoteDrive] = {}
        """By letter, and the primary one under None too."""

    @property
    def online(self) -> bool:
        return self._connection.service is not None

    async def wait_online(self) -> None:
        await self._connection.wait(math.inf)

    async def connect(self) -> None:
        await self._connection.wait(PATIENCE)

    def status(self) -> LinkStatus:
        station = self._connection.station
        present = {store.volume.name for store in self._stores.values() if not store.gone}
        return LinkStatus(
            server=self._connection.met,
            version=station.ncp.peer_version if station.ncp else None,
            volume=", ".join(sorted(present)) or None,
            connected=self.online,
            rate=self._connection.meter.rate,
            retries=station.link.repeated,
            load=min(1.0, self._connection.meter.rate / self._connection.bytes_per_second),
        )

    async def eject(self, volume: str) -> None:
        raise OSError(
            errno.EOPNOTSUPP,
            "a Psion has no eject; take the card out once nothing is being written",
        )

    async def volumes(self) -> list[str]:
        return [drive.letter for drive in await self._connection.run(_drives)]

    async def store(self, volume: str | None = None) -> Store:
        wanted = None if volume is None else volume.upper().removesuffix(":")

        async def attach(service: FileService) -> RemoteDrive:
            letter = INTERNAL_DRIVE[service.variant] if wanted is None else wanted
            if letter not in self._stores or self._stores[letter].gone:
                drive = await look_at(service, letter) if letter in set(ascii_uppercase) else None
                if drive is None:
                    others = ", ".join(each.letter for each in await _drives(service)) or "none"
                    raise Unreachable(
                        f"the Psion has no drive {letter}, or no card in it; it has {others}"
                    )
                self._stores[letter] = RemoteDrive(self._connection, service, drive)
            self._stores[wanted] = self._stores[letter]
            return self._stores[letter]

        if wanted in self._stores and not self._stores[wanted].gone:
            await trio.lowlevel.checkpoint_if_cancelled()
            return self._stores[wanted]
        return await self._connection.run(attach)

    async def report(self) -> ServerReport:
        async def job(service: FileService) -> ServerReport:
            version = self.status().version or 0
            volumes = [
                VolumeReport(drive.letter, drive.removable, drive.total, drive.free)
                for drive in await _drives(service)
            ]
            name = self._connection.met
            return ServerReport(
                f"{name}  NCP version {version}", name, None, version, None, volumes
            )

        return await self._connection.run(job)

    async def tidy(self) -> None:
        while True:
            await trio.sleep(_TIDY_SECONDS)
            for store in set(self._stores.values()):
                await store.release_idle()

    async def close(self) -> None:
        """The device closes our files. Whoever must know that data is safe has committed it."""
        await self._connection.close()


async def _drives(service: FileService) -> list[Drive]:
    """Those with a medium, the internal one first."""
    try:
        letters = await service.letters()
    except Refused as refusal:
        raise Unreachable(f"the Psion will not show its drives: {refusal}") from None
    letters.sort(key=lambda letter: letter != INTERNAL_DRIVE[service.variant])
    return [drive for letter in letters if (drive := await look_at(service, letter))]


@asynccontextmanager
async def open_client(
    line: Line, options: ClientOptions, *, wait: bool = False
) -> AsyncIterator[Client]:
    """With `wait`, even an adapter that is not there yet is no error."""
    async with open_service_nursery() as nursery:
        # Shielded, so that even a cancelled block can say goodbye.
        scope = trio.CancelScope(shield=True)

        async def serve(task_status: trio.TaskStatus[Client]) -> None:
            with scope:
                async with open_service_nursery() as services:
                    connection = Connection(line, options, services)
                    await services.start(partial(connection.station.run, wait=wait))
                    services.start_soon(connection.watch)
                    task_status.started(client := Client(connection))
                    await client.tidy()

        client = await nursery.start(serve)
        try:
            yield client
        finally:
            try:
                await client.close()
            finally:
                scope.cancel()


async def scan(line: Line, options: ClientOptions) -> list[ServerReport]:
    async with open_client(line, options) as client:
        await client.connect()
        return [await client.report()]
