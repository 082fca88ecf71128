"""The only choice of medium: which one a path means now, and which one pending changes wait for.

A slot is a volume as the mount names it. After every break in the connection, a survey has to
recognise what is in the slot before anything is asked of it or sent to it.
"""

import logging
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace

import trio

from canfs.errors import OUTAGE
from canfs.store import Interrupted, Path, Source, Store, Unreachable
from canfs.vfs.calls import AWAY, despite_breaks, unless_refused
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.catalog import Catalog, Label, Row, decode_row, encode_row
from canfs.vfs.mirror.content import ContentCache
from canfs.vfs.mirror.evidence import Survey, Unfinished, landmarks
from canfs.vfs.mirror.lookups import Mirror
from canfs.vfs.mirror.records import Record
from canfs.vfs.names import Names
from canfs.vfs.options import Options
from canfs.vfs.pending.changes import Change
from canfs.vfs.pending.journalled import Address, JournalledQueue
from canfs.vfs.pending.queue import Queue
from canfs.vfs.pending.spool import Spool
from canfs.vfs.pending.version1 import Ledger
from canfs.vfs.presence import Presence
from canfs.vfs.primary import choose_primary, may_be_primary, sticks

log = logging.getLogger(__name__)

_TICK = 1.0
_ASK_AGAIN = 0.25
_LOOK_FOR_SWAP = 10.0


