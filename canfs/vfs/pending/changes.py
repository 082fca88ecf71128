"""A change, and the node that it belongs to."""

import math
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

import trio

from canfs.store import Entry, Path
from canfs.vfs.metadata import NOTHING, Metadata
from canfs.vfs.pending.layout import Layout
from canfs.vfs.pending.orphan import Orphan


class Kind(StrEnum):
    CREATE = "create"
    OPEN = "open"
    """Only finds out whether the file may be written."""
    WRITE = "write"
    TRUNCATE = "truncate"
    METADATA = "metadata"
    MKDIR = "mkdir"
    REMOVE = "remove"
    RENAME = "rename"


CONTENT = (Kind.CREATE, Kind.OPEN, Kind.WRITE, Kind.TRUNCATE)


class Spot(NamedTuple):
    folder: "Node"
    name: str


class Extent(NamedTuple):
    """A change's records lie in this part of the journal, among those of other changes."""

    segment: int
    start: int
    end: int


@dataclass(slots=True, eq=False)
class Change:
    kind: Kind
    node: "Node"
    time_ns: int = 0
    offset: int | None = None
    """Where a WRITE goes, None being the store's end. The new size for a TRUNCATE."""
    length: int = 0
    metadata: Metadata = NOTHING
    target: Spot | None = None
    """Where a CREATE, MKDIR or RENAME puts the node."""
    victim: "Node | None" = None
    """What a RENAME replaces."""
    exclusive: bool = False
    """A CREATE that means to start from nothing."""
    patient: bool = False
    """An OPEN that waits its turn if another client has the file."""
    basis: str | None = None
    """For a TRUNCATE to 0: a file in the same folder that the new content is likely to resemble."""
    begun: int | None = None
    """Set before the store is touched. For an append it is where the data goes, and for a
    TRUNCATE how many old bytes stay on the store until it is done."""
    landed: int = 0
    """Bytes of an append that are on the store, before others' that have come between."""
    obsolete: bool = False
    """Begun, but the rest need not be sent."""
    serial: int = 0
    writes: int = 0
    """How many calls its data came from."""
    extent: Extent | None = None
    data: list[bytes] | None = None
    taken_at: float = -math.inf
    pending: bool = True
    accepted: bool = False
    """The store has raised no objection, though it may not be safe yet."""
    error: OSError | None = None

    @property
    def nodes(self) -> "list[Node]":
        return [self.node, self.victim] if self.victim else [self.node]

    @property
    def moves_folder(self) -> bool:
        return self.kind is Kind.RENAME and self.node.is_dir

    @property
    def appends(self) -> bool:
        return self.kind is Kind.WRITE and self.offset is None

    @property
    def overwrites(self) -> bool:
        return self.kind in (Kind.WRITE, Kind.TRUNCATE) and not self.appends

    @property
    def suits_any_version(self) -> bool:
        return self.appends or (self.kind is Kind.METADATA and self.metadata.mtime_ns is None)

    @property
    def end(self) -> int | None:
        return None if self.offset is None else self.offset + self.length

    def continues(self, write: "Change") -> bool:
        return self.kind is Kind.WRITE and self.offset == write.end

    def size_after(self, size: int) -> int:
        if self.offset is None:
            return size + self.length
        if self.kind is Kind.TRUNCATE:
            return self.offset
        return max(size, self.offset + self.length) if self.length else size


@dataclass(slots=True, eq=False)
class Opening:
    """What is shared by all who have a node open."""

    handles: int = 0
    readers: int = 0
    writers: int = 0
    loggers: int = 0
    """Those that only append, and so belong to the name and not to the file."""
    edits: int = 0
    """Grows whenever the content may have changed."""
    replacements: int = 0
    """Grows when another file turns out to have taken this one's place on the store."""
    failures: int = 0
    error: OSError | None = None
    """Of the latest failure that cost data."""
    throwaway: bool = False
    """Its maker would remove it after a failure, if only the store were there."""
    orphan: Orphan | None = None
    writing: trio.Lock = field(default_factory=trio.Lock)
    samples: dict[int, bytes] = field(default_factory=dict)
    """By offset, a few bytes that the store's file is known to have."""
    checked_at: float = -math.inf
    """When the store's file was last known to be `Node.entry`, and not another."""
    checked_during: int = -1
    token: int | None = None
    """Of the file's bytes in the content cache, for reading."""
    fetches: int = 0
    """Reads from the store since its handle was opened."""

    def fail(self, error: OSError) -> None:
        self.failures, self.error = self.failures + 1, error


