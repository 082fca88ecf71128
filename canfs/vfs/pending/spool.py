"""A spool's folder: its queues from one mount to the next, and keeping their journal short.

format       "canfs spool 2"
snapshot     every queue as of one serial
N.journal    the records since, and older ones that hold pending data
synced       how far the journal is known to have reached
reserve      room for delivery to go on when the disk is full
set-aside/   what could not be delivered
"""

import itertools
import logging
import pathlib
import shutil
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

import trio

from canfs import disk, durable
from canfs.vfs.errors import SpoolError, on_local_disk
from canfs.vfs.pending import recovery
from canfs.vfs.pending.aside import SetAside, Shelf
from canfs.vfs.pending.changes import Change
from canfs.vfs.pending.handover import VERSION, read_version
from canfs.vfs.pending.journal import SEGMENT_SIZE, Journal
from canfs.vfs.pending.journalled import Address, JournalledQueue, data_records
from canfs.vfs.pending.room import CHANGE_COST, DEFAULT_LIMIT, Room, in_journal
from canfs.vfs.pending.version1 import Ledger
from canfs.vfs.pending.volatile import memory_behind

log = logging.getLogger(__name__)

SYNC_WITHIN = 5.0
WORTH_FREEING = SEGMENT_SIZE // 4

_FORMAT = b"canfs spool %d\n" % VERSION
_SPARSE = 4
_TICK = 1.0


