"""Reading a spool of format 1, which kept a journal of steps by path for each volume."""

import json
import pathlib
import struct
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from canfs import durable
from canfs.store import Entry, Path
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.changes import Change, Kind, Node, Spot
from canfs.vfs.pending.journal import Journal, Record, Tag
from canfs.vfs.pending.journalled import JournalledQueue
from canfs.vfs.pending.recovery import shelve

_OWNER = struct.Struct("<Q")


@dataclass(slots=True)
class Step:
    values: dict[str, Any]
    data: list[Record] = field(default_factory=list)
    length: int = 0


class Ledger:
    """One volume's folder."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.progress: dict[str, Any] = {"slot": "", "turn": 0, "done": 0, "void": []}
        self.known: dict[Path, Entry | None] = {}
        self.steps: dict[int, Step] = {}
        self._journal = Journal(folder)
        self._damage: int | None = None
        self._torn = False
        self._read_progress(durable.read_sealed(folder / "known"))
        for record in self._journal.scan():
            if not self._is_pending(record.serial):
                continue
            if record.tag == Tag.CHANGE:
                self.steps[record.serial] = Step(json.loads(record.body))
            elif record.tag == Tag.DATA:
                (owner,) = _OWNER.unpack_from(record.body)
                if self._is_pending(owner):
                    step = self.steps.setdefault(
                        owner, Step({"kind": "write", "path": ["unknown"]})
                    )
                    step.data.append(record._replace(body=b""))
                    step.length += len(record.body) - _OWNER.size

    async def pour(self, queue: JournalledQueue, shelf: Shelf) -> None:
        """Queue the steps anew. Those given up on, or that follow damage, are set aside."""
        lost: dict[Path, list[tuple[int | None, bytes]]] = defaultdict(list)
        diverted, base = self.progress.get("diverted", {}), self.progress.get("base")
        for serial, step in self.steps.items():
            values, offset = step.values, step.values.get("offset")
            sound = self._is_sound(serial) and str(values.get("file", serial)) not in diverted
            whole = [record for record in step.data if sound and self._is_sound(record.serial)]
            if sound:
                changes = _submit(queue, values, [*self._data(whole)])
                if base is not None:  # only the oldest step can have reached the server
                    await queue.begin([(each, base if each.appends else 0, 0) for each in changes])
            base = None
            rest = b"".join(self._data(step.data[len(whole) :]))
            if (rest or not sound) and not (
                self._torn and not self._is_sound(serial + bool(whole))
            ):
                skipped = sum(map(len, self._data(whole)))
                path = tuple(values.get("target") or values["path"])
                lost[path].append((None if offset is None else offset + skipped, rest))
        if self._damage is not None and not self._torn:
            shelve(shelf, lost)
        elif lost:
            shelve(shelf, lost, "an earlier change to it was set aside")

    def _is_pending(self, serial: int) -> bool:
        void = any(first <= serial <= last for first, last in self.progress["void"])
        return serial > self.progress["done"] and not void

    def _is_sound(self, serial: int) -> bool:
        return self._damage is None or serial < self._damage

    def _data(self, records: list[Record]) -> Iterator[bytes]:
        for record in records:
            for again in self._journal.read(record.segment, record.start, record.end):
                yield again.body[_OWNER.size :]

    def _read_progress(self, snapshot: bytes | None) -> None:
        learnt, facts = json.loads(snapshot) if snapshot else (0, [])
        gaps: list[tuple[int, int, bool]] = []
        serial = found = latest = synced = 0
        for record in self._journal.scan():
            if record.serial != serial + 1:
                gaps.append((serial + 1, record.serial - 1, record.start == 0))
            serial, latest, synced = record.serial, record.progress, max(synced, record.synced)
            new = json.loads(record.body) if record.tag == Tag.NOTE else []
            if record.tag == Tag.PROGRESS:
                (self.progress, new), found = json.loads(record.body), serial
            facts += new if serial > learnt else []
        for fact in facts:
            self._learn(*fact)
        if gaps := [gap for gap in gaps if self._is_pending(gap[1])]:
            first, _, at_start = gaps[0]
            self._damage, self._torn = first, at_start and first > synced
        if found != latest and not self._torn:
            self._damage = 0  # any step may have been delivered

    def _learn(self, kind: str, names: list[str], value: Any) -> None:
        path = self._key(names)
        if kind == "entry":
            self.known[path] = _entry(value)
        elif kind == "listing":
            self.known |= {path + self._key(values[:1]): _entry(values) for values in value}
        else:
            self.known = {at: e for at, e in self.known.items() if at[: len(path)] != path}

    def _key(self, names: list[str]) -> Path:
        return tuple(names if self.progress.get("case_sensitive") else map(str.lower, names))


def _entry(values: list[Any] | None) -> Entry | None:
    return Entry(*values[:3], *values[4:7]) if values else None


def _submit(queue: JournalledQueue, step: dict[str, Any], data: list[bytes]) -> list[Change]:
    """Returns the changes that the step has become."""
    first = queue.serial
    kind, path, seen = Kind(step["kind"]), tuple(step["path"]), step.get("seen")
    metadata, time_ns = Metadata(**step.get("metadata") or {}), step.get("time_ns", 0)

    def submit(kind: Kind, node: Node, **details: Any) -> None:
        queue.submit(Change(kind, node, time_ns, **details))

    spot, node = _find(queue, path, seen) if path else (None, queue.overlay.root)
    if node is None:
        assert spot
        is_dir, fresh = kind is Kind.MKDIR, step.get("fresh", False)
        assumed = Entry(spot.name, is_dir=True) if is_dir and not fresh else None
        node = queue.overlay.adopt(spot, assumed, is_dir=is_dir)
        making = Kind.MKDIR if is_dir else Kind.CREATE
        submit(making, node, target=spot, metadata=metadata, exclusive=fresh)
    elif kind is Kind.TRUNCATE or (kind is Kind.WRITE and step.get("fresh")):
        submit(Kind.TRUNCATE, node, offset=step.get("offset", 0), metadata=metadata)
    if kind is Kind.WRITE:
        offset = step.get("offset")
        for part in data:
            queue.write(node, offset, part)
            offset = None if offset is None else offset + len(part)
    elif kind is Kind.RENAME:
        target, victim = _find(queue, tuple(step["target"]), step.get("replaced"))
        submit(kind, node, target=target, victim=None if victim is node else victim)
    elif kind in (Kind.REMOVE, Kind.METADATA):
        submit(kind, node, metadata=metadata)
    return [change for change in node.changes if change.serial > first]


def _find(queue: JournalledQueue, path: Path, seen: list[Any] | None) -> tuple[Spot, Node | None]:
    """`seen` is the size, stamp and kind that the program was shown there, if anything."""
    overlay = queue.overlay
    folder = _find(queue, path[:-1], [0, None, True])[1] if path[:-1] else overlay.root
    assert folder
    spot, node = Spot(folder, path[-1]), overlay.child(folder, path[-1])[0]
    if node is None and seen:
        size, stamp, is_dir = seen
        node = overlay.adopt(spot, Entry(path[-1], is_dir, size, stamp), is_dir=is_dir)
    return spot, node
