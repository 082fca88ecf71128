"""The device: answers the link, and gives each client that connects a file server of its own.

Requests are carried out one at a time, in a thread and in the order that they came. So when a link
falls, its files are closed before the next link can ask for anything.
"""

import logging
import math
import pathlib
import select
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import trio

from canfs import disk, mount_table
from canfs.errors import BadOption
from canfs.psion.port import Line, check_baud
from canfs.psion.protocol import ncp
from canfs.psion.protocol.link import Link
from canfs.psion.protocol.ncp import COMMAND_SERVER, FILE_SERVER, Ncp
from canfs.psion.protocol.rfsv import Status, pack
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.psion.server.drives import Drives
from canfs.psion.server.epoc import EpocServer
from canfs.psion.server.files import Files, OpenFile
from canfs.psion.server.sibo import SiboServer
from canfs.psion.station import Station
from canfs.tasks import open_service_nursery

logger = logging.getLogger(__name__)

USUAL_BAUD = {Variant.EPOC: 115_200, Variant.SIBO: 19_200}

_MOST_WAITING = 64
_QUERY_SUPPORT, _OWNER, _MACHINE_TYPE = b"\x00", b"\x08", b"\x09"
_MACHINES = {Variant.EPOC: 0x20, Variant.SIBO: 0x05}  # Series 5 and Series 3a


@dataclass(frozen=True)
class DeviceOptions:
    variant: str = "epoc"
    bitrate: int | None = None
    read_only: bool = False

    def __post_init__(self) -> None:
        check_baud(self.bitrate)
        if self.variant not in [variant.value for variant in Variant]:
            raise BadOption(f"there is no --variant {self.variant}; choose epoc or sibo")


async def run_device(
    line: Line,
    folders: Mapping[str, pathlib.Path],
    options: DeviceOptions,
    *,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve until cancelled. The first folder is the internal drive, and each name a label."""
    with mount_table.watch_mounts() as mount_watch:
        drives = Drives(folders, Variant(options.variant), read_only=options.read_only)
        device = _Device(line, drives, options, mount_watch)
        try:
            async with open_service_nursery() as nursery:
                await nursery.start(device.station.run)
                for drive in drives.by_letter.values():
                    logger.info("serving %s as %s:", drive.medium.folder, drive.letter)
                task_status.started()
                await device.work()
        finally:
            with trio.CancelScope(shield=True):
                await disk.run_blocking(device.close)


class _Device:
    def __init__(
        self, line: Line, drives: Drives, options: DeviceOptions, mount_watch: int
    ) -> None:
        self._variant = Variant(options.variant)
        link = Link([options.bitrate or USUAL_BAUD[self._variant]], plays=self._variant)
        new_ncp = partial(Ncp, offers=(FILE_SERVER, COMMAND_SERVER))
        self.station = Station(line, link, new_ncp, self._on_event)
        self._drives = drives
        self._mounts_changed = select.poll()
        self._mounts_changed.register(mount_watch, select.POLLIN)
        self._open_files: set[OpenFile] = set()
        self._servers: dict[int, EpocServer | SiboServer] = {}
        self._queue, self._waiting = trio.open_memory_channel[tuple[Ncp, ncp.Event]](math.inf)

    async def work(self) -> None:
        async for current, event in self._waiting:
            try:
                reply = await disk.run_blocking(self._handle, event)
            except Malformed as error:
                logger.warning("hanging up, as the computer sent %s", error)
                if current is self.station.ncp:
                    self.station.hang_up()
                continue
            if reply and isinstance(event, ncp.Message):
                current.reply(event, reply)
                self.station.flush()

    def close(self) -> None:
        while self._servers:
            self._servers.popitem()[1].files.close_all()

    def _on_event(self, current: Ncp, event: ncp.Event) -> None:
        self._queue.send_nowait((current, event))
        if self._queue.statistics().current_buffer_used > _MOST_WAITING and self.station.ncp:
            raise Malformed("requests faster than they can be answered")

    def _handle(self, event: ncp.Event) -> bytes | None:
        match event:
            case ncp.Opened(channel, server) if server == FILE_SERVER:
                kind = EpocServer if self._variant is Variant.EPOC else SiboServer
                self._servers[channel] = kind(Files(self._drives, self._open_files))
            case ncp.Message(channel, request) if channel in self._servers:
                self._follow_media()
                return self._servers[channel].answer(request)
            case ncp.Message(_, request):
                return self._answer_command(request)
            case ncp.Closed(channel) if channel in self._servers:
                self._servers.pop(channel).files.close_all()
            case ncp.Ended():
                self.close()
        return None

    def _follow_media(self) -> None:
        """A folder that is a mount point is a card, and is in its slot only while mounted."""
        if not self._mounts_changed.poll(0):
            return
        table = mount_table.read_mounts()
        changed = [each for each in self._drives.by_letter.values() if each.medium.follow(table)]
        for opened in self._open_files:
            if opened.drive in changed:
                with suppress(OSError):
                    opened.file.close()

    def _answer_command(self, request: bytes) -> bytes:
        """What plpftp asks of RPCS when it starts. Its statuses are SIBO's in both variants."""
        answers = {
            _QUERY_SUPPORT: bytes([1, 1]),
            _OWNER: b"canfs".ljust(0 if self._variant is Variant.EPOC else 208, b"\0"),
            _MACHINE_TYPE: pack("H", _MACHINES[self._variant]),
        }
        status = Status.OK if request[:1] in answers else Status.UNSUPPORTED
        return pack("b*", status.codes(Variant.SIBO)[0], answers.get(request[:1], b""))
