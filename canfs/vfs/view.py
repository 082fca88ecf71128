"""A medium as programs see it: what the store has, with the pending changes laid over it."""

import errno
import math
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace

import trio

from canfs.store import Entry, Interrupted, Path, Space, Unreachable, os_error
from canfs.vfs.errors import SpoolError
from canfs.vfs.medium import Medium
from canfs.vfs.metadata import Stat
from canfs.vfs.mirror.index import Unknown
from canfs.vfs.mirror.lookups import MAX_ENTRIES
from canfs.vfs.mirror.records import FRESH
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import Node, Spot

PATIENCE = 1.0
"""How long a spool waits for the server about a file that it changed last itself."""
_NO_MORE_PATIENCE = 5.0


@dataclass(slots=True)
class Found:
    stat: Stat | None
    node: Node | None = None
    entry: Entry | None = None
    """The store's version, if what is seen rests on one."""
    known: bool = True
    """False for a name that a spool without its server has never seen."""


class View:
    def __init__(self, medium: Medium) -> None:
        self._medium = medium
        self._overlay = medium.queue.overlay
        self._hasty_until = -math.inf

    def peek(self, path: Path) -> Found:
        """Without waiting."""
        node, origin = self._trace(path)
        if node and (node.changes or origin is None):
            return Found(self.describe(node), node, node.entry)
        entry, known = None, True
        try:
            entry = self._medium.mirror.version(origin.key) if origin else None
        except Unknown:
            known = False
        if node and node.is_dir and not (entry and entry.is_dir) and _has_changes_below(node):
            return Found(self.describe(node), node, node.entry)
        if not (origin and entry):
            return Found(None, node, known=known)
        stat = self._describe_stored(origin, entry)
        return Found(_laid_over(stat, node) if node else stat, node, entry)

    async def look(self, path: Path, *, fresh: bool = False, exact: bool = False) -> Found:
        """Ask the store unless we know better. With `exact`, a spool waits like a plain mount."""

        async def ask() -> None:
            node, origin = self._trace(path)
            if origin and self._follows_store(node):
                await mirror.find(origin, fresh=fresh)
                if node and node.changes and self._follows_store(node):
                    self._rebase(node)

        mirror = self._medium.mirror
        await self._tell_apart(path, exact=exact)
        (node, origin), answered = self._trace(path), False
        if origin and origin.key and self._follows_store(node):
            record = mirror.record(origin.key)
            familiar = bool(record and record.is_familiar)
            answered = await self.consult(ask, hasty=familiar and not exact)
        found = self.peek(path)
        if answered and not found.known:
            raise Interrupted
        return found

    async def entries(self, path: Path) -> list[Stat]:
        """With the server away, only a folder with pending changes is listed from memory."""

        async def ask() -> None:
            if origin := self._trace(path)[1]:
                with suppress(FileNotFoundError):
                    await medium.mirror.find_all(origin)

        medium, (node, origin) = self._medium, self._trace(path)
        if node and node.changes and not origin:
            await self._require_unrivalled(node)
        if self._trace(path)[1] and not await self.consult(ask):
            node, origin = self._trace(path)
            if not (node and _has_changes_below(node) and self._is_listed(origin)):
                await medium.reach()
                await self._steadily(ask)
        if (stat := self.peek(path).stat) is None or not stat.is_dir:
            raise os_error(errno.ENOTDIR if stat else errno.ENOENT, path)
        if not self._is_listed(self._trace(path)[1]):
            raise Interrupted
        return self.remembered_entries(path)

    def remembered_entries(self, path: Path) -> list[Stat]:
        mirror, (node, origin) = self._medium.mirror, self._trace(path)
        stats: dict[str, Stat] = {}
        arrived: dict[Node, Stat] = {}
        if origin:
            ours = [
                mirror.locate(at).key for at in (*mirror.temporaries, *self._overlay.busy_paths())
            ]
            for name, record in mirror.folder(origin.key).records.items():
                if record.entry and (key := (*origin.key, name)) not in ours:
                    stats[name] = self._describe_stored(Place((), key), record.entry)
        for name, child in (node.residents | node.arrivals).items() if node else ():
            stats.pop(name, None)
            is_here = node and self._overlay.child(node, child.name)[0] is child
            if is_here and (stat := self.peek((*path, child.name)).stat):
                arrived[child] = stat
        return [*stats.values(), *arrived.values()]

    def describe(self, node: Node) -> Stat:
        place = self._medium.place(node.store_path)
        if place and node.entry:
            stat = self._describe_stored(place, node.entry)
        else:
            stat = Stat(node.name, node.is_dir, 0, node.ctime_ns or 0)
        name = stat.name if node.spot == node.stored else node.name
        return _laid_over(replace(stat, name=name, size=node.size), node)

    def node_at(self, path: Path) -> Node:
        """For something that `peek` has just shown to exist. The caller has to release it."""
        found = self.peek(path)
        if found.node and found.stat and found.node.is_dir == found.stat.is_dir:
            return found.node
        entry = found.entry or Entry(path[-1], is_dir=True)
        return self._overlay.adopt(self.spot(path), entry, is_dir=entry.is_dir)

    def spot(self, path: Path) -> Spot:
        """Where to put a node. One that is there, although its file has gone, has to leave."""
        found = self.peek(path)
        if (node := found.node) and not (found.stat and found.stat.is_dir == node.is_dir):
            assert node.spot
            folder = node.spot.folder
            folder.awaited += 1  # or it would be let go with the node
            self._overlay.relocate(node, None)
            folder.awaited -= 1
            return Spot(folder, path[-1])
        return Spot(self.node_at(path[:-1]), path[-1])

    def space(self) -> Space:
        """The last known, less what is pending."""
        label = self._medium.mirror.label
        return Space(label.total, max(0, min(label.total, label.free - self._overlay.growth)))

    async def consult(self, ask: Callable[[], Awaitable[object]], *, hasty: bool = False) -> bool:
        """Says whether the store answered. Only a spool makes do with memory if it does not."""
        medium = self._medium
        if not medium.queue.durable:
            await self._steadily(ask)
            return True
        if hasty and (trio.current_time() < self._hasty_until or not medium.is_usable):
            return False
        if not medium.is_usable:
            source = medium.presence.source
            if not source.online and await medium.presence.unless_away(source.wait_online):
                raise Interrupted  # it is back, or another is
            return False
        try:
            patience = PATIENCE if hasty else math.inf
            answered = await medium.presence.unless_away(lambda: self._steadily(ask), patience)
        except Unreachable as error:
            if isinstance(error, Interrupted):
                raise
            answered = False
        if not answered:
            self._hasty_until = trio.current_time() + _NO_MORE_PATIENCE
        return answered

    def _follows_store(self, node: Node | None) -> bool:
        """Rows that wait in a backlog go after whatever the terminal writes meanwhile."""
        if not (node and node.changes):
            return True
        is_late = node.changes[0].taken_at < trio.current_time() - FRESH
        if node.is_dir or not (is_late and self._medium.queue.durable and self._medium.is_usable):
            return False
        if node.lock.locked() or node.open.handles > node.open.loggers:
            return False
        return all(change.begun is None and change.suits_any_version for change in node.changes)

    def _rebase(self, node: Node) -> None:
        with suppress(Unknown, SpoolError):
            place = self._medium.place(node.store_path)
            entry = self._medium.mirror.version(place.key) if place else node.entry
            has_rows = any(change.appends for change in node.changes)
            if entry != node.entry and (not entry.is_dir if entry else has_rows):
                self._medium.queue.rebase(node, entry)

    async def _require_unrivalled(self, folder: Node) -> None:
        """A folder that waits to be made cannot show what the terminal has put in a namesake."""
        making, medium = folder.changes[0], self._medium
        is_late = making.taken_at < trio.current_time() - FRESH and making.begun is None
        place = medium.place(folder.next_path)
        if is_late and place and making.target and not self._overlay.resident(making.target):
            await self.consult(lambda: medium.mirror.find(place))
            if medium.mirror.entry(place.key) and making.pending and making.begun is None:
                raise OSError(errno.EIO, "the terminal has made it too; wait for delivery")

    async def _tell_apart(self, path: Path, *, exact: bool) -> None:
        """A second spelling of a name may be another file's, which only a listing shows."""
        mirror, folder = self._medium.mirror, self._trace(path[:-1])[1]
        if not (path and folder):
            return
        place = mirror.locate(path[-1:], folder)
        record = mirror.record(place.key)
        if not (record and record.entry) or place.path[-1] == record.entry.name:
            return

        async def ask() -> None:
            # A listing that crossed the removal of one twin would give its key to the other.
            is_leaving = self._trace(path) == (None, None)
            async with mirror.delivering if is_leaving else nullcontext():
                await mirror.glance(folder, MAX_ENTRIES)

        known = mirror.folder(folder.key)
        if place.name != record.spelling and place.name not in known.respellings:
            hasty = record.is_familiar and not exact
            if known.is_fresh or await self.consult(ask, hasty=hasty):
                known.respellings.add(place.name)

    async def _steadily(self, ask: Callable[[], Awaitable[object]]) -> None:
        """Ask again if delivery moved a folder meanwhile."""
        moves = -1
        while moves != self._overlay.folder_moves:
            await self._medium.wait_until_still()
            moves = self._overlay.folder_moves
            await ask()
        self._medium.index()

    def _trace(self, path: Path) -> tuple[Node | None, Place | None]:
        """The path's node if it has one, and where on the store it starts out, if anywhere."""
        self._medium.index()
        node = self._overlay.root
        for depth, name in enumerate(path):
            if not node.is_dir and node.changes:
                raise os_error(errno.ENOTDIR, path)
            child, is_final = self._overlay.child(node, name)
            if child is None:
                folder = node.store_path
                inner = None if is_final or folder is None else (*folder, *path[depth:])
                return None, self._medium.place(inner)
            node = child
        return node, self._medium.place(node.store_path)

    def _is_listed(self, origin: Place | None) -> bool:
        mirror = self._medium.mirror
        with suppress(Unknown):
            return not origin or mirror.folder(origin.key).listed or not mirror.recall(origin.key)
        return False

    def _describe_stored(self, place: Place, entry: Entry) -> Stat:
        mirror, store = self._medium.mirror, self._medium.mirror.last_store
        if entry.stamp is None and (known := mirror.entry(place.key)):
            entry = replace(entry, stamp=known.stamp)
        return mirror.describe(place.key, entry, real_times=bool(store and store.traits.sets_times))


def _laid_over(stat: Stat, node: Node) -> Stat:
    stat = replace(stat | node.metadata, ctime_ns=node.ctime_ns or stat.ctime_ns)
    if node.metadata.mode is not None and not node.is_dir:
        return replace(stat, read_only=node.metadata.protects)
    return stat


def _has_changes_below(node: Node) -> bool:
    inner = (child for index in (node.arrivals, node.residents) for child in index.values())
    return bool(node.changes or node.fate or node.awaited) or any(map(_has_changes_below, inner))
