"""The media that this user has seen, and what each held, kept across mounts."""

import math
import pathlib
import secrets
import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from json import dumps, loads
from typing import Any

import trio

from canfs.store import Entry, Path, Volume
from canfs.tasks import Signal
from canfs.vfs.metadata import NOTHING, Metadata
from canfs.vfs.mirror.clock import DRIFT
from canfs.vfs.mirror.database import Database, Format
from canfs.vfs.mirror.records import Cached, Record, Sample

SOON, LATER = 2.0, 60.0
"""Seconds until a change is saved. A log that only grows can wait, which spares an SD card."""
_NAMESAKES = 8
"""How many like-named media are remembered."""

Row = tuple[Path, Record, bool]
"""A name, its record and, for a folder, whether all its names are known."""


@dataclass(slots=True)
class Label:
    """One medium. Like-named ones share an `identity`, but not an `id`."""

    id: str = ""
    identity: str = ""
    """Empty until a spool that began without its server has seen one."""
    case_sensitive: bool = False
    removable: bool = False
    total: int = 0
    free: int = 0
    left: bool = False
    """It was seen to be taken out, so only evidence will show that it is back."""
    shift: int = 0
    """What summer time has added to all its stamps. The mirror takes it off again."""
    clock: tuple[float, bool, int | None] = (-DRIFT, False, None)
    turn: int = 0
    """The highest was seen last."""

    @property
    def volume(self) -> str:
        return self.identity.rpartition("/")[2]

    def is_of(self, identity: str) -> bool:
        """An identity has the volume's name as the user spelled it."""
        return self.identity.casefold() == identity.casefold()

    @classmethod
    def of(cls, volume: Volume) -> "Label":
        return cls(f"{volume.identity}#{secrets.token_hex(4)}", volume.identity)


@dataclass(slots=True, eq=False)
class Unsaved:
    """What one medium has to save."""

    label: Label
    rows: dict[Path, Row | None] = field(default_factory=dict)
    temporaries: dict[Path, Path | bool | None] = field(default_factory=dict)
    """Each with the file that it is about to replace, or None. False once it is gone."""


def _upgrade(db: sqlite3.Connection) -> None:
    """Version 1 knew a medium by its identity alone, and not whether it was removable."""
    for volume, facts in db.execute("SELECT volume, facts FROM volumes").fetchall():
        identity, (lag, _, temporaries) = loads(volume), loads(facts)
        unsaved = Unsaved(Label(identity, identity, clock=(-lag, False, None)))
        unsaved.temporaries = {tuple(path): target for path, target in temporaries}
        query = "SELECT path, record FROM records WHERE volume = ?"
        for key, text in db.execute(query, (volume,)).fetchall():
            path = tuple(loads(key))
            is_dir, spelling, size, stamp, *kept = loads(text)
            entry = Entry(path[-1] if path else "", is_dir, max(size, 0), stamp)
            record = Record(entry, kept=Metadata(*kept), spelling=spelling, in_doubt=size < 0)
            unsaved.rows[path] = path, record, False
        _mark_folded(unsaved.rows)
        _write(db, _statements(unsaved))
        db.execute("INSERT OR IGNORE INTO primaries VALUES (?, NULL)", (volume,))
    db.execute("DROP TABLE records")
    db.execute("DROP TABLE volumes")


def _mark_folded(rows: dict[Path, Row | None]) -> None:
    for path in [*rows]:
        for depth in range(1, len(path) + 1):
            if not "".join(above := path[:depth]).isascii():
                folder = Record(Entry(above[-1], is_dir=True), unstamped=True)
                rows[above] = row = rows.get(above) or (above, folder, False)
                row[1].folded = True


FORMAT = Format(
    file_name="metadata.sqlite3",
    version=2,
    # Values are JSON, which holds any name and any time.
    schema="""
        CREATE TABLE IF NOT EXISTS media (id TEXT PRIMARY KEY, label TEXT);
        CREATE TABLE IF NOT EXISTS primaries (identity TEXT PRIMARY KEY, removable INTEGER);
        CREATE TABLE IF NOT EXISTS entries (
            id TEXT, path TEXT, record TEXT, PRIMARY KEY (id, path)
        ) WITHOUT ROWID;
        CREATE TABLE IF NOT EXISTS temporaries (
            id TEXT, path TEXT, target TEXT, PRIMARY KEY (id, path)
        ) WITHOUT ROWID;
    """,
    cost="times and modes may be forgotten, so rsync may copy files again",
    upgrade=_upgrade,
)


