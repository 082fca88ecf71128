"""Telling the mirror and the queue what a committed batch has left on the store."""

from contextlib import suppress
from dataclasses import replace

import trio

from canfs.store import Entry
from canfs.vfs.calls import AWAY
from canfs.vfs.contents import SAMPLE
from canfs.vfs.deliver import flags
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.metadata import Metadata
from canfs.vfs.mirror.catalog import LATER, SOON
from canfs.vfs.mirror.clock import Span
from canfs.vfs.mirror.evidence import SAMPLE_SIZE
from canfs.vfs.mirror.records import Sample
from canfs.vfs.pending.changes import Change, Kind


class Outcome:
    def __init__(self, file: Writer) -> None:
        self.began = trio.current_time()
        self.done: list[Change] = []
        self.created = False
        self.last_written: Sample | None = None
        self.token: int | None = None
        """Of the file's bytes in the content cache."""
        self._file = file

    async def record(self, *, more_follows: bool) -> None:
        file, node = self._file, self._file.node
        changes = [change for change in self.done if change.kind is not Kind.OPEN]
        result = file.entry if changes else node.entry
        if changes and (file.is_open or file.has_changed):
            result = self._tell_mirror(changes)
        elif any(change.overwrites for change in changes):  # given up half-way, before a crash
            self._keep_samples(overwrote=True)
        if changes and result:
            result = await self._with_stamp(result, more_follows)
        file.contents.note_checked(node, file.store)
        if changes:
            self._keep_metadata(changes)  # more may have joined them meanwhile
        if done := [change for change in self.done if change.pending]:
            size = node.size
            file.queue.finish(done, result and self._without_later_appends(result))
            node.open.edits += node.size != size

    def _without_later_appends(self, entry: Entry) -> Entry:
        """What has arrived of a pending append must not show twice."""
        done = set(self.done)
        later = (c for c in self._file.node.changes if c.appends and c not in done)
        if (first := next(later, None)) and first.begun is not None:
            return replace(entry, size=min(entry.size, max(0, first.begun - first.landed)))
        return entry

    def _tell_mirror(self, changes: list[Change]) -> Entry:
        file = self._file
        entry = file.entry or Entry(file.place.path[-1], is_dir=False)
        entry = replace(entry, size=file.end, stamp=None if file.has_changed else entry.stamp)
        entry = replace(entry, read_only=entry.read_only and not file.is_open)
        if self.created:
            file.mirror.made(file.place, replace(entry, size=0), changes[0].time_ns)
        span = Span(self.began, trio.current_time(), wrote=file.has_sent)
        file.mirror.wrote(file.place, entry, span, self.token)
        self._keep_metadata(changes)
        self._keep_samples(overwrote=any(change.overwrites for change in changes))
        return entry

    async def _with_stamp(self, entry: Entry, more_follows: bool) -> Entry:
        """Fetch it now if a later change, or the cache, is going to rest on it."""
        file, mirror = self._file, self._file.mirror
        with suppress(*AWAY):
            if not more_follows:
                await flags.protect(mirror, file.place)
            is_useful = not more_follows and (self.token or mirror.clock.wants_reading)
            if file.queue.durable or is_useful:
                return await mirror.with_stamp(file.place, entry)
        return entry

    def _keep_metadata(self, changes: list[Change]) -> None:
        kept, within = Metadata(), SOON if self.created else LATER
        for change in changes:
            kept = kept | Metadata(mtime_ns=change.time_ns) | change.metadata
        self._file.mirror.keep(self._file.place.key, kept, changes[-1].time_ns, within)

    def _keep_samples(self, *, overwrote: bool) -> None:
        """What we wrote last costs nothing to know the file by."""
        file, key, last = self._file, self._file.place.key, self.last_written
        record = file.mirror.record(key)
        if overwrote:
            file.node.open.samples = dict([last.tail(SAMPLE)] if last else [])
        if record and (overwrote or not record.sample):
            # A spool keeps a small file whole, until stamps are known to show an edit.
            is_whole = (
                last and not last.offset and file.queue.durable and not file.mirror.clock.runs
            )
            file.mirror.sample(key, last if is_whole else last and last.tail(SAMPLE_SIZE))
