"""Writing one file, from opening it on the store to the commit that makes its changes safe."""

import errno
import itertools
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import trio

from canfs.store import Entry, Interrupted, Store, WritesLost
from canfs.vfs.contents import SAMPLE, Contents
from canfs.vfs.deliver import appends, flags, shrinking
from canfs.vfs.deliver.differences import KnownContent
from canfs.vfs.deliver.expectations import begun_changes, changed_on_server, is_our_doing
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.errors import Conflict
from canfs.vfs.interface import Metadata
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.catalog import LATER, SOON
from canfs.vfs.mirror.clock import Span
from canfs.vfs.mirror.content import SMALLEST_FILE
from canfs.vfs.mirror.evidence import SAMPLE_SIZE
from canfs.vfs.mirror.records import Sample
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import CONTENT, Change, Kind, Node, lay_out
from canfs.vfs.waiting import AWAY, insist, read_fully, unless_refused, write_fully

CHECKPOINT_AFTER = 3.5
CHECKPOINT_BY = 4.5
"""No write is started that would hold a checkpoint up beyond this age."""
CHECKPOINT_BYTES = 2**20
SHORTEST_INTERVAL = 1.5
"""Seconds of sending between checkpoints. More of them would only make a late backlog later."""

_RIVAL_PATIENCE = 10.0
_RIVAL_ERRORS = {errno.EACCES, errno.EBUSY, errno.EMFILE, errno.ENFILE}
_ZEROS = bytes(2**16)
_LONGEST_HEADER = 2**16


