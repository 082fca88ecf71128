"""One medium's records by key: finding them, saving them, and letting old ones go."""

from collections.abc import Container, Iterator

import trio

from canfs.store import Entry, Path
from canfs.vfs.metadata import NOTHING
from canfs.vfs.mirror.catalog import SOON, Catalog, Label, Row
from canfs.vfs.mirror.records import Folder, Record
from canfs.vfs.names import Names, Place

ROOT = Place((), ())

_HUGE_FOLDER = 2000
"""Of a larger one, only what we changed or cached is remembered for long."""
_FORGET_AFTER = 60.0
EXACTLY = "\0"
"""Starts the key of a name that only its exact spelling reaches."""


class Unknown(LookupError):
    """Nothing is remembered of a name."""


class Index:
    def __init__(self, label: Label, catalog: Catalog) -> None:
        self.label = label
        self.names = Names(case_sensitive=label.case_sensitive)
        self.namings = 0
        """Grows whenever a path may have got another key."""
        self.unsettled: dict[Path, None] = {}
        """The records that wait to hear which stamp a change of ours left."""
        self._catalog = catalog
        self._root = Record(Entry("", is_dir=True))
        self._folders: dict[Path, Folder] = {}
        self._pruned_at = trio.current_time()

    def restore(self, rows: list[Row], names: Names) -> None:
        """Start from these rows, with names compared in this way."""
        self.names, self._folders, self.unsettled = names, {}, {}
        self.namings += 1
        keys: dict[Path, Path] = {(): ()}
        for path, record, listed in sorted(rows, key=lambda row: (len(row[0]), row[0])):
            if path:
                parent = keys.get(path[:-1]) or self.locate(path[:-1]).key
                name = self._listed_key(parent, path[-1], self.folder(parent).records)
                keys[path] = (*parent, name)
                self._put(Place(path, keys[path]), record)
            else:
                self._root = record
            if listed:
                self.folder(keys[path]).listed = True
            if record.span:
                self.unsettled[keys[path]] = None

    def rows(self, key: Path = ()) -> list[Row]:
        return [self._row(each, record) for each, record, _ in self.walk(key)]

    def walk(self, key: Path = ()) -> Iterator[tuple[Path, Record, Entry]]:
        """All that is at or below `key`, each folder before what it holds."""
        if (record := self.record(key)) and record.entry:
            yield key, record, record.entry
            for name in self._folders[key].records if key in self._folders else ():
                yield from self.walk((*key, name))

    # Names

    def locate(self, path: Path, folder: Place = ROOT) -> Place:
        """Where a program's path leads. A listed name that only its exact spelling reaches wins."""
        for name in path:
            stored, key, refusal = self.names.spell(name)
            if twin := self._twin(folder.key, name, key):
                stored, key, refusal = twin, EXACTLY + twin, None
            folder = Place((*folder.path, stored), (*folder.key, key), name, refusal)
        return folder

    def by_key(self, folder: Path, entries: list[Entry]) -> dict[str, Entry]:
        """A listing under the keys that `locate` gives, once it has been heard."""
        keyed: dict[str, Entry] = {}

        def is_newcomer(name: str) -> bool:
            """The twin that was known first keeps its key, which a change under way may hold."""
            return self._name_at((*folder, self.names.listed_key(name))) != name

        for entry in sorted(entries, key=lambda entry: (is_newcomer(entry.name), entry.name)):
            keyed[self._listed_key(folder, entry.name, keyed)] = entry
        return keyed

    def _twin(self, folder: Path, name: str, key: str) -> str | None:
        """The name with an exact key that this one means. Unlisted, it means the first twin."""
        if self._name_at((*folder, EXACTLY + name)):
            return name
        first = self._folders[folder].first_twins.get(key) if folder in self._folders else None
        if first and self._name_at((*folder, key)) != name:
            return self._name_at((*folder, EXACTLY + first))
        return None

    def _name_at(self, key: Path) -> str | None:
        return entry.name if (entry := self.entry(key)) else None

    def _listed_key(self, folder: Path, name: str, taken: Container[str]) -> str:
        key = self.names.listed_key(name)
        is_twin = key in taken or self._name_at((*folder, EXACTLY + name))
        return EXACTLY + name if is_twin or self.names.spell(name)[1] != key else key

    # Records

    def record(self, key: Path) -> Record | None:
        if not key:
            return self._root
        folder = self._folders.get(key[:-1])
        return folder.records.get(key[-1]) if folder else None

    def entry(self, key: Path) -> Entry | None:
        """As last heard. None whether it is absent or unknown, which `recall` tells apart."""
        return record.entry if (record := self.record(key)) else None

    def folder(self, key: Path) -> Folder:
        if trio.current_time() - self._pruned_at > _FORGET_AFTER:
            self._prune()
        if (folder := self._folders.get(key)) is None:
            folder = self._folders[key] = Folder()
        folder.used_at = trio.current_time()
        return folder

    def place(self, key: Path) -> Place:
        names = (self._name_at(key[:depth]) or name for depth, name in enumerate(key, 1))
        return Place(tuple(names), key)

    def recall(self, key: Path) -> Entry | None:
        """What was there when we last knew. Raises `Unknown`."""
        for depth in range(len(key), -1, -1):
            record, folder = self.record(key[:depth]), self._folders.get(key[: depth - 1])
            if record is None:
                if folder and folder.listed:
                    return None
            elif record.entry is None and record.in_doubt:
                break
            elif depth == len(key):
                return record.entry
            elif record.entry is None or not record.entry.is_dir:
                return None
            else:
                break
        raise Unknown

    def _is_folder(self, place: Place) -> bool:
        return bool((entry := self.entry(place.key)) and entry.is_dir)

    def _put(self, place: Place, record: Record) -> Record:
        if record.entry:
            self._require_folder(place.parent)
        folder = self.folder(place.key[:-1])
        folder.records[place.key[-1]] = record
        folder.likely_size = max(folder.likely_size, len(folder.records) // 2)
        return record

    def _require_folder(self, place: Place) -> None:
        if not self._is_folder(place):
            self._put(place, Record(Entry(place.path[-1], is_dir=True), unstamped=True))

    def _below(self, key: Path) -> list[Path]:
        """The keys of the folders at and below `key`."""
        if (folder := self._folders.get(key)) is None:
            return []
        inner = ((*key, name) for name, r in folder.records.items() if r.entry and r.entry.is_dir)
        return [key, *(each for child in inner for each in self._below(child))]

    def _take(self, key: Path) -> list[Record]:
        """Forget a name and all below it. Returns their records, its own first."""
        rows = self._save_below(key, gone=True)
        for each in self._below(key):
            del self._folders[each]
        if folder := self._folders.get(key[:-1]):
            folder.records.pop(key[-1], None)
        self.unsettled.pop(key, None)
        return [record for _, record, _ in rows]

    def _row(self, key: Path, record: Record) -> Row:
        folder = self._folders.get(key)
        listed = bool(folder and folder.listed and folder.likely_size <= _HUGE_FOLDER)
        return self.place(key).path, record, listed

    def _save(self, key: Path, within: float = SOON) -> None:
        record = self.record(key)
        if record and record.entry and (not key or self._is_lasting(self.folder(key[:-1]), record)):
            row = self._row(key, record)
            self._catalog.unsaved(self.label, within).rows[row[0]] = row

    def _save_below(self, key: Path, *, gone: bool = False) -> list[Row]:
        rows = self.rows(key)
        for row in rows:
            self._catalog.unsaved(self.label).rows[row[0]] = None if gone else row
        return rows

    def _is_lasting(self, folder: Folder, record: Record) -> bool:
        if record.entry is None:
            return record.in_doubt
        worthwhile = record.is_ours or record.kept is not NOTHING or record.cached or record.sample
        return bool(worthwhile or record.entry.is_dir or folder.likely_size <= _HUGE_FOLDER)

    def _prune(self) -> None:
        self._pruned_at = now = trio.current_time()
        for key, folder in list(self._folders.items()):
            for name, record in list(folder.records.items()):
                if record.at < now - _FORGET_AFTER and not self._is_lasting(folder, record):
                    del folder.records[name]
                    folder.listed &= record.entry is None
            if not (folder.records or folder.listed) and folder.used_at < now - _FORGET_AFTER:
                del self._folders[key]