class Spool:
    def __init__(self, folder: pathlib.Path, limit: int | None = None) -> None:
        """Changes nothing on the disk. All else needs the folder's lock."""
        self.folder = folder
        with on_local_disk(folder):
            self.is_outdated = read_version(folder) < VERSION
            self.shelf = Shelf(folder / "set-aside")
            self.journal = Journal(folder)
        self.room = Room(self.journal, self.shelf, limit or DEFAULT_LIMIT)
        self.queues: dict[int, JournalledQueue] = {}
        self.warnings: list[str] = []
        self.before_snapshot: Callable[[], Awaitable[None]] = trio.lowlevel.checkpoint
        self._saved = -1
        self._retired = 0
        self._snapshotting = trio.Lock()

    async def open(self, describe: Callable[[Ledger], Address]) -> None:
        """`describe` is for a volume of format 1."""
        with on_local_disk(self.folder):
            self.shelf.items()
            await (self._start_afresh(describe) if self.is_outdated else self._recover())
            for old in self.folder.glob("volume-*"):
                shutil.rmtree(old)
            await self.room.fit_reserve()
        if memory := memory_behind(self.folder):
            self.warnings.append(
                f"the spool is in {memory}, so a reboot loses what is pending; "
                "set XDG_STATE_HOME to a folder on a disk"
            )
            log.warning("%s", self.warnings[-1])

    async def close(self) -> None:
        """End on a snapshot, by which any later damage to the journal shows."""
        try:
            await self.journal.sync()
            with suppress(SpoolError):
                await self.snapshot(at_any_cost=False)
        finally:
            self.journal.end_segment()

    def new_queue(self, address: Address) -> JournalledQueue:
        queue = JournalledQueue(max(self.queues, default=0) + 1, address, self.journal, self.room)
        queue.readdress(address)
        self.queues[queue.number] = queue
        return queue

    async def run(self) -> None:
        """Bound what a power cut can take from writers who never call fsync, and free space."""
        failing = False
        while True:
            await trio.sleep(_TICK)
            try:
                if trio.current_time() >= self.journal.dirty_since + SYNC_WITHIN - _TICK:
                    await self.journal.sync()
                if self._is_worth_compacting():
                    await self.snapshot()
                await self.room.fit_reserve()
                failing = False
            except OSError as error:
                if not failing:
                    log.warning("%s", error.strerror)
                failing = True

    async def snapshot(self, *, at_any_cost: bool = True) -> None:
        """Write down every queue, and delete the segments that hold no pending data."""
        async with self._snapshotting:
            journal = self.journal
            if self._saved == journal.serial:
                return
            await self.before_snapshot()
            journal.end_segment()
            self._vacate_sparse_segments()
            serial, spent = journal.serial, [s for s, left in self._tenants().items() if not left]
            content = recovery.encode_snapshot(serial, self.queues.values())
            await journal.sync()
            try:
                await self._write(recovery.SNAPSHOT, content)
            except SpoolError:
                if not at_any_cost:
                    raise
                if not self.room.free_reserve():
                    await self.room.make_way()
                await self._write(recovery.SNAPSHOT, content)
            self._saved = serial
            await journal.delete(spent)

    async def _write(self, name: str, content: bytes) -> None:
        with on_local_disk(self.folder):
            await disk.run_blocking(durable.replace, self.folder / name, content)

    async def _start_afresh(self, describe: Callable[[Ledger], Address]) -> None:
        """The format file comes last, so an upgrade that was cut short is done again."""
        await self.journal.delete([*self.journal.sizes])
        self.journal.serial = self.journal.mark.serial
        for folder in sorted(self.folder.glob("volume-*")):
            ledger = Ledger(folder)
            queue = self.new_queue(describe(ledger))
            fold = str if ledger.progress.get("case_sensitive") else str.lower
            queue.overlay.rekey(lambda _, name, fold=fold: fold(name))  # type: ignore[misc]
            await ledger.pour(queue, self.shelf)
        await self.snapshot()
        await self._write("format", _FORMAT)

    async def _recover(self) -> None:
        found = recovery.recover(self.journal, self.room)
        self.queues, self._saved = found.queues, found.saved
        if found.damaged:
            self.room.free_reserve()
            recovery.salvage(found, self.journal, self.shelf)
        elif found.stranded:
            log.warning("dropped what a power cut left unfinished in %s", self.folder)
        await self.journal.sync()
        if found.damaged or found.stranded:
            await self.snapshot()  # nothing may be recorded behind a gap
        if not (self.folder / "format").exists() or not (self.folder / "format").stat().st_size:
            await self._write("format", _FORMAT)

    def _tenants(self) -> dict[int, list[Change]]:
        """By segment, the changes whose data it holds."""
        tenants: dict[int, list[Change]] = {segment: [] for segment in self.journal.sizes}
        for overlay in self.room.overlays:
            for change in overlay.changes.values():
                if change.extent and change.extent.segment in tenants:
                    tenants[change.extent.segment].append(change)
        return tenants

    def _sparse_segments(self) -> dict[int, list[Change]]:
        """Those that hold little pending data, as far as that fits one new segment."""
        sparse, room = {}, max(0, min(SEGMENT_SIZE, self.room.free_on_disk()))
        for segment, changes in self._tenants().items():
            live = sum(in_journal(change.length, change.writes) for change in changes)
            if live <= min(room, self.journal.sizes[segment] // _SPARSE):
                sparse[segment], room = changes, room - live
        return sparse

    def _vacate_sparse_segments(self) -> None:
        """Or each row of a log would keep a segment of dead data. Replay must not see the copy."""
        journal, changes = self.journal, [*itertools.chain(*self._sparse_segments().values())]
        segment = next(number for number in itertools.count() if number not in journal.sizes)
        if changes and segment <= self._saved:
            with suppress(SpoolError):
                runs = (data_records(journal, change) for change in changes)
                for change, extent in zip(changes, journal.copy(runs, segment), strict=True):
                    change.extent = extent

    def _is_worth_compacting(self) -> bool:
        """Only if that frees more than a snapshot takes, which keeps the cost linear."""
        retired, self._retired = self._retired, sum(each.retired for each in self.room.overlays)
        if retired == self._retired:
            return False
        freed = sum(self.journal.sizes[segment] for segment in self._sparse_segments())
        return freed > WORTH_FREEING + CHANGE_COST * self.room.change_count


@dataclass(frozen=True, slots=True)
class Summary:
    pending_bytes: int = 0
    pending_operations: int = 0
    set_aside: tuple[SetAside, ...] = ()
    problem: str | None = None


def inspect(folder: pathlib.Path) -> Summary:
    """What a spool holds, without its lock and without delivering anything."""
    try:
        with on_local_disk(folder):
            spool = Spool(folder)
            set_aside = spool.shelf.items()
            if spool.is_outdated:
                steps = [s for old in folder.glob("volume-*") for s in Ledger(old).steps.values()]
                return Summary(sum(step.length for step in steps), len(steps), set_aside)
            is_damaged = recovery.recover(spool.journal, spool.room).damaged
    except SpoolError as error:
        return Summary(problem=error.strerror)
    size, count = sum(each.size for each in spool.room.overlays), spool.room.change_count
    return Summary(size, count, set_aside, "its journal is damaged" if is_damaged else None)
