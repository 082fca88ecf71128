"""What is kept locally about a volume because the server cannot hold it."""

import json
import pathlib
import sqlite3
from collections.abc import Iterator
from dataclasses import astuple, dataclass, field
from typing import Any

import trio

from canfs.store import Path
from canfs.vfs.clock import ServerClock, Span
from canfs.vfs.database import Damaged, Database, Format
from canfs.vfs.interface import Metadata
from canfs.vfs.names import is_within
from canfs.vfs.waiting import Changes

SAVE_DELAY = 2.0
UNKNOWN_SIZE = -1

FORMAT = Format(
    file_name="metadata.sqlite3",
    version=1,
    # Values are JSON, which holds any name and any time.
    schema="""
        CREATE TABLE IF NOT EXISTS records (
            volume TEXT, path TEXT, record TEXT, PRIMARY KEY (volume, path)
        ) WITHOUT ROWID;
        CREATE TABLE IF NOT EXISTS volumes (volume TEXT PRIMARY KEY, facts TEXT);
    """,
    cost="times and modes may be forgotten, so rsync may copy files again",
)


@dataclass(frozen=True, slots=True)
class Record:
    """Metadata of one file, and the size and stamp on the server for which it holds."""

    is_dir: bool
    size: int
    stamp: int | None
    metadata: Metadata = field(default_factory=Metadata)
    name: str | None = None
    """How it was spelled when it was made, if the volume could not hold that."""
    span: Span | None = None
    """Set from our own change until the stamp that it left is known."""


class Kept:
    """The records of one volume by key, all in memory, and which of them are not saved yet."""

    def __init__(self, changes: Changes) -> None:
        self.clock = ServerClock()
        self.leftovers: dict[Path, Path | None] = {}
        """Our temporary files on the volume, each with the file that it is about to replace."""
        self.unsaved: set[Path] = set()
        self.changes = changes
        self._folders: dict[Path, dict[Path, Record]] = {}

    def get(self, key: Path) -> Record | None:
        return self._folders.get(key[:-1], {}).get(key)

    def children(self, folder: Path) -> list[Path]:
        return [key for key in self._folders.get(folder, ()) if key]

    def put(self, key: Path, record: Record) -> None:
        old = self.get(key)
        self._folders.setdefault(key[:-1], {})[key] = record
        if old is None or _fields(old) != _fields(record):
            self._mark(key)

    def remove(self, key: Path) -> dict[Path, Record]:
        """Take out the record at `key` and all below it."""
        removed = {}
        if record := self._folders.get(key[:-1], {}).pop(key, None):
            removed[key] = record
        if key in self._folders or (record and record.is_dir):
            removed |= self.remove_below(key)
        if record:
            self._mark(key)
        return removed

    def remove_below(self, key: Path) -> dict[Path, Record]:
        removed: dict[Path, Record] = {}
        for folder in [folder for folder in self._folders if is_within(folder, key)]:
            removed |= self._folders.pop(folder)
        for each in removed:
            self._mark(each)
        return removed

    def facts(self) -> str:
        # Only a lag is kept. A lead may come of our own clock being unset, and trusts too much.
        lag = max(0, -int(self.clock.lead // 1))
        return json.dumps([lag, self.clock.stands_still, list(self.leftovers.items())])

    def _mark(self, key: Path) -> None:
        self.unsaved.add(key)
        self.changes.announce()


class Keeper:
    """Loads each volume's `Kept`, and saves it in batches that spare an SD card."""

    def __init__(self, directory: pathlib.Path | None) -> None:
        self._database = Database(directory, FORMAT)
        self._volumes: dict[str, Kept] = {}
        self._saved_facts: dict[str, str] = {}
        self._changes = Changes()
        self._saving = trio.Lock()

    async def load(self, identity: str) -> Kept:
        volume = json.dumps(identity)
        if volume not in self._volumes:
            kept = Kept(self._changes)
            loaded = await self._database.run(lambda db: _read(db, volume))
            if loaded:
                records, (lag, kept.clock.stands_still, kept.leftovers) = loaded
                kept.clock.lead = -lag
                for key, record in records:
                    kept.put(key, record)
                kept.unsaved.clear()
            self._saved_facts[volume] = kept.facts()
            self._volumes.setdefault(volume, kept)
        return self._volumes[volume]

    async def run(self) -> None:
        while True:
            await self._changes.until(lambda: any(self._unsaved()))
            await trio.sleep(SAVE_DELAY)
            await self.save()

    async def save(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._saving:
                for volume in list(self._unsaved()):
                    await self._save(volume, self._volumes[volume])

    async def close(self) -> None:
        await self.save()
        await self._database.close()

    def _unsaved(self) -> Iterator[str]:
        for volume, kept in self._volumes.items():
            if kept.unsaved or kept.facts() != self._saved_facts[volume]:
                yield volume

    async def _save(self, volume: str, kept: Kept) -> None:
        records = {key: kept.get(key) for key in kept.unsaved}
        facts = self._saved_facts[volume] = kept.facts()
        kept.unsaved.clear()

        def write(db: sqlite3.Connection) -> None:
            db.execute("INSERT OR REPLACE INTO volumes VALUES (?, ?)", (volume, facts))
            for key, record in records.items():
                row = volume, json.dumps(key)
                if record:
                    text = json.dumps(_fields(record))
                    db.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?)", (*row, text))
                else:
                    db.execute("DELETE FROM records WHERE volume = ? AND path = ?", row)

        await self._database.run(write)


def _fields(record: Record) -> tuple[object, ...]:
    """A time is saved only with the stamp that vouches for it."""
    kept = record.metadata
    version = (UNKNOWN_SIZE, None) if record.span else (record.size, record.stamp)
    mtime_ns = None if record.span else kept.mtime_ns
    return record.is_dir, record.name, *version, kept.mode, kept.uid, kept.gid, mtime_ns


def _record(text: str) -> Record:
    is_dir, name, size, stamp, *values = json.loads(text)
    metadata = Metadata(*values)
    numbers = (size, stamp, *astuple(metadata))
    if not isinstance(name, str | None) or not all(isinstance(n, int | None) for n in numbers):
        raise ValueError(text)
    return Record(is_dir, size, stamp, metadata, name)


def _path(names: Any) -> Path:
    return tuple(map(str, names))


def _read(
    db: sqlite3.Connection, volume: str
) -> tuple[list[tuple[Path, Record]], tuple[float, bool, dict[Path, Path | None]]] | None:
    row = db.execute("SELECT facts FROM volumes WHERE volume = ?", (volume,)).fetchone()
    if row is None:
        return None
    rows = db.execute("SELECT path, record FROM records WHERE volume = ?", (volume,))
    try:
        lag, stands_still, pairs = json.loads(row[0])
        leftovers = {_path(path): target and _path(target) for path, target in pairs}
        records = [(_path(json.loads(path)), _record(text)) for path, text in rows]
        return records, (float(lag), bool(stands_still), leftovers)
    except (ValueError, TypeError) as error:
        raise Damaged("unreadable record") from error
