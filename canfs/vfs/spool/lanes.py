"""A lane for each volume that has been seen, so that pending data waits for its own."""

import contextlib
import errno
import logging
import math
import os
import pathlib
import shutil
from dataclasses import replace

import trio

from canfs.store import Source, VolumeGone
from canfs.vfs.filesystem import RemoteFilesystem
from canfs.vfs.spool import durable
from canfs.vfs.spool.aside import Shelf
from canfs.vfs.spool.courier import Courier
from canfs.vfs.spool.errors import on_local_disk
from canfs.vfs.spool.lane import Lane
from canfs.vfs.spool.ledger import Ledger
from canfs.vfs.spool.steps import STEP_SIZE
from canfs.vfs.spool.tether import Pinned, Tether

logger = logging.getLogger(__name__)

MAX_STEPS = 100_000
"""Each takes some memory, whatever its size."""
SYNC_WITHIN = 5.0
_STEP_COST = 256
_DISK_RESERVE = 2**20
"""Left free on the local disk, since delivery has to write before it can delete."""
_WATCH = 1.0
_CHECK_VOLUME = 3.0


class Lanes:
    def __init__(
        self, source: Source, plain: RemoteFilesystem, folder: pathlib.Path, limit: int
    ) -> None:
        self.shelf = Shelf(folder / "set-aside")
        self.couriers: dict[Lane, Courier] = {}
        self.current: dict[str, Lane] = {}
        """By slot. New steps go here: to the volume that was seen last."""
        self._source = source
        self._plain = plain
        self._folder = folder
        self._limit = limit
        self._nursery: trio.Nursery | None = None
        self._watched: set[str] = set()
        self._check_at: dict[str, float] = {}

    def recover(self) -> None:
        ledgers = [Ledger(folder) for folder in sorted(self._folder.glob("volume-*"))]
        for ledger in ledgers:
            self._add(ledger)
            ledger.recover(self.shelf)
        for lane in sorted(self.couriers, key=lambda lane: lane.ledger.progress.turn):
            self.current[lane.ledger.progress.slot] = lane
        for lane in [*self.couriers]:
            ledger = lane.ledger
            if not ledger.backlog.steps and lane not in self.current.values():
                ledger.journal.delete([*ledger.journal.segments])
                ledger.journal.close()
                shutil.rmtree(ledger.journal.folder)
                del self.couriers[lane]

    def start(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        for lane in self.couriers:
            self._start(lane)
            if lane.ledger.backlog.steps:
                self._watch(lane.ledger.progress.slot)

    def close(self) -> None:
        for lane in self.couriers:
            lane.ledger.journal.close()

    def lane(self, slot: str) -> Lane:
        if slot not in self.current:
            self._promote(self._create(), slot)
        self._watch(slot)
        return self.current[slot]

    def successor(self, lane: Lane) -> Lane:
        return self.current.get(lane.ledger.progress.slot, lane)

    def require_room(self, size: int, *, frees_space: bool = False) -> None:
        """A delete gets some slack, since it may be what a full volume is waiting for."""
        size += _STEP_COST * (1 + size // STEP_SIZE)
        if frees_space:
            size -= _DISK_RESERVE // 2
        if not self._has_room(size):
            self.shelf.items()  # the user may have deleted some
        if not self._has_room(size):
            raise OSError(errno.ENOSPC, "the spool is full; see canfs status")
        disk = os.statvfs(self._folder)
        if disk.f_blocks and disk.f_bavail * disk.f_frsize < size + _DISK_RESERVE:
            raise OSError(errno.ENOSPC, f"the disk that holds {self._folder} is full")

    async def sync_journals(self) -> None:
        for lane in [*self.couriers]:
            await lane.ledger.journal.sync()

    async def look(self, slot: str) -> Lane:
        """Find the volume in a slot, and make its lane the current one."""
        store = await self._source.store(slot or None)
        lane = self.current.get(slot)
        if self._is_stranded(slot) and trio.current_time() >= self._check_at.get(slot, -math.inf):
            # Not every terminal announces a swap, and nothing else may be touching the volume.
            self._check_at[slot] = trio.current_time() + _CHECK_VOLUME
            with contextlib.suppress(VolumeGone):
                await store.stat(())
            store, lane = await self._source.store(slot or None), self.current.get(slot)
        if lane and lane.tether.pinned and lane.tether.pinned.store is store:
            return lane
        pinned = Pinned(store, await self._plain.pinned(store))
        if lane and lane.ledger.progress.identity not in (None, store.volume.identity):
            await lane.ledger.journal.sync()  # or a power cut could leave its steps with no volume
        lane, volume = self.current.get(slot), store.volume
        if lane and lane.ledger.progress.identity not in (None, volume.identity):
            if lane.ledger.backlog.steps:
                logger.warning("the spool keeps what is pending for the earlier volume")
            lane.tether.attach(None)
            lane = None
        owners = [o for o in self.couriers if o.ledger.progress.identity == volume.identity]
        lane = lane or next(iter(owners), None) or self._create()
        self._promote(lane, slot, volume.identity, volume.case_sensitive)
        for owner in (lane, *owners):
            owner.tether.attach(pinned)
        return lane

    def _is_stranded(self, slot: str) -> bool:
        """Whether steps are waiting for a volume that has been replaced."""
        return any(
            lane.ledger.backlog.steps and lane.ledger.progress.slot == slot
            for lane in self.couriers
            if lane not in self.current.values()
        )

    def _has_room(self, size: int = 0) -> bool:
        ledgers = [lane.ledger for lane in self.couriers]
        used = self.shelf.size + sum(ledger.size for ledger in ledgers)
        steps = sum(len(ledger.backlog.steps) for ledger in ledgers)
        return used + size <= self._limit and steps + min(0, size // _STEP_COST) < MAX_STEPS

    def _add(self, ledger: Ledger) -> Lane:
        tether = Tether(self._source, lambda: self.look(ledger.progress.slot))
        lane = Lane(ledger, tether, self._has_room)
        self.couriers[lane] = Courier(lane, self.shelf)
        return lane

    def _create(self) -> Lane:
        number = 1
        while (folder := self._folder / f"volume-{number}").exists():
            number += 1
        with on_local_disk(folder):
            durable.make_folder(folder)
        lane = self._add(Ledger(folder))
        self._start(lane)
        return lane

    def _promote(
        self, lane: Lane, slot: str, identity: str | None = None, case_sensitive: bool = False
    ) -> None:
        old = lane.ledger.progress
        new = replace(old, slot=slot, identity=identity, case_sensitive=case_sensitive)
        if self.current.get(slot) is not lane:
            new = replace(new, turn=1 + max(o.ledger.progress.turn for o in self.couriers))
        if new != old:
            lane.ledger.mark(new)
            lane.reconsider()
        self.current[slot] = lane

    def _start(self, lane: Lane) -> None:
        assert self._nursery
        self._nursery.start_soon(self.couriers[lane].run)
        self._nursery.start_soon(self._keep_up, lane)

    def _watch(self, slot: str) -> None:
        async def watch() -> None:
            while True:
                await self._source.wait_online()
                with contextlib.suppress(OSError):
                    await self.look(slot)
                await trio.sleep(_WATCH)

        assert self._nursery
        if slot not in self._watched:
            self._watched.add(slot)
            self._nursery.start_soon(watch)

    async def _keep_up(self, lane: Lane) -> None:
        """Bound what a power cut can take from writers who never call fsync, and free space."""
        journal, failing = lane.ledger.journal, False
        while True:
            await trio.sleep(_WATCH)
            try:
                if trio.current_time() >= journal.dirty_since + SYNC_WITHIN - _WATCH:
                    await journal.sync()
                await lane.ledger.tidy()
                failing = False
            except OSError as error:
                if not failing:
                    logger.warning("%s", error.strerror)
                failing = True
