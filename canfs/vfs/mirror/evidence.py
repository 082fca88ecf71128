"""Whether the medium in a drive is one that we know.

The protocols give no serial number, and sticks are often named alike. So a survey compares the
medium's size, and a few files and folders that we have seen, with what each known namesake held.
The terminal changes files too, which is why one altered file proves nothing. How much evidence it
takes depends on whether the medium was seen to leave.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

from canfs.store import Entry, Path, Space, Store
from canfs.vfs.calls import insist, read_fully, stat_if_there, unless_refused
from canfs.vfs.mirror.clock import common_shift, hours_apart
from canfs.vfs.mirror.index import ROOT
from canfs.vfs.mirror.lookups import Mirror
from canfs.vfs.mirror.records import Record, Sample
from canfs.vfs.names import Place, is_within

SAMPLE_SIZE = 48

_LANDMARKS = 3
_LISTED = 24
_FOLDERS = 4
_VANISHED = 2
"""With this many known names gone and none left, it is hardly the terminal that deleted them."""


class Unfinished(NamedTuple):
    """By key, what our own changes have to do with a medium."""

    busy: Collection[Path] = ()
    """Temporary, or half-way through a change that may have left anything."""
    moving: Collection[Path] = ()
    """Folders that wait for a rename."""
    threatened: Collection[Path] = ()
    """Files whose sample has yet to show that they are the ones to be destroyed."""


class _Sign(Enum):
    INTACT = auto()
    """As it was, or shown to have only grown."""
    ALIKE = auto()
    """Of the same size and stamp, which counts as intact unless some file is `DISGUISED`."""
    LONGER = auto()
    ALTERED = auto()
    DISGUISED = auto()
    """Altered, though its size and stamp are the same."""
    OLDER = auto()
    """Different in a way that no edit explains, so it is both missing and a stranger."""
    MISSING = auto()
    STRANGER = auto()


class _Tally:
    def __init__(self, signs: Iterable[_Sign]) -> None:
        count = Counter(signs)
        self.intact = count[_Sign.INTACT] + (0 if count[_Sign.DISGUISED] else count[_Sign.ALIKE])
        self.longer = count[_Sign.LONGER]
        self.altered = count[_Sign.ALTERED] + count[_Sign.DISGUISED]
        self.missing = count[_Sign.MISSING] + count[_Sign.OLDER]
        self.strangers = count[_Sign.STRANGER] + count[_Sign.OLDER]

    @property
    def changed(self) -> int:
        return self.longer + self.altered + self.missing

    def is_convincing(self, *, left: bool) -> bool:
        """A medium that was seen to leave must show that it is back."""
        if left and self.intact:
            return self.intact > self.changed or not (self.strangers or self.missing)
        if left:
            return not (self.changed or self.strangers)
        if self.intact:
            return self.intact >= self.missing or not self.strangers
        if self.strangers:
            return not (self.missing or self.altered)
        return bool(self.longer or self.altered) or self.missing < _VANISHED

    def is_beyond_doubt(self, *, left: bool) -> bool:
        may_be_edited = self.intact and not left
        return not (self.missing or self.strangers or (self.changed and not may_be_edited))

    def vouches(self, *, left: bool) -> bool:
        """For a folder, by what is in it."""
        return self.intact >= max(1, self.missing) and not (left and self.changed)


class Survey:
    """One look at a medium. Each listing crosses the link once, however many mirrors need it."""

    def __init__(self, store: Store, mirrors: Collection[Mirror]) -> None:
        self._asked = {mirror: next(mirror.order) for mirror in mirrors}
        self._store = store
        self._space = Space(0, 0)
        self._listings: dict[Path, tuple[Place, list[Entry]]] = {}
        self._entries: dict[Path, tuple[Place, Entry | None]] = {}
        self._samples: dict[tuple[Path, Sample], bool | None] = {}
        self._budget = 0
        self._shifts: dict[Mirror, int] = {}

    async def weigh(self, mirror: Mirror, ours: Unfinished) -> int:
        """0 if this is not the mirror's medium. Otherwise, more for more evidence."""
        label = mirror.label
        if label.total and self._space.total and label.total != self._space.total:
            return 0
        signs = await self._signs(mirror, ours)
        whole = _Tally(signs.values())
        # Sticks often share a few files, and nothing else keeps a rename off another's folder.
        for folder in () if whole.is_beyond_doubt(left=label.left) else ours.moving:
            inside = _Tally(sign for key, sign in signs.items() if is_within(key, folder))
            if _is_still(mirror, folder, ours.busy) and not inside.vouches(left=label.left):
                return 0
        return whole.is_convincing(left=label.left) * (1 + whole.intact)

    async def start(self) -> None:
        with unless_refused():
            self._space = await self._store.space()
        await self._list(ROOT)

    def teach(self, mirror: Mirror, ours: Unfinished) -> None:
        """Tell the medium's mirror what was found."""
        asked = self._asked.get(mirror, 0)
        mirror.label.shift += self._shifts.get(mirror, 0)
        mirror.label.total, mirror.label.free = self._space.total, self._space.free
        for place, entries in self._listings.values():
            entries = [*map(mirror.normalised, entries)]
            mirror.hear_all(place, entries, asked, whole=len(entries) < _LISTED)
        for place, entry in self._entries.values():
            mirror.hear(place, entry and mirror.normalised(entry), asked)
        for (key, sample), agrees in self._samples.items():
            is_outdated = agrees is False and key not in ours.threatened
            if is_outdated and (record := mirror.record(key)) and record.sample == sample:
                mirror.sample(key, None)

    async def explore(self, mirror: Mirror, busy: Collection[Path]) -> None:
        """Learn enough folders, files and samples to know the medium by."""
        folders = [ROOT]
        for place in itertools.islice(folders, _FOLDERS):
            if not (mirror.folder(place.key).listed or mirror.folder(place.key).likely_size):
                await mirror.glance(place, _LISTED)
            records = mirror.folder(place.key).records
            inner = [name for name, r in records.items() if r.entry and r.entry.is_dir]
            folders += [mirror.place((*place.key, name)) for name in inner]
        for place in landmarks(mirror, Unfinished(busy)):
            record = mirror.record(place.key)
            if record and (entry := record.entry) and entry.size and not record.sample:
                offset = max(0, entry.size - SAMPLE_SIZE) // 2  # headers are too much alike
                data = await self._read(mirror, place, offset, SAMPLE_SIZE)
                mirror.check()
                if data and record.entry is entry:
                    mirror.sample(place.key, Sample(offset, data[: entry.size - offset]))

    async def _signs(self, mirror: Mirror, ours: Unfinished) -> dict[Path, _Sign]:
        for folder in ours.moving:
            await self._list(mirror.place(folder))
        for place in landmarks(mirror, ours):
            await self._look(place)
        found = {
            k: new for k, new in self._found(mirror).items() if _is_still(mirror, k, ours.busy)
        }
        seen = {
            key: (record, record.entry, new)
            for key, new in found.items()
            if (record := mirror.record(key)) and record.entry
        }
        unseen = (key for key, new in found.items() if new and key not in seen)
        signs = {key: _Sign.STRANGER for key in unseen if mirror.folder(key[:-1]).listed}
        self._budget = 2 * _LANDMARKS
        self._shifts[mirror] = shift = await self._shift(mirror, seen)
        for key, (record, old, new) in seen.items():
            if new and new.stamp:
                new = replace(new, stamp=new.stamp - shift)
            if sign := await self._compare(mirror, key, record, old, new):
                signs[key] = sign
        # A file of our own making came with no other stick, so then it is the clock that went back.
        if any(signs.get(key) is _Sign.INTACT and seen[key][0].is_ours for key in seen):
            signs |= {key: _Sign.ALTERED for key, sign in signs.items() if sign is _Sign.OLDER}
        return signs

    async def _list(self, folder: Place) -> list[Entry] | None:
        if folder.key not in self._listings and len(self._listings) < _FOLDERS:
            with unless_refused():
                self._listings[folder.key] = folder, await self._store.list(folder.path, _LISTED)
        return self._listings[folder.key][1] if folder.key in self._listings else None

    async def _look(self, place: Place) -> None:
        entries = await self._list(place.parent)
        whole = entries is not None and len(entries) < _LISTED
        listed = any(self._store.key(entry.name) == place.key[-1] for entry in entries or ())
        if not (whole or listed or place.key in self._entries):
            with unless_refused():
                self._entries[place.key] = place, await stat_if_there(self._store, place.path)

    def _found(self, mirror: Mirror) -> dict[Path, Entry | None]:
        """All that the survey has an answer for."""
        found = {key: entry for key, (_, entry) in self._entries.items()}
        for folder, (_, entries) in self._listings.items():
            names: dict[str, Entry | None] = {}
            if len(entries) < _LISTED:
                names = dict.fromkeys(mirror.folder(folder).records)
            names |= mirror.by_key(folder, entries)
            found |= {(*folder, name): entry for name, entry in names.items()}
        return {key: entry and mirror.normalised(entry) for key, entry in found.items()}

    async def _shift(
        self, mirror: Mirror, seen: dict[Path, tuple[Record, Entry, Entry | None]]
    ) -> int:
        pairs = {
            key: (old, new)
            for key, (record, old, new) in seen.items()
            if new and record.is_settled and not old.is_dir
        }
        if len(pairs) != 1:
            return common_shift(pairs.values())
        ((key, pair),) = pairs.items()  # a lone file has only its bytes to speak for it
        step, sample = hours_apart(*pair), seen[key][0].sample
        return step if step and sample and await self._has(mirror, key, sample) else 0

    async def _compare(
        self, mirror: Mirror, key: Path, record: Record, old: Entry, new: Entry | None
    ) -> _Sign | None:
        if new is None or new.is_dir != old.is_dir:
            return _Sign.MISSING
        if old.is_dir:
            return None
        stamped = record.is_settled and not mirror.clock.is_dead(old.stamp)
        # Whole hours may be summer time, where too few files were seen to tell.
        restamped = stamped and new.stamp != old.stamp and not hours_apart(old, new)
        is_older = record.is_settled and mirror.clock.has_gone_back(old, new)
        altered = _Sign.OLDER if is_older else _Sign.ALTERED
        if new.size < old.size or (new.size == old.size and restamped):
            return altered
        if record.sample and self._budget:
            self._budget -= 1
            agrees = await self._has(mirror, key, record.sample)
            if agrees is False:
                return _Sign.DISGUISED if stamped and new.size == old.size else altered
            if agrees:
                return _Sign.INTACT
        if new.size > old.size:
            return _Sign.OLDER if is_older else _Sign.LONGER
        return _Sign.ALIKE if new.size and stamped else None

    async def _has(self, mirror: Mirror, key: Path, sample: Sample) -> bool | None:
        if (key, sample) not in self._samples:
            data = await self._read(mirror, mirror.place(key), sample.offset, len(sample.data))
            self._samples[key, sample] = None if data is None else data == sample.data
        return self._samples[key, sample]

    async def _read(self, mirror: Mirror, place: Place, offset: int, size: int) -> bytes | None:
        """None if the file cannot be read just now.

        Delivery may take it up meanwhile. Closing it then would let the terminal append just where
        our next write goes.
        """
        with unless_refused():
            if not mirror.is_changing(place.key):
                data = await insist(read_fully, self._store, place.path, offset, size)
                if not mirror.is_changing(place.key):
                    await insist(self._store.commit, place.path)
                    return data
        return None


def landmarks(mirror: Mirror, ours: Unfinished) -> list[Place]:
    """Files to look for: in each moving folder, and anywhere. Those with a sample come first."""
    places = [mirror.suspect] if mirror.suspect else []
    for top in ((), *itertools.islice(ours.moving, _FOLDERS)):
        files = [
            (not record.sample, not entry.size, len(key), key)
            for key, record, entry in itertools.islice(mirror.walk(top), 2000)
            if not entry.is_dir
        ]
        still = (key for *_, key in sorted(files) if _is_still(mirror, key, ours.busy))
        places += map(mirror.place, itertools.islice(still, _LANDMARKS))
    return places


def _is_still(mirror: Mirror, key: Path, busy: Collection[Path]) -> bool:
    record = mirror.record(key)
    ours = any(is_within(key, each) for each in busy)
    is_vague = record and (record.folded or (record.in_doubt and not record.sample))
    return not (ours or is_vague or mirror.is_changing(key))
