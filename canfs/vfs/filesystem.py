"""One filesystem over a source, wired together, and what a user can ask of it as a whole."""

import errno
import pathlib
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import islice

import trio

from canfs.store import (
    MAX_FILE_SIZE,
    Path,
    Source,
    Space,
    Store,
    Unreachable,
)
from canfs.tasks import open_service_nursery
from canfs.vfs.calls import BREAKS, insist
from canfs.vfs.deliver.delivery import FULL
from canfs.vfs.deliver.setting_aside import take_out
from canfs.vfs.errors import Elsewhere, SpoolError
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.catalog import Catalog
from canfs.vfs.mirror.content import ContentCache
from canfs.vfs.names import shown
from canfs.vfs.options import Options
from canfs.vfs.pending import handover
from canfs.vfs.pending.aside import SetAside
from canfs.vfs.pending.spool import Spool
from canfs.vfs.posix.namespace import GLANCE, Namespace
from canfs.vfs.posix.tree import Tree
from canfs.vfs.volumes import Volumes

__all__ = ["Filesystem", "Options", "Report", "open_filesystem"]

_TIDY_PATIENCE = 10.0
_SPOOL_TIDY_PATIENCE = 1.0


@dataclass(frozen=True, slots=True)
class Held:
    """What waits for a medium while another is in its place."""

    volume: str
    pending_bytes: int
    pending_operations: int
    paths: tuple[str, ...]
    """The first few that it concerns."""

    @classmethod
    def of(cls, medium: Medium) -> "Held":
        overlay = medium.queue.overlay
        paths = dict.fromkeys(shown(c.node.path) for c in islice(overlay.changes.values(), 100))
        return cls(medium.mirror.label.identity, overlay.size, len(overlay.changes), (*paths,)[:5])


@dataclass(frozen=True, slots=True)
class Report:
    pending_bytes: int
    pending_operations: int
    waiting: str | None
    """Why delivery stands still, if it does."""
    set_aside: tuple[SetAside, ...]
    held: tuple[Held, ...]
    warnings: tuple[str, ...]


@asynccontextmanager
async def open_filesystem(
    source: Source, options: Options | None = None
) -> AsyncIterator["Filesystem"]:
    """Entering never waits for the server. Leaving delivers what is in memory, unless cancelled.

    Call `sync` first to hear whether that worked.
    """
    options = options or Options()
    catalog = Catalog(options.state_dir or options.spool_dir)
    cache, trees = ContentCache(options.cache_dir), dict[Medium, Tree]()
    spool = None

    def start(medium: Medium) -> None:
        trees[medium] = tree = Tree(medium)
        nursery.start_soon(tree.delivery.run, spool.shelf if spool else None)

    async with AsyncExitStack() as stack:
        if options.spool_dir and not options.read_only:
            await handover.lock(options.spool_dir, stack.enter_context(ExitStack()))
            spool = Spool(options.spool_dir, options.spool_limit)
        stack.push_async_callback(_shielded, catalog.close)
        stack.push_async_callback(_shielded, cache.close)
        if spool:
            spool.room.make_way = cache.give_way
            await spool.open(Volumes.address_of)
            stack.push_async_callback(_shielded, spool.close)
        nursery = await stack.enter_async_context(open_service_nursery())
        volumes = Volumes(source, options, catalog, cache, spool, nursery, start)
        await volumes.resume()
        if spool:
            spool.before_snapshot = volumes.before_snapshot
            nursery.start_soon(spool.run)
        nursery.start_soon(catalog.run)
        nursery.start_soon(volumes.run)
        filesystem = Filesystem(volumes, trees, options, nursery, spool)
        try:
            yield filesystem
        except Exception:
            await filesystem._close()
            raise
        await filesystem._close()


async def _shielded(work: Callable[[], Awaitable[None]]) -> None:
    with trio.CancelScope(shield=True):
        await work()


