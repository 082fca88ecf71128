"""How each answer of the store, and each change of ours, alters what is remembered. No I/O."""

import itertools
import math
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import trio

from canfs.store import STAMP_RESOLUTION, Entry, Path
from canfs.tasks import Signal
from canfs.vfs.metadata import NOTHING, Metadata, Stat
from canfs.vfs.mirror.catalog import LATER, SOON, Catalog, Label
from canfs.vfs.mirror.clock import PROMPT, Clock, Span, same_version
from canfs.vfs.mirror.index import EXACTLY, Index
from canfs.vfs.mirror.records import Burst, Cached, Folder, Record, Sample, folded_name
from canfs.vfs.names import Place

_PEERS = 8
_HOUR_NS = 3600 * 10**9


class Holdings(Index):
    """Kept times, modes and content hold while their file's version does.

    Asking for the stamp after each change of ours would cost a tenth of a small file's frames. So a
    record is "unsettled" until the next listing or lookup, when the clock says whether the stamp
    found can be the one that we left.
    """

    def __init__(self, label: Label, catalog: Catalog) -> None:
        super().__init__(label, catalog)
        self.clock = Clock(*label.clock)
        self.changed = Signal()
        self.changed_at = -math.inf
        self.seen_since_ns = time.time_ns()
        self.order = itertools.count()
        self._changing: Counter[Path] = Counter()

    # Answers

    def describe(self, key: Path, entry: Entry, *, real_times: bool) -> Stat:
        record = self.record(key) or Record(entry)
        kept, mode, mtime_ns = record.kept, record.kept.mode, record.kept.mtime_ns
        if mtime_ns is None:
            mtime_ns = self.seen_since_ns if entry.stamp is None else entry.stamp * 10**9
            if self.clock.is_dead(entry.stamp) and not (entry.is_dir or real_times):
                # A file that may have changed unseen must not look unchanged to rsync.
                mtime_ns = max(self.seen_since_ns, time.time_ns() // _HOUR_NS * _HOUR_NS)
        if mode is not None and entry.read_only and mode & 0o200:
            mode &= ~0o222
        spelling_is_taken = self._name_at((*key[:-1], f"{EXACTLY}{record.spelling or ''}"))
        return Stat(
            name=entry.name if spelling_is_taken else record.spelling or entry.name,
            is_dir=entry.is_dir,
            size=entry.size,
            mtime_ns=mtime_ns,
            read_only=entry.read_only,
            hidden=entry.hidden,
            mode=mode,
            uid=kept.uid,
            gid=kept.gid,
            stamp=entry.stamp,
            ctime_ns=record.ctime_ns,
        )

    def version(self, key: Path) -> Entry | None:
        """As `recall`, but with no stamp unless the store itself has given it."""
        entry, record = self.recall(key), self.record(key)
        return replace(entry, stamp=None) if entry and record and not record.is_settled else entry

    def shows_changes(self, key: Path) -> bool:
        """Whether an edit to that file would show in its stamp."""
        record = self.record(key)
        if not (record and record.entry) or record.in_doubt:
            return False
        stamps = (entry.stamp for at, _, entry in self.walk() if at != key and not entry.is_dir)
        others = itertools.islice(stamps, _PEERS)
        return self.clock.shows_changes(record.entry.stamp, () if self.clock.runs else [*others])

    def content(self, key: Path) -> int | None:
        """The token of cached bytes that the file is known to have, as of the last look at it."""
        record = self.record(key)
        if not (record and record.cached and record.cached.current):
            return None
        just_written = record.span and trio.current_time() - record.span.ended < PROMPT
        vouched = just_written or (not record.span and self.shows_changes(key))
        return record.cached.token if vouched else None

    def is_changing(self, key: Path) -> bool:
        changing = self._changing
        return bool(changing) and any(key[:depth] in changing for depth in range(1, len(key) + 1))

    # What the store says

    def hear(self, place: Place, entry: Entry | None, asked: int) -> Entry | None:
        """Take in an answer, unless we know better by now. Returns what holds."""
        if entry and not "".join(place.key).isascii():
            self._unfold(place)
        record, now = self.record(place.key), trio.current_time()
        if self.is_changing(place.key) or (record and record.order > asked):
            return record.entry if record else entry
        old = record.entry if record else None
        self.unsettled.pop(place.key, None)
        if not (record and old and entry and old.is_dir == entry.is_dir):
            self._take(place.key)
            self._put(place, Record(entry, now, now, asked))
            self._save(place.key, LATER)
            return entry
        if not record.is_settled or old != entry:
            self._compare(record, old, entry)
            if old.name != entry.name:
                self._save_below(place.key, gone=True)
            record.entry, record.span = entry, None
            record.unstamped = record.in_doubt = False
            if old.name != entry.name:
                self._save_below(place.key)
            self._save(place.key, LATER)
        record.since = now if record.since == -math.inf else record.since
        record.at, record.order, record.visited = now, asked, False
        return entry

    def hear_all(self, folder: Place, entries: list[Entry], asked: int, *, whole: bool) -> None:
        record = self.record(folder.key)
        has_moved = record and record.order > asked and not self._is_folder(folder)
        if has_moved or self.is_changing(folder.key):
            return
        known = self.folder(folder.key)
        known.likely_size = len(entries) if whole else max(known.likely_size, 2 * len(entries))
        children, first_twins = self.by_key(folder.key, entries), dict[str, str]()
        for name, entry in children.items():
            if name.startswith(EXACTLY):
                self.namings += not self._name_at((*folder.key, name))
                shared = self.names.listed_key(entry.name)
                first = children[shared].name if shared in children else entry.name
                first_twins[shared] = min(entry.name, first_twins.get(shared, first))
            self.hear(Place((*folder.path, entry.name), (*folder.key, name)), entry, asked)
        if whole:
            for name in known.records.keys() - children.keys():
                self.hear(Place((*folder.path, name), (*folder.key, name)), None, asked)
            self._require_folder(folder)
            known.first_twins = first_twins
            known.likely_size, was_listed = len(entries), known.listed
            known.mark_listed()
            if not was_listed:
                self._save(folder.key)

    def recollect(self, place: Place, entry: Entry | None) -> None:
        """Take in what a change of ours left, if a crash kept that from being saved."""
        old = self.entry(place.key)
        if not (old and entry and (same_version(old, entry) or (old.is_dir and entry.is_dir))):
            self._take(place.key)
            self._put(place, Record(entry, order=next(self.order), ctime_ns=time.time_ns()))
            self._save(place.key)
        elif not self.shows_changes(place.key):
            self.sample(place.key, None)  # it may be of the content before

    def supplement(self, place: Place, record: Record) -> None:
        if not self.record(place.key):
            self._put(place, record)
            self._save(place.key)

    def expire(self, key: Path) -> None:
        """Have the store asked again about `key` and all below it."""
        for each in (key[:-1], *self._below(key)):
            if folder := self._folders.get(each):
                folder.listed_at, folder.lookups = -math.inf, Burst()
                stale = folder.records.values() if len(each) >= len(key) else [self.record(key)]
                for record in filter(None, stale):
                    record.at = -math.inf

    def forget_content(self) -> None:
        for key, record, _ in self.walk():
            if record.cached and record.cached.current:
                self.cache(key, record.cached._replace(current=False))

    def cache(self, key: Path, cached: Cached | None) -> None:
        if record := self.record(key):
            record.cached = cached
            self._save(key, LATER)

    def sample(self, key: Path, sample: Sample | None) -> None:
        if record := self.record(key):
            record.sample = sample
            self._save(key, LATER)

    def save_label(self, within: float = SOON) -> None:
        self.label.clock = self.clock.facts()
        self._catalog.unsaved(self.label, within)

    def _compare(self, record: Record, old: Entry, new: Entry) -> None:
        """Drop what does not hold for the new version."""
        span, prompt = record.span, True
        if record.in_doubt or old.size != new.size:
            holds = False
        elif span and (span.wrote or old.stamp != new.stamp):
            holds = self.clock.explains(new.stamp, span)
            prompt = trio.current_time() - span.ended < PROMPT
        elif record.unstamped:
            holds = True
            prompt = abs((new.stamp or math.inf) - (old.stamp or 0)) <= STAMP_RESOLUTION
        else:
            holds = old.stamp == new.stamp
        if record.is_settled:
            self.clock.observe(old, new, record.since, record.at)
        self.label.clock = self.clock.facts()
        if not same_version(old, new):
            record.since = trio.current_time()
        if record.cached and not (holds and prompt):
            rewritten = record.cached.rewritten or (not holds and new.size <= old.size)
            record.cached = record.cached._replace(current=False, rewritten=rewritten)
        if not holds:
            ours = new.is_dir or record.in_doubt
            record.kept = replace(record.kept, mtime_ns=None) if ours else NOTHING
            record.ctime_ns = record.sample = None

    # Our own changes

    @contextmanager
    def changing(self, *places: Place) -> Iterator[None]:
        """Around a change on the store: half-way states go unheard, however late they arrive."""
        self._changing.update(place.key for place in places)
        try:
            yield
        except BaseException:
            for place in places:
                self.expire(place.key)
            raise
        finally:
            self._changing -= Counter(place.key for place in places)
            for record in filter(None, (self.record(place.key) for place in places)):
                record.order = next(self.order)

    def doubt(self, place: Place, *, only_grew: bool = False) -> None:
        """Writing failed half-way, so the file is not what was kept for it would suggest."""
        record = self.record(place.key) or self._put(place, Record(None))
        record.in_doubt, record.span, record.cached = True, None, None
        record.sample = record.sample if only_grew else None
        record.order = next(self.order)
        self.unsettled.pop(place.key, None)
        self.expire(place.key)
        self._save(place.key)

    def made(self, place: Place, entry: Entry, time_ns: int) -> None:
        self._take(place.key)
        record = self._put(place, Record(entry, spelling=place.name))
        if entry.is_dir:
            self.folder(place.key).mark_listed()
        self._altered(place.key, record, _just_now())
        self.keep(place.key, Metadata(mtime_ns=time_ns), time_ns)
        self._touch(place.key[:-1], time_ns)

    def wrote(self, place: Place, entry: Entry, span: Span, token: int | None) -> None:
        record = self.record(place.key) or self._put(place, Record(None))
        self.label.free -= entry.size - (record.entry.size if record.entry else 0)
        record.entry = replace(entry, name=record.entry.name if record.entry else entry.name)
        record.cached = Cached(token, entry.size, True) if token else None
        self._require_folder(place.parent)
        self._altered(place.key, record, span)

    def restamped(self, key: Path, stamp: int) -> None:
        """We have set the stamp, as nearly as the store can."""
        if (record := self.record(key)) and record.entry:
            record.entry, record.span = replace(record.entry, stamp=stamp), None
            record.unstamped, record.order = True, next(self.order)
            self._await_stamp(key)

    def flagged(self, key: Path, read_only: bool) -> None:
        if (record := self.record(key)) and record.entry:
            record.entry = replace(record.entry, read_only=read_only)
            record.order = next(self.order)

    def keep(self, key: Path, change: Metadata, time_ns: int, within: float = SOON) -> None:
        if record := self.record(key):
            record.kept, record.ctime_ns = record.kept | change, time_ns
            self._save(key, within)

    def removed(self, place: Place, time_ns: int) -> None:
        self._free(place)
        self._vacate(place)
        self.folder(place.key[:-1]).removals.add(place.key[-1])
        self._touch(place.key[:-1], time_ns)

    def moved(self, source: Place, target: Place, entry: Entry, time_ns: int) -> None:
        folders = self._folders_if_moved(source.key, target.key)
        record = next(iter(self._take(source.key)), Record(None))
        self._vacate(source)
        self._free(target)
        record.entry = replace(record.entry or entry, name=target.path[-1])
        record.spelling, record.ctime_ns, record.order = target.name, time_ns, next(self.order)
        self._graft(target, record, folders)
        for parent in {source.key[:-1], target.key[:-1]}:
            self._touch(parent, time_ns)

    def _free(self, place: Place) -> None:
        self.label.free += entry.size if (entry := self.entry(place.key)) else 0
        self._take(place.key)

    def _vacate(self, place: Place) -> None:
        now, order = trio.current_time(), next(self.order)
        self._put(place, Record(None, now, order=order, vacated=place.path[-1]))

    def _touch(self, key: Path, time_ns: int) -> None:
        """A folder's time follows the changes in it, and so may its stamp."""
        if (record := self.record(key)) and record.entry:
            self.keep(key, Metadata(mtime_ns=time_ns), time_ns, LATER)
            if key:
                record.span, record.order = _just_now(), next(self.order)
                self._await_stamp(key)

    def _altered(self, key: Path, record: Record, span: Span) -> None:
        record.at = record.since = trio.current_time()
        record.span, record.order = span, next(self.order)
        record.unstamped = record.in_doubt = False
        self._await_stamp(key)
        self._save(key, LATER)

    def _await_stamp(self, key: Path) -> None:
        self.unsettled[key] = None
        self.changed_at = trio.current_time()
        self.changed.notify()

    def _unfold(self, place: Place) -> None:
        """The store has this name, so what was kept under its folded form is for it."""
        if not place.key:
            return
        self._unfold(place.parent)
        old = (*place.key[:-1], self.names.listed_key(folded_name(place.path[-1])))
        if (record := self.record(old)) and record.entry and record.folded:
            record.folded = False
            if not self._name_at(place.key):
                folders = self._folders_if_moved(old, place.key)
                self._take(old)
                record.entry = replace(record.entry, name=place.path[-1])
                self._graft(place, record, folders)

    def _folders_if_moved(self, source: Path, target: Path) -> dict[Path, Folder]:
        return {target + key[len(source) :]: self._folders[key] for key in self._below(source)}

    def _graft(self, place: Place, record: Record, folders: dict[Path, Folder]) -> None:
        self._put(place, record)
        self._folders |= folders
        for key, each, _ in self.walk(place.key):
            if each.span or each.unstamped:
                self._await_stamp(key)
        self._save_below(place.key)


def _just_now() -> Span:
    return Span(trio.current_time(), trio.current_time())