class Catalog:
    """Saves in batches. Without a directory, it keeps nothing."""

    def __init__(self, directory: pathlib.Path | None) -> None:
        self.directory = directory
        self._database = Database(directory, FORMAT)
        self._primaries: dict[str, bool | None] = {}
        self._unsaved: dict[str, Unsaved] = {}
        self._due = math.inf
        self._changed = Signal()
        self._saving = trio.Lock()

    async def primaries(self) -> dict[str, bool | None]:
        """By identity, the volumes that have been primary, and whether each is removable."""

        def read(db: sqlite3.Connection) -> dict[str, bool | None]:
            rows = db.execute("SELECT identity, removable FROM primaries")
            return {loads(text): None if flag is None else bool(flag) for text, flag in rows}

        self._primaries = (await self._database.run(read) or {}) | self._primaries
        return self._primaries

    async def note_primary(self, identity: str, *, removable: bool) -> None:
        """A server's own identity notes that it was first met without a stick."""
        if self._primaries.get(identity) != removable:
            self._primaries[identity] = removable
            row = dumps(identity), removable
            await self._run([("INSERT OR REPLACE INTO primaries VALUES (?, ?)", row)])

    async def labels(self, identity: str) -> list[Label]:
        """The latest first. Those beyond a few are forgotten."""

        def read(db: sqlite3.Connection) -> list[Label]:
            labels = [label for label in _labels(db) if label.is_of(identity)]
            for label in labels[_NAMESAKES:]:
                for table in ("media", "entries", "temporaries"):
                    db.execute(f"DELETE FROM {table} WHERE id = ?", (dumps(label.id),))
            return labels[:_NAMESAKES]

        return await self._database.run(read) or []

    async def sticks(self, server: str) -> list[str]:
        """The identities of the removable media that a server has had."""

        def read(db: sqlite3.Connection) -> list[str]:
            labels = (each for each in _labels(db) if each.removable)
            return sorted({each.identity for each in labels if each.identity.startswith(server)})

        return await self._database.run(read) or []

    async def load(self, label: Label) -> tuple[list[Row], dict[Path, Path | None]]:
        def read(db: sqlite3.Connection) -> tuple[list[Row], dict[Path, Path | None]]:
            medium = (dumps(label.id),)
            entries = db.execute("SELECT path, record FROM entries WHERE id = ?", medium)
            pairs = db.execute("SELECT path, target FROM temporaries WHERE id = ?", medium)
            rows = [decode_row(loads(path), loads(text)) for path, text in entries]
            return rows, {tuple(loads(path)): tuple(loads(to) or ()) or None for path, to in pairs}

        return await self._database.run(read) or ([], {})

    def unsaved(self, label: Label, within: float = SOON) -> Unsaved:
        """Where to put what should be saved, along with the label, in that many seconds."""
        if (due := trio.current_time() + within) < self._due:
            self._due = due
            self._changed.notify()
        if label.id not in self._unsaved:
            self._unsaved[label.id] = Unsaved(label)
        return self._unsaved[label.id]

    async def run(self) -> None:
        while True:
            await self._changed.wait(self._due)
            if trio.current_time() >= self._due:
                await self.save()

    async def save(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._saving:
                batch, self._unsaved, self._due = self._unsaved, {}, math.inf
                batch.pop("", None)
                if batch and self.directory:
                    await self._run([each for one in batch.values() for each in _statements(one)])

    async def close(self) -> None:
        await self.save()
        await self._database.close()

    async def _run(self, statements: list[tuple[str, tuple[object, ...]]]) -> None:
        await self._database.run(lambda db: _write(db, statements))


def encode_row(row: Row) -> list[Any]:
    """A time, or content, is saved only with the stamp that vouches for it."""
    _, record, listed = row
    entry, kept, cached, sample = record.entry, record.kept, record.cached, record.sample
    assert entry
    unsure = not record.is_settled
    return [
        [entry.name, entry.is_dir, entry.size, entry.stamp, entry.read_only, entry.hidden],
        listed,
        record.in_doubt,
        record.span is not None or record.unstamped,
        [kept.mode, kept.uid, kept.gid, None if unsure else kept.mtime_ns],
        record.ctime_ns,
        record.spelling,
        cached and [cached.token, cached.size, cached.current and not unsure, cached.rewritten],
        sample and [sample.offset, sample.data.hex()],
        *["folded"] * record.folded,
    ]


def decode_row(path: list[str], values: list[Any]) -> Row:
    entry, listed, in_doubt, unsettled, kept, ctime_ns, spelling, cached, sample, *marks = values
    if not all(isinstance(n, int | None) for n in (*entry[1:], *kept, ctime_ns)):
        raise ValueError("unreadable record")
    record = Record(Entry(*entry), ctime_ns=ctime_ns, spelling=spelling)
    record.kept = NOTHING if kept == [None] * 4 else Metadata(*kept)
    record.in_doubt, record.unstamped, record.folded = in_doubt, unsettled, "folded" in marks
    record.cached = cached and Cached(*cached)
    record.sample = sample and Sample(sample[0], bytes.fromhex(sample[1]))
    return tuple(path), record, listed


def _labels(db: sqlite3.Connection) -> list[Label]:
    labels = [Label(**loads(text)) for (text,) in db.execute("SELECT label FROM media")]
    return sorted(labels, key=lambda label: -label.turn)


def _statements(unsaved: Unsaved) -> Iterator[tuple[str, tuple[object, ...]]]:
    medium = dumps(unsaved.label.id)
    yield "INSERT OR REPLACE INTO media VALUES (?, ?)", (medium, dumps(asdict(unsaved.label)))
    entries = {path: encode_row(row) if row else False for path, row in unsaved.rows.items()}
    for table, values in (("entries", entries), ("temporaries", unsaved.temporaries)):
        for path, value in values.items():
            key = medium, dumps(path)
            if value is False:
                yield f"DELETE FROM {table} WHERE id = ? AND path = ?", key
            else:
                yield f"INSERT OR REPLACE INTO {table} VALUES (?, ?, ?)", (*key, dumps(value))


def _write(db: sqlite3.Connection, statements: Iterable[tuple[str, tuple[object, ...]]]) -> None:
    for statement in statements:
        db.execute(*statement)