class Filesystem(Namespace):
    """Failures are `OSError`s, as on Linux."""

    def __init__(
        self,
        volumes: Volumes,
        trees: dict[Medium, Tree],
        options: Options,
        nursery: trio.Nursery,
        spool: Spool | None,
    ) -> None:
        super().__init__(volumes, trees, options, nursery)
        self.spool = spool
        if spool and self._only is not None:
            volumes.watch(self._only)

    @property
    def pending_bytes(self) -> int:
        return sum(medium.queue.overlay.size for medium in self._trees)

    @property
    def saved_bytes(self) -> int:
        return sum(medium.saved_bytes for medium in self._trees)

    @property
    def volume_name(self) -> str | None:
        """Of the medium that is there now."""
        medium = self._volumes.current.get(self._only or "")
        store = medium.mirror.last_store if medium else None
        return store.volume.name if store and not store.gone else None

    @property
    def why_no_volume(self) -> str | None:
        """Although the server is there. Only a spool keeps asking, and so knows."""
        knows = self.spool and self._volumes.source.online
        return "; ".join(self._volumes.why_empty.values() if knows else ()) or None

    def report(self) -> Report:
        busy = {m: m.queue.overlay for m in self._trees if m.queue.overlay.changes}
        return Report(
            self.pending_bytes,
            sum(len(overlay.changes) for overlay in busy.values()),
            "; ".join(dict.fromkeys(filter(None, map(self._why_waiting, busy)))) or None,
            self.spool.shelf.items() if self.spool else (),
            tuple(map(Held.of, self._held())),
            tuple(self.spool.warnings if self.spool else ()),
        )

    async def store(self) -> Store:
        """The chosen volume's store, for those who work past this filesystem."""
        return await self._volumes.store(self._only or "")

    async def connect(self) -> None:
        """Make sure that there is a volume to show, or raise why not."""
        if self._only is None:
            await self._slots()
            return
        with suppress(*BREAKS):
            await self.store()  # `find` would log the reason as well as raise it
        await self._volumes.find(self._only)

    async def space(self) -> Space:
        """Less what is pending. It is never 0 for want of knowing, or a logger would prune all."""
        slots = self._present or [*self._volumes.current] if self._only is None else [self._only]
        if self.spool and self._only is not None:
            await self._volumes.medium(self._only)
        if self._volumes.source.online:
            with trio.move_on_after(GLANCE), suppress(OSError):
                for slot in (slots := await self._slots()):
                    await self._on(slot, lambda tree: tree.medium.mirror.measure())
        media = [medium for slot in slots if (medium := self._volumes.current.get(slot))]
        spaces = [self._trees[medium].view.space() for medium in media if medium.mirror.label.total]
        if spaces:
            return Space(sum(each.total for each in spaces), sum(each.free for each in spaces))
        if self.spool:
            return self.spool.room.space()
        if media:
            return Space(MAX_FILE_SIZE, MAX_FILE_SIZE)  # the server cannot tell
        raise Unreachable("the server or its volume is away")

    async def copy(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        """The server's own copy, with its rules. Neither path may be within the other."""
        await self.sync()

        async def copy_in(tree: Tree) -> None:
            store = await tree.medium.reach()
            try:
                await insist(store.copy, source, target, is_dir=is_dir, replace=replace)
            finally:
                tree.medium.mirror.doubt(tree.medium.mirror.locate(target))

        await self._on(self._only or "", copy_in)

    async def fsync(self) -> None:
        """Make all that a spool has taken outlast a power cut."""
        if self.spool:
            await self.spool.journal.sync()

    async def sync(self) -> None:
        """Wait until all written so far is on the server. Delivery goes on if this raises."""
        await self.fsync()
        goals = {medium: medium.queue.hurry() for medium in self._trees}
        failures = []
        for medium in sorted(goals, key=self._volumes.is_held):
            try:
                await self._drain(medium, goals[medium])
            except OSError as error:
                is_elsewhere = isinstance(error, Unreachable) and self._volumes.is_held(medium)
                failures.append(Elsewhere() if is_elsewhere else error)
        await self.fsync()
        if self.spool and self.spool.shelf.unreported and not failures:
            self.spool.shelf.unreported = False
            raise OSError(errno.EIO, f"changes were set aside in {self.spool.shelf.folder}")
        if failures:
            raise failures[0]

    async def deliver_here(self) -> None:
        """Send what waits for other media to those that are there now."""
        for medium in self._held():
            slot = medium.slot if self._only is None else self._only
            current = await self._volumes.find(slot)
            await self._drain(current, current.queue.hurry())
            await self._volumes.readdress(medium, slot)

    async def take_out(self, folder: pathlib.Path) -> None:
        """Make plain files, in a new or empty folder, of what waits for other media."""
        held = self._held()
        if folder.exists() and any(folder.iterdir()):
            raise OSError(errno.EEXIST, f"{folder} is not empty; name a new folder")
        for number, medium in enumerate(held, 1):
            await take_out(medium, folder / str(number) if len(held) > 1 else folder)

    def _held(self) -> list[Medium]:
        return [medium for medium in self._trees if self._volumes.is_held(medium)]

    async def _drain(self, medium: Medium, goal: int) -> None:
        queue, delivery = medium.queue, self._trees[medium].delivery
        while queue.holds(goal):
            if queue.durable:
                with suppress(*BREAKS):
                    store = await medium.reach()
                    if not medium.is_usable:
                        await store.stat(())
                obstacle = delivery.obstacle
                stuck = obstacle and (isinstance(obstacle, SpoolError) or obstacle.errno in FULL)
                if obstacle and stuck and not delivery.shortage.may_end():
                    raise OSError(obstacle.errno, obstacle.strerror)
            if queue.holds(goal):
                await queue.changed.wait(trio.current_time() + 1)
        if unheard := delivery.unheard:
            delivery.unheard = None
            raise unheard

    def _why_waiting(self, medium: Medium) -> str | None:
        if self._volumes.is_held(medium):
            return f"some is for another volume or terminal ({medium.mirror.label.identity})"
        if not medium.is_usable:
            return "the server or its volume is away"
        obstacle = self._trees[medium].delivery.obstacle
        return obstacle.strerror if obstacle else None

    async def _close(self) -> None:
        if not self.spool:
            with suppress(OSError):  # each loss was logged when it happened
                await self.sync()
        with trio.move_on_after(_SPOOL_TIDY_PATIENCE if self.spool else _TIDY_PATIENCE):
            for tree in [*self._trees.values()]:
                await tree.delivery.tidy_up()