class Volumes:
    def __init__(
        self,
        source: Source,
        options: Options,
        catalog: Catalog,
        cache: ContentCache,
        spool: Spool | None,
        nursery: trio.Nursery,
        on_medium: Callable[[Medium], None],
    ) -> None:
        self.source = source
        self.presence = Presence(source)
        self.media: list[Medium] = []
        self.current: dict[str, Medium] = {}
        """By slot, the medium that was seen there last. New changes are for it."""
        self.why_empty: dict[str, str] = {}
        """By slot, why a server that was there had no medium to show when last asked."""
        self._options = options
        self._catalog = catalog
        self._cache = cache
        self._spool = spool
        self._nursery = nursery
        self._on_medium = on_medium
        self._mirrors: dict[str, Mirror] = {}
        self._stores: dict[str, Store] = {}
        self._watched: set[str] = set()
        self._passed_over: set[str] = set()
        """The slots that were empty when last asked, while a stick of another name was in."""
        self._finding = trio.Lock()
        self._failed_at = -math.inf

    async def resume(self) -> None:
        """Take up the spool's queues."""
        queues = self._spool.queues.values() if self._spool else ()
        for queue in sorted(queues, key=lambda queue: queue.address.turn):
            medium = self._add(queue.address.slot, await self._remember(queue), queue)
            self.current[medium.slot] = medium
            if (slot := await self._slot_for(medium.mirror.label)) is not None:
                self.current[slot] = medium

    def watch(self, slot: str) -> None:
        """Have a spool learn what is in a slot before it is asked."""
        self._watched.add(slot)

    def is_held(self, medium: Medium) -> bool:
        """Whether its changes wait for it while the mount shows another."""
        if medium.mirror.is_attached or not medium.queue.overlay.changes:
            return False
        is_replaced = self.current.get(medium.slot, medium).mirror is not medium.mirror
        return is_replaced or (medium.slot in self._passed_over and self.source.online)

    async def store(self, slot: str) -> Store:
        """What is in a slot, whichever medium that is."""
        known = self._stores.get(slot)
        if known and not known.gone:
            return known
        if known and self._options.pinned:
            raise _taken_out(known)
        if slot:
            store = await self.source.store(slot)
        else:
            patient = self._options.unattended or self._spool is not None
            store = await choose_primary(self.source, self._catalog, patient=patient)
        self._stores[slot] = store
        return store

    async def find(self, slot: str) -> Medium:
        """The medium that is in a slot, or raise why there is none."""

        async def look() -> Medium:
            if not self._is_attached(slot):
                async with self._finding:
                    if not self._is_attached(slot):
                        self._note_departures()
                        await self._recognise(slot, await self._store_or_reason(slot))
            (medium := self.current[slot]).mirror.check()
            medium.index()
            return medium

        return await despite_breaks(look)

    async def medium(self, slot: str) -> Medium:
        """As `find`, but a spool makes do with the medium that was there last."""
        if not self._spool:
            return await self.find(slot)
        if not self._is_attached(slot):
            worthwhile = self.source.online or self.presence.is_starting
            if worthwhile and trio.current_time() > self._failed_at + _ASK_AGAIN:
                try:
                    await self.presence.unless_away(lambda: self.find(slot))
                except AWAY:
                    self._failed_at = trio.current_time()
        if slot not in self.current:
            self._promote(slot, self._new_mirror(Label(), []))
        self.current[slot].index()
        return self.current[slot]

    async def absent_sticks(self, present: list[str]) -> list[str]:
        """While a terminal shows no stick, the names of those that it is known to have had."""
        stores = [await self.source.store(name) for name in present]
        if any(store.volume.removable for store in stores):
            return []
        server = stores[0].volume.server
        return [name.removeprefix(server) for name in await self._catalog.sticks(server)]

    async def readdress(self, medium: Medium, slot: str) -> None:
        """The user wants held changes to go to the medium that is in a slot now."""
        current, changes = await self.find(slot), medium.queue.overlay.changes.values()
        # It may be the same stick after all, so an append still has to look for what has landed.
        marks = [(c, _first_sent_to(c), 0) for c in changes if c.begun is not None or c.landed]
        await medium.queue.begin(marks)
        self.current = {each: shown for each, shown in self.current.items() if shown is not medium}
        medium.slot, medium.mirror = slot, current.mirror
        self._address(medium, turn=0)
        await medium.queue.fsync()
        medium.queue.changed.notify()

    async def before_snapshot(self) -> None:
        await self._catalog.save()
        for medium in self.media:
            if isinstance(queue := medium.queue, JournalledQueue):
                queue.address = replace(queue.address, medium=_describe(medium.mirror))

    @staticmethod
    def address_of(ledger: Ledger) -> Address:
        """A spool of format 1 knew a medium by its identity alone."""
        progress = ledger.progress
        identity = progress.get("identity") or ""
        label = Label(identity, identity, progress.get("case_sensitive", False))
        known = {path: entry for path, entry in ledger.known.items() if entry and path}
        rows: list[Row] = [(path, Record(entry), False) for path, entry in known.items()]
        encoded = [(row[0], encode_row(row)) for row in rows]
        return Address(
            progress["slot"], progress["turn"], {"label": asdict(label), "rows": encoded}
        )

    async def run(self) -> None:
        """Look out for the media that something waits for."""
        looked_at = -math.inf
        while True:
            self._note_departures()
            if not self.presence.is_away and self.source.online:
                waiting = {m.slot for m in self.media if self._waits(m)}
                slots = waiting | (self.current.keys() | self._watched if self._spool else set())
                if trio.current_time() > looked_at + _LOOK_FOR_SWAP:
                    looked_at = trio.current_time()
                    # Not every terminal announces a swap, and nothing else may be touching it.
                    for slot in waiting & self.current.keys():
                        if not self.current[slot].queue.overlay.changes:
                            self.current[slot].mirror.detach()
                for slot in sorted(slots):
                    with suppress(OSError):
                        await self.find(slot)
            await trio.sleep(_TICK)

    async def _store_or_reason(self, slot: str) -> Store:
        try:
            store = await self.store(slot)
        except Unreachable as error:
            reason = error.strerror if self.source.online else None
            if reason and reason != self.why_empty.get(slot) and not isinstance(error, Interrupted):
                log.warning("%s", reason, extra=OUTAGE)
                self.why_empty[slot] = reason
            if slot and reason and any(m.slot == slot and self._waits(m) for m in self.media):
                others = await sticks(self.source)
                (self._passed_over.add if others else self._passed_over.discard)(slot)
            raise
        self.why_empty.pop(slot, None)
        self._passed_over.discard(slot)
        return store

    async def _slot_for(self, label: Label) -> str | None:
        """Where this mount would show a medium. The mount before may have named it otherwise."""
        only = self._options.only_slot
        if only is None:
            return label.volume or None
        if only:
            return only if only.casefold() == label.volume.casefold() else None
        return "" if await may_be_primary(label, self._catalog) else None

    def _is_attached(self, slot: str) -> bool:
        return slot in self.current and self.current[slot].mirror.is_attached

    def _waits(self, medium: Medium) -> bool:
        mirror, tidies = medium.mirror, not self._options.read_only
        wants = medium.queue.overlay.changes or (mirror.temporaries and tidies)
        return bool(wants) and not mirror.is_attached

    def _note_departures(self) -> None:
        for mirror in self._mirrors.values():
            if mirror.was_taken_out:
                _leave(mirror)

    async def _recognise(self, slot: str, store: Store) -> None:
        for mirror in self._mirrors.values():
            if mirror.is_attached and mirror.last_store is store:
                return self._promote(slot, mirror)
        namesakes = await self._namesakes(store)
        survey, interruptions = Survey(store, namesakes), store.interruptions
        await survey.start()
        weights = [await survey.weigh(each, self._unfinished(each)) for each in namesakes]
        if store.interruptions != interruptions:
            raise Interrupted
        known = namesakes[weights.index(max(weights))] if any(weights) else None
        before = self.current[slot].mirror if slot in self.current else None
        if self._options.pinned and before not in (None, known):
            raise _taken_out(store)
        mirror = known or self._new_mirror(Label.of(store.volume), [])
        label, server = mirror.label, store.volume.server
        for other in filter(None, (*namesakes, before)):
            if other is not mirror and other.label.id and other.label.identity.startswith(server):
                _leave(other)
        label.case_sensitive, label.removable = store.volume.case_sensitive, store.volume.removable
        label.left, label.turn = False, 1 + max((m.label.turn for m in namesakes), default=0)
        mirror.use_names_of(store)
        mirror.expire(())
        mirror.seen_since_ns = time.time_ns()
        ours = self._unfinished(mirror)
        # A folder that is half-way through its move is not gone, and keeps what is known of it.
        with mirror.changing(*(mirror.place(key) for key in ours.moving if key in ours.busy)):
            survey.teach(mirror, ours)
        if known is None:
            await mirror.save()  # before any delivery, or a crash leaves too little to know it by
        mirror.attach(store, interruptions)
        self._promote(slot, mirror)
        with unless_refused():
            await survey.explore(mirror, self._busy(mirror))
        if before is not mirror:
            await mirror.save()
            await self.current[slot].queue.fsync()
        return None

    async def _namesakes(self, store: Store) -> list[Mirror]:
        """The media that we know under the store's identity, the latest first."""
        identity = store.volume.identity
        for label in await self._catalog.labels(identity):
            await self._load(label, [])
        mirrors = [m for m in self._mirrors.values() if m.label.is_of(identity)]
        for mirror in mirrors:
            mirror.use_names_of(store)
        return sorted(mirrors, key=lambda mirror: -mirror.label.turn)

    def _busy(self, mirror: Mirror, counts: Callable[[Change], bool] = bool) -> list[Path]:
        """A namesake's too: reading its half-written file would swallow the news of a loss."""
        identity = mirror.label.identity
        overlays = [m.queue.overlay for m in self.media if m.mirror.label.is_of(identity)]
        paths = [path for overlay in overlays for path in overlay.busy_paths(counts)]
        return [mirror.locate(path).key for path in (*paths, *mirror.temporaries)]

    def _unfinished(self, mirror: Mirror) -> Unfinished:
        """An append that has broken off leaves the older bytes to know a file by."""
        busy = self._busy(mirror, lambda change: not change.appends or change.node.lock.locked())
        overlays = [medium.queue.overlay for medium in self.media if medium.mirror is mirror]
        nodes = [node for overlay in overlays for node in overlay.nodes.values()]
        keys = {node: mirror.locate(path).key for node in nodes if (path := node.store_path)}
        moving = [key for node, key in keys.items() if any(c.moves_folder for c in node.changes)]
        return Unfinished(busy, moving, {key for node, key in keys.items() if node.is_threatened})

    def _promote(self, slot: str, mirror: Mirror) -> None:
        """From here on, the slot's changes are for this mirror's medium."""
        before = self.current.get(slot)
        if before and before.mirror is mirror:
            medium = before
        elif before and not before.mirror.label.id:
            medium, before.mirror = before, mirror  # a spool binds to the first that it sees
        else:
            owners = [medium for medium in self.media if medium.mirror is mirror]
            owners.sort(key=lambda medium: len(medium.queue.overlay.changes))
            queue = self._spool.new_queue(Address(slot)) if self._spool and not owners else Queue()
            medium = owners[-1] if owners else self._add(slot, mirror, queue)
            if before and before.queue.durable and before.queue.overlay.changes:
                log.warning("the spool keeps what is pending for %s", before.mirror.label.identity)
        self.current[slot] = medium
        addressee = isinstance(queue := medium.queue, JournalledQueue) and queue.address.medium
        if medium is not before or not addressee or addressee["label"]["id"] != mirror.label.id:
            turns = [q.address.turn for q in self._spool.queues.values()] if self._spool else [0]
            self._address(medium, turn=1 + max(turns))
        for each in self.media:
            each.index()
            each.queue.changed.notify()

    def _address(self, medium: Medium, turn: int) -> None:
        if isinstance(medium.queue, JournalledQueue):
            medium.queue.readdress(Address(medium.slot, turn, _describe(medium.mirror)))

    def _add(self, slot: str, mirror: Mirror, queue: Queue) -> Medium:
        medium = Medium(
            slot,
            mirror,
            queue,
            options=self._options,
            presence=self.presence,
            cache=self._cache,
            find=self.find,
        )
        medium.index()
        self.media.append(medium)
        self._on_medium(medium)
        return medium

    async def _remember(self, queue: JournalledQueue) -> Mirror:
        """The mirror of a queue's medium, from the catalog or else from what the spool noted."""
        noted = queue.address.medium
        label = Label(**noted.get("label", {}))
        saved = [each for each in await self._catalog.labels(label.identity) if each.id == label.id]
        # What a spool of format 1 knew was kept nowhere else.
        rows = noted.get("rows", ()) if not saved or label.id == label.identity else ()
        mirror = await self._load(next(iter(saved), label), [decode_row(*row) for row in rows])
        for path, entry in queue.delivered.items():
            mirror.recollect(mirror.locate(path), entry)
        return mirror

    async def _load(self, label: Label, noted: list[Row]) -> Mirror:
        if label.id in self._mirrors:
            return self._mirrors[label.id]
        rows, temporaries = await self._catalog.load(label)
        mirror = self._new_mirror(label, rows)
        mirror.temporaries = temporaries
        for path, record, _ in sorted(noted, key=lambda row: len(row[0])):
            mirror.supplement(mirror.locate(path), record)
        return mirror

    def _new_mirror(self, label: Label, rows: list[Row]) -> Mirror:
        mirror = Mirror(label, self._catalog, self.source)
        mirror.restore(rows, Names(case_sensitive=label.case_sensitive))
        if label.id:
            self._mirrors[label.id] = mirror
            self._nursery.start_soon(mirror.run)
        return mirror


def _first_sent_to(change: Change) -> int | None:
    is_under_way = change.appends and change.begun is not None
    return max(0, (change.begun or 0) - change.landed) if is_under_way else None


def _leave(mirror: Mirror) -> None:
    mirror.detach()
    if not mirror.label.left:
        mirror.label.left = True
        mirror.forget_content()
        mirror.save_label(within=0)


def _describe(mirror: Mirror) -> dict[str, object]:
    rows = [row for place in landmarks(mirror, Unfinished()) for row in mirror.rows(place.key)]
    return {"label": asdict(mirror.label), "rows": [(row[0], encode_row(row)) for row in rows]}


def _taken_out(store: Store) -> Unreachable:
    return Unreachable(f"volume {store.volume.name} was taken out meanwhile; connect again")