class Batch:
    """Takes a node's changes as they come, until a checkpoint is due. Needs the node's lock.

    A TRUNCATE may be held back while the writes that follow it go over the old bytes, so that only
    those that differ are sent. What is left to cut is cut last.
    """

    def __init__(
        self, medium: Medium, temporaries: Temporaries, store: Store, node: Node, place: Place
    ) -> None:
        self._medium, self._queue, self._mirror = medium, medium.queue, medium.mirror
        self._temporaries = temporaries
        self._contents = Contents(medium)
        self._store = store
        self._node = node
        self._place = place
        self._entry = node.entry
        self._done: list[Change] = []
        self._last = node.changes[0].serial - 1
        """The serial of the latest change taken."""
        self._end = 0
        self._is_open = self._created = self._wrote = self._sent = False
        self._held_back: Change | None = None
        self._cut = 0
        """How far the new content reaches while a TRUNCATE is held back."""
        self._latest: Sample | None = None
        self._began = trio.current_time()
        self._commit_at = self._began + CHECKPOINT_AFTER

    async def run(self) -> None:
        mirror, place = self._mirror, self._place
        self._known = KnownContent(self._medium, self._store, place)
        try:
            await self._check()
            with mirror.changing(place):
                self._known = KnownContent(self._medium, self._store, place)
                await self._take_all()
                await self.checkpoint()
                token = await self._known.seal()
        except BaseException as error:
            if any(change.kind is not Kind.OPEN for change in begun_changes(self._node)):
                mirror.doubt(place)
            if isinstance(error, OSError) and not isinstance(error, (*AWAY, WritesLost)):
                with suppress(OSError):
                    await self._store.commit(place.path)
            raise
        await self._finish(token)

    async def checkpoint(self) -> None:
        await self._store.commit(self._place.path)

    # Before

    async def _check(self) -> None:
        """Make sure that the file is still the one that the changes were made to."""
        node, first, durable = self._node, self._node.changes[0], self._queue.durable
        resumed = any(change.kind is not Kind.OPEN for change in begun_changes(node))
        self._end = node.entry.size if node.entry else 0
        starts_anew = first.kind is Kind.TRUNCATE and not first.offset
        # The stamp that we leave will vouch for what is cached, so that has to be right too.
        at_stake = self._known.token or (node.is_threatened and not starts_anew)
        if first.kind is Kind.CREATE or not (durable or resumed or at_stake):
            return
        found = self._entry = await self._mirror.just_now(self._place)
        self._end = found.size if found else 0
        if found and found.is_dir:
            raise Conflict(errno.EISDIR, "a folder of that name is on the server")
        if found is None and first.overwrites and not (starts_anew or first.obsolete):
            raise Conflict(errno.ESTALE, "it was removed from the server")
        if not node.is_threatened or (starts_anew and not (durable or resumed)):
            return
        if durable or resumed:
            ours = await insist(is_our_doing, self._contents, self._store, node, self._place, found)
        else:
            ours = await self._contents.is_same_file(node, self._place, found)
        self._mirror.check()
        if not ours:
            raise changed_on_server()

    # Taking changes

    def _upcoming(self) -> Iterator[Change]:
        """In a spool, another node's change ends the batch."""
        changes = (
            self._queue.overlay.changes.values() if self._queue.durable else self._node.changes
        )
        return itertools.dropwhile(lambda change: change.serial <= self._last, changes)

    def _joins(self, change: Change) -> bool:
        if change.node is not self._node or change.kind not in CONTENT:
            return False
        if (
            change.kind is Kind.WRITE
            and sum(map(len, self._queue.records(change))) != change.length
        ):
            return False
        if self._held_back:
            return change.kind is Kind.WRITE and change.offset == self._cut and not change.obsolete
        written = [each for each in self._done[-1:] if each.kind in (Kind.WRITE, Kind.TRUNCATE)]
        # A repeat compares appended bytes with the file, so nothing may have overwritten them.
        alike = all(each.appends == change.appends for each in written)
        return alike and not (written and change.kind is Kind.TRUNCATE) if written else True

    async def _next(self) -> Change | None:
        """The next change to take, once it is due. None when it is time to commit."""
        queue = self._queue
        while True:
            change = next(self._upcoming(), None)
            latest = self._done[-1] if self._done else self._held_back
            if latest is None:
                return change if change and self._joins(change) else None
            wanted = queue.is_wanted(latest) and not (change and queue.is_wanted(change))
            if (
                wanted
                or trio.current_time() >= self._commit_at
                or (change and not self._joins(change))
            ):
                return None
            due = queue.due(change) if change else math.inf
            if due <= trio.current_time():
                return change
            if queue.durable:
                return None
            await queue.changed.wait(min(due, self._commit_at))

    async def _take_all(self) -> None:
        self._queue.fit(self._store.chunk_size)
        while change := await self._next():
            self._last = change.serial
            if change.obsolete:
                self._done.append(change)
            elif change.kind is Kind.CREATE:
                await self._create(change)
            elif change.kind is Kind.OPEN:
                await self._open(create=False, patient=change.patient, shrunk_too=True)
                self._accept(change)
            elif change.kind is Kind.TRUNCATE:
                await self._truncate(change)
            else:
                await self._write(change)
        if self._held_back and self._cut >= self._end:
            self._done.insert(self._created, self._held_back)

    def _accept(self, *changes: Change) -> None:
        self._done += changes
        for change in changes:
            change.accepted = True
        self._queue.changed.notify()

    async def _begin(self, change: Change, begun: int) -> bool:
        """False if a later change has just made this one pointless."""
        if change.pending:
            await self._queue.begin([(change, begun, change.landed)])
        return change.pending

    async def _open(self, *, create: bool, patient: bool = True, shrunk_too: bool = False) -> None:
        """Another client may have the file between our checkpoints. `patient` waits for it."""
        deadline = trio.current_time() + _RIVAL_PATIENCE if patient else -math.inf
        if not self._is_open:
            await flags.lift(self._mirror, self._place, self._entry, self._node.changes[0].metadata)
        while True:
            try:
                end = await self._store.open_for_writing(self._place.path, create=create)
                break
            except OSError as error:
                protected = self._entry and self._entry.read_only
                if error.errno not in _RIVAL_ERRORS or protected or trio.current_time() > deadline:
                    raise
            await trio.sleep(0.3)
        if self._is_open and end < self._end:
            raise WritesLost(self._place.path)  # and some other call was the one to be told
        if end != self._end:
            self._known.forget()
            if end < self._end and not (create or shrunk_too):
                raise changed_on_server()
        self._end, self._is_open = end, True

    async def _create(self, change: Change) -> None:
        node, resumed = self._node, change.begun is not None
        if not await self._begin(change, 0):
            return None
        await self._open(create=True, patient=change.accepted)
        found = Entry(self._place.path[-1], is_dir=False, size=self._end, stamp=None)
        is_ours = not self._end or (
            resumed and await is_our_doing(self._contents, self._store, node, self._place, found)
        )
        if is_ours or (change.accepted and not node.is_threatened):
            self._created = True
            self._known.forget()
            return self._accept(change)
        if not self._queue.durable:
            await self._queue.begin([(change, None, 0)])
            raise Conflict(errno.EEXIST, "it is on the server already")
        return await self._defer_to_existing(change, found)

    async def _defer_to_existing(self, creation: Change, found: Entry) -> None:
        """The name was only assumed to be free. The store's file stays, and appends follow it."""
        node = self._node
        head = [change for change in node.changes if change.overwrites]
        layout, is_log = lay_out(0, head), any(change.appends for change in node.changes)
        # Such as the header that a logger writes when it finds no log.
        is_there = layout.size <= min(found.size, _LONGEST_HEADER)
        is_there &= is_log or layout.size == found.size or not (head or creation.exclusive)
        at = 0
        while is_there and at < layout.size:
            ours = self._contents.pending(layout, at, layout.size) or b""
            is_there = await read_fully(self._store, self._place.path, at, len(ours)) == ours
            at += len(ours)
        await self.checkpoint()
        self._mirror.check()
        unchanged = head == [change for change in node.changes if change.overwrites]
        is_there &= unchanged and lay_out(0, head).size == layout.size and not node.fate
        node.born = False
        if is_there:
            self._queue.finish([creation, *head], found)
        else:  # even after a crash, what overwrites must not take that file for the one it meant
            self._queue.finish([creation], replace(found, size=0))
        self._mirror.doubt(self._place)
        if is_there:
            raise Interrupted  # start again, with the file as it is
        raise Conflict(errno.EEXIST, "it is on the server already")

    async def _truncate(self, change: Change) -> None:
        size, store, place = change.offset or 0, self._store, self._place
        if await self._hold_back(change):
            self._held_back, self._cut = change, size
            return
        is_empty = self._is_open and not self._end and change.begun is None
        if not await self._begin(change, change.begun or 0 if size else 0):
            return
        if not size and not is_empty:
            await flags.lift(self._mirror, place, self._entry, change.metadata)
            await store.empty(place.path)
            self._end, self._is_open = 0, True
        elif size >= self._end:
            await self._open(create=False)
            await self._fill(size)
        else:
            await flags.lift(self._mirror, place, self._entry, change.metadata)
            source = shrinking.Head(self._medium, store, place, size, self._known.token)
            expendable = bool(change.begun) and not self._queue.durable
            await shrinking.shrink(source, self._temporaries, expendable=expendable)
            self._end, self._is_open = size, False
        await self._known.cut(size)
        self._wrote = True
        self._accept(change)

    async def _hold_back(self, change: Change) -> bool:
        """Decide whether the writes that follow a TRUNCATE go over the old bytes."""
        node, queue = self._node, self._queue
        basis = self._mirror.locate((change.basis,), self._place.parent) if change.basis else None
        if change.offset:
            worthwhile = bool(change.begun)
        else:
            is_untouched = change.begun is None and not (basis and self._end)
            worthwhile = is_untouched and self._known.is_worthwhile_for(basis)
        # A spool has to know the final size, since it cannot send again what it has let go.
        if not worthwhile or (queue.durable and node.open.writers and not change.offset):
            return False
        await self._open(create=False, patient=change.accepted)
        change.accepted = True
        queue.changed.notify()
        self._held_back, self._cut, done, self._done = change, change.offset or 0, self._done, []
        first = await self._next()
        self._held_back, self._done = None, done
        if first is None or change.offset:
            return first is not None
        old = self._mirror.version(basis.key) if basis and self._mirror.record(basis.key) else None
        old_size = old.size if old else self._end
        is_whole = queue.durable or not node.open.writers or queue.is_wanted(node.changes[-1])
        if is_whole and node.size < old_size and not self._store.traits.truncates:
            return False
        data = b"".join(queue.records(first))
        if not await self._known.resembles(basis, data) or not await self._begin(change, old_size):
            return False
        if basis:
            self._is_open = False
            if await self._known.copy_from(basis) != old_size:
                return False
            self._end, self._wrote = old_size, True
            await self._open(create=False)
        return True

    async def _write(self, first: Change) -> None:
        """Send `first` and, as far as they fit one message, the changes that continue it."""
        began = trio.current_time()
        if first.appends:
            await self._open(create=True)
            if first.begun is not None:
                return await self._resume_append(first)
        elif not self._is_open:
            await self._open(create=False)
        if not (group := self._group(first)):
            return None
        records = [r for c in group for r in appends.after(self._queue.records(c), c.landed)]
        data = b"".join(records)
        if first.offset is None:
            offset = await self._append(group, records)
        else:
            await self._queue.begin([(change, 0, 0) for change in group])
            await self._overwrite(offset := first.offset, data)
        self._last, self._cut = group[-1].serial, offset + len(data)
        self._latest = Sample(self._cut - len(data[-SAMPLE:]), data[-SAMPLE:]) if data else None
        self._accept(*group)
        self._schedule_checkpoint(trio.current_time() - began)
        return None

    def _group(self, first: Change) -> list[Change]:
        if not first.pending:
            return []
        group, room = [first], self._store.chunk_size - first.length
        for change in self._upcoming():
            end = None if first.offset is None else (group[-1].offset or 0) + group[-1].length
            fits = change.node is self._node and change.length <= room and change.begun is None
            if not (fits and change.kind is Kind.WRITE and change.offset == end):
                break
            if sum(map(len, self._queue.records(change))) != change.length:
                break
            group.append(change)
            room -= change.length
        return group

    async def _append(self, group: list[Change], records: list[bytes]) -> int:
        """Returns where they went. The file's end may move while the marks are being synced."""
        start = None
        while start != self._end:
            start = self._end
            sizes = (change.length - change.landed for change in group)
            bases = itertools.accumulate(sizes, initial=start)
            await self._queue.begin(
                [(c, at, c.landed) for c, at in zip(group, bases, strict=False)]
            )
            if self._queue.durable:
                await self._open(create=True)
        data, done = b"".join(records), 0
        while done < len(data):
            # Whole records, so that the terminal's next line does not land within one.
            limit = min(self._store.chunk_size, self._store.write_size)
            count = appends.whole(records, done, limit)
            await self._send(start + done, data[done : done + count])
            done += count
        return start

    async def _resume_append(self, change: Change) -> None:
        assert change.begun is not None
        records = appends.after(self._queue.records(change), change.landed)
        data, start = b"".join(records), change.begun
        wanted = max(0, min(len(data), self._end - start))
        found = await read_fully(self._store, self._place.path, start, wanted)
        landed = appends.count_landed(records, found)
        if landed:  # bytes that are there may not be committed yet
            await self._send(start + landed - 1, data[landed - 1 : landed])
        if landed < len(data):
            # Nothing that was sent after this can have arrived.
            later = [c for c in begun_changes(self._node) if c.serial > change.serial]
            marks = [
                (each, None, each.landed) for each in later if each.appends and not each.obsolete
            ]
            await self._queue.begin([(change, self._end, change.landed + landed), *marks])
            await self._append([change], appends.after(records, landed))
        self._accept(change)

    async def _overwrite(self, offset: int, data: bytes) -> None:
        if data:
            await self._fill(offset)
            for part in await self._known.needed(offset, data, self._end):
                await self._send(offset + part.start, data[part.start : part.stop])
            if max(self._node.size, self._end) >= SMALLEST_FILE:
                await self._known.note(offset, data)
            else:
                self._known.forget()

    async def _fill(self, size: int) -> None:
        """The store has no holes, so they are written out."""
        while self._end < size:
            await self._send(self._end, _ZEROS[: size - self._end])

    async def _send(self, offset: int, data: bytes) -> None:
        await write_fully(self._store, self._place.path, offset, data)
        self._end, self._wrote, self._sent = max(self._end, offset + len(data)), True, True
        self._queue.fit(self._store.chunk_size)

    def _schedule_checkpoint(self, next_write: float) -> None:
        writes = [change for change in self._done if change.kind is Kind.WRITE]
        due = writes[0].taken_at + min(CHECKPOINT_AFTER, CHECKPOINT_BY - next_write)
        if self._queue.durable:
            due = math.inf  # the journal has it safe
        if next(self._upcoming(), None):
            due = max(due, self._began + SHORTEST_INTERVAL)
        if sum(change.length for change in writes) >= CHECKPOINT_BYTES:
            due = -math.inf
        self._commit_at = min(self._commit_at, due)

    # After

    async def _finish(self, token: int | None) -> None:
        node, mirror, place, done = self._node, self._mirror, self._place, self._done
        changes = [change for change in done if change.kind is not Kind.OPEN]
        entry = self._entry or Entry(place.path[-1], is_dir=False, size=0, stamp=None)
        entry = replace(entry, size=self._end, stamp=None if self._wrote else entry.stamp)
        entry = replace(entry, read_only=entry.read_only and not self._is_open)
        if changes and (self._is_open or self._wrote):
            if self._created:
                mirror.made(place, replace(entry, size=0), changes[0].time_ns)
            span = Span(self._began, trio.current_time(), wrote=self._sent)
            mirror.wrote(place, entry, span, token)
            self._keep_metadata(changes)
            self._keep_samples(changes)
        is_last = not any(c.kind is Kind.WRITE for c in itertools.islice(self._upcoming(), 1))
        result = (
            node.entry if not changes else entry if self._is_open or self._wrote else self._entry
        )
        if changes and result:
            with suppress(*AWAY), unless_refused():
                if is_last:
                    await flags.protect(mirror, place)
                if self._queue.durable or (is_last and (token or mirror.clock.wants_reading)):
                    found = await mirror.find(place, fresh=True)
                    # A file that has grown again since is not the one that the program was shown.
                    result = found if found and found.size == result.size else result
        self._contents.note_checked(node, self._store)
        if changes:
            self._keep_metadata(changes)  # more may have joined them meanwhile
        if done := [change for change in done if change.pending]:
            size = node.size
            self._queue.finish(done, result)
            node.open.edits += node.size != size

    def _keep_metadata(self, changes: list[Change]) -> None:
        kept, time_ns = Metadata(), changes[-1].time_ns
        for change in changes:
            kept = kept | Metadata(mtime_ns=change.time_ns) | change.metadata
        self._mirror.keep(self._place.key, kept, time_ns, SOON if self._created else LATER)

    def _keep_samples(self, changes: list[Change]) -> None:
        """What we wrote last costs nothing to know the file by."""
        record, latest = self._mirror.record(self._place.key), self._latest
        overwrote = any(change.overwrites for change in changes)
        if overwrote:
            self._node.open.samples = {latest.offset: latest.data} if latest else {}
        if record and (overwrote or not record.sample):
            sample = latest and Sample(latest.offset, latest.data[:SAMPLE_SIZE])
            self._mirror.sample(self._place.key, sample)