@dataclass(slots=True, eq=False)
class Node:
    id: int
    is_dir: bool
    spot: Spot | None
    """Where programs see it, or last saw it. None for the root."""
    stored: Spot | None = None
    """Where the store has it."""
    entry: Entry | None = None
    """The store's version of it, on which the changes build."""
    linked: bool = True
    """Whether programs can reach it by name."""
    born: bool = False
    """All of its content came from here."""
    metadata: Metadata = NOTHING
    ctime_ns: int | None = None
    size: int = 0
    growth: int = 0
    """Its share of the overlay's."""
    changes: deque[Change] = field(default_factory=deque)
    fate: Change | None = None
    """The pending change that removes or replaces it."""
    awaited: int = 0
    """Pending changes that put something into this folder."""
    arrivals: "dict[str, Node]" = field(default_factory=dict)
    """By key, what programs see in this folder that the store does not have there."""
    residents: "dict[str, Node]" = field(default_factory=dict)
    """By key, the nodes that the store has in this folder, wherever programs see them."""
    indexed: "list[tuple[dict[str, Node], str, Node]]" = field(default_factory=list)
    layout: Layout[Change] | None = None
    _open: Opening | None = None
    _lock: trio.Lock | None = None

    # Most nodes in a long backlog are neither open nor being delivered.

    @property
    def open(self) -> Opening:
        self._open = self._open or Opening()
        return self._open

    @property
    def is_open(self) -> bool:
        return bool(self._open and self._open.handles)

    @property
    def lock(self) -> trio.Lock:
        """Held during calls to the store about the file, which tells of a loss only once."""
        self._lock = self._lock or trio.Lock()
        return self._lock

    @property
    def name(self) -> str:
        return self.spot.name if self.spot else ""

    @property
    def stored_size(self) -> int:
        return self.entry.size if self.entry else 0

    @property
    def path(self) -> Path:
        return (*self.spot.folder.path, self.spot.name) if self.spot else ()

    @property
    def store_path(self) -> Path | None:
        if self.spot is None:
            return ()
        return store_path(self.stored) if self.stored else None

    @property
    def next_path(self) -> Path | None:
        """Where the store has it, or will once the next change has made it."""
        if self.stored is None and self.changes and (target := self.changes[0].target):
            return store_path(target)
        return self.store_path

    @property
    def is_threatened(self) -> bool:
        """Whether a pending change would destroy bytes of the store's file."""
        return self.fate is not None or any(change.overwrites for change in self.changes)

    def begun_changes(self) -> list[Change]:
        return [change for change in self.changes if change.begun is not None]

    def is_stored_in(self, folder: "Node") -> bool:
        spot = self.stored or (self.changes[0].target if self.changes else None)
        return spot is not None and (spot.folder is folder or spot.folder.is_stored_in(folder))

    def laid_out(self) -> Layout[Change]:
        """Where each byte is to be found, as programs see the file."""
        if self.layout is None:
            self.layout = lay_out(self.stored_size, [*self.changes])
        return self.layout


def store_path(spot: Spot) -> Path | None:
    folder = spot.folder.store_path
    return None if folder is None else (*folder, spot.name)


def with_folders(nodes: Iterable[Node], wanted: Callable[[Node], object] = bool) -> dict[int, Node]:
    """By id, those that are wanted of the nodes and of the folders that they are in."""
    found, waiting = dict[int, Node](), [*nodes]
    while waiting:
        if (node := waiting.pop()).id not in found and wanted(node):
            found[node.id] = node
            waiting += [spot.folder for spot in (node.spot, node.stored) if spot]
    return found


def lay_out(base: int, changes: list[Change]) -> Layout[Change]:
    layout = Layout[Change](base)
    for change in changes:
        if change.kind is Kind.TRUNCATE:
            layout.resize(change.offset or 0)
        elif change.kind is Kind.WRITE:
            layout.put(
                layout.size if change.offset is None else change.offset, change.length, change
            )
    return layout
