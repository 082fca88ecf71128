"""The queue of a mount with `--spool`: each event is in the journal before it takes effect."""

import errno
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import trio

from canfs.store import Entry, Path
from canfs.vfs.errors import SpoolError
from canfs.vfs.names import is_within
from canfs.vfs.pending import codec
from canfs.vfs.pending.changes import Change, Extent, Kind, Node, with_folders
from canfs.vfs.pending.journal import Journal, Record, Tag
from canfs.vfs.pending.queue import Mark, Queue
from canfs.vfs.pending.room import Room

CHANGE_SIZE = 16 * 1024
"""The most data in a change: a second or two of wire."""
_LOOK_BACK = 64


@dataclass(slots=True)
class Address:
    """Whom a queue's changes are for."""

    slot: str
    """The volume as the mount names it. Empty for the primary one."""
    turn: int = 0
    """The highest in a slot marks the medium that was seen there last."""
    medium: dict[str, Any] = field(default_factory=dict)
    """Enough to know it by, should the catalog be lost. The spool does not look inside."""


class JournalledQueue(Queue):
    durable = True
    linger = 2.0

    def __init__(self, number: int, address: Address, journal: Journal, room: Room) -> None:
        super().__init__()
        self.number = number
        self.address = address
        self.folder = journal.folder
        self.message_size = CHANGE_SIZE
        self.delivered: dict[Path, Entry | None] = {}
        """What the replay found to have been delivered, which the catalog may not have saved."""
        self._journal = journal
        self._room = room
        room.overlays.append(self.overlay)
        self._round = (0, -math.inf)
        self._last_read: tuple[Change, int, list[bytes]] | None = None

    async def confirm(self, change: Change) -> None:
        await trio.lowlevel.cancel_shielded_checkpoint()

    async def require_room(self, size: int, *, frees_space: bool = False) -> None:
        await self._room.require(size, frees_space=frees_space)

    async def room(self, node: Node, wanted: int) -> int:
        await self.changed.until(lambda: node not in self._paused)
        return wanted

    def write(self, node: Node, offset: int | None, data: bytes) -> None:
        """What this covers of the file's latest writes, as a database's pages, is never sent."""
        is_rewrite = offset is not None and offset < node.size
        super().write(node, offset, data)
        if is_rewrite and (covered := _covered(reversed(node.changes))):
            layout = node.layout
            with suppress(SpoolError):
                self.drop(covered)
            node.layout = layout  # they were no longer in it

    def take_back(self, node: Node, count: int) -> None:
        """Nothing is ever half taken."""

    async def flush(self, node: Node) -> None:
        await trio.lowlevel.checkpoint()

    async def fsync(self) -> None:
        await self._journal.sync()

    def fit(self, message_size: int) -> None:
        pass

    def due(self, change: Change) -> float:
        """Changes leave in rounds, so that lines share a message and rewrites overtake each other.

        A round counts from the one before, or a file that is rewritten often would never leave.
        """
        last, due = self._round
        if change.serial <= last or self.is_wanted(change):
            return -math.inf
        if trio.current_time() < due:
            return due
        self._round = self.serial, math.inf
        return -math.inf

    def records(self, change: Change) -> list[bytes]:
        if self._last_read is None or self._last_read[:2] != (change, change.length):
            data = [each.body[codec.DATA.size :] for each in data_records(self._journal, change)]
            self._last_read = change, change.length, data
        return self._last_read[2]

    async def begin(self, marks: Sequence[Mark]) -> None:
        if news := [mark for mark in marks if mark[1:] != (mark[0].begun, mark[0].landed)]:
            self._note("begin", [(change.serial, *state) for change, *state in news])
            await super().begin(news)
        await self._journal.sync()

    def finish(self, changes: Sequence[Change], entry: Entry | None) -> None:
        self._note("finish", [change.serial for change in changes], codec.encode_entry(entry))
        super().finish(changes, entry)

    def drop(self, changes: Sequence[Change]) -> None:
        self._note("drop", [change.serial for change in changes])
        super().drop(changes)

    def rebase(self, node: Node, entry: Entry | None) -> None:
        self._note("rebase", node.id, codec.encode_entry(entry), tag=Tag.NOTE)
        super().rebase(node, entry)

    def readdress(self, address: Address) -> None:
        self._note("address", address.slot, address.turn, address.medium, tag=Tag.NOTE)
        self.address = address

    def replay(self, record: Record, event: list[Any]) -> None:
        overlay = self.overlay
        match event:
            case ["address", *values]:
                self.address = Address(*values)
            case ["change", nodes, values]:
                codec.decode_nodes(overlay, nodes)
                change = codec.decode_change(overlay, values)
                self.serial = change.serial = record.serial
                overlay.add(change)
            case ["begin", marks]:
                for serial, begun, landed in marks:
                    overlay.begin(overlay.changes[serial], begun, landed)
            case ["finish", serials, entry]:
                changes = [overlay.changes[serial] for serial in serials]
                node = changes[0].node
                old = node.store_path or ()
                if changes[0].moves_folder:  # the catalog was saved with what is in it
                    self.delivered = {
                        at: e for at, e in self.delivered.items() if not is_within(at, old)
                    }
                self.delivered[old] = None
                overlay.finish(changes, codec.decode_entry(entry))
                self.delivered[node.store_path or ()] = node.entry
                self.delivered.pop((), None)
            case ["rebase", number, entry]:
                overlay.set_version(node := overlay.nodes[number], codec.decode_entry(entry))
                if entry is None and (path := node.store_path):
                    self.delivered[path] = None
            case ["drop", serials]:
                overlay.drop([overlay.changes[serial] for serial in serials])

    def replay_data(self, change: Change, record: Record) -> None:
        _, time_ns = codec.DATA.unpack_from(record.body)
        _extend(change, record)
        self.overlay.grow(change, len(record.body) - codec.DATA.size, time_ns)

    def _record(self, change: Change) -> int:
        if self._round[1] == math.inf or not self.overlay.changes:
            self._round = self._round[0], trio.current_time() + self.linger
        # A node without changes may be new to the journal, or have been refreshed behind its back.
        named = filter(None, [*change.nodes, change.target and change.target.folder])
        nodes = with_folders(named, lambda node: node.spot and not node.changes)
        event = ["change", [*map(codec.encode_node, nodes.values())], codec.encode_change(change)]
        return self._journal.append(Tag.CHANGE, codec.dumps([self.number, *event])).serial

    def _keep(self, change: Change, data: bytes, time_ns: int) -> None:
        body = codec.DATA.pack(change.serial, time_ns) + data
        _extend(change, self._journal.append(Tag.DATA, body))

    def _continues(self, last: Change, offset: int | None) -> bool:
        journal = self._journal
        near = journal.has_room and last.serial >= (journal.segment or 0)
        in_order = last.kind is Kind.WRITE and last.serial > self.overlay.barrier
        return near and in_order and super()._continues(last, offset)

    def _note(self, *event: object, tag: Tag = Tag.PROGRESS) -> None:
        """Delivery has to write before it can delete, so a full disk gives up the reserve."""
        try:
            self._journal.append(tag, codec.dumps([self.number, *event]))
        except SpoolError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT) or not self._room.free_reserve():
                raise
            self._note(*event, tag=tag)


def _covered(newest_first: Iterator[Change]) -> list[Change]:
    """The latest writes that lie wholly under the run of writes which the newest ends."""
    newest, covered = next(newest_first), list[Change]()
    start, end = newest.offset or 0, newest.end or 0
    for write in islice(newest_first, _LOOK_BACK):
        if write.kind is not Kind.WRITE or write.offset is None or write.begun is not None:
            break
        if write.offset + write.length == start:
            start = write.offset
        elif start <= write.offset <= end - write.length:
            covered.append(write)
    return covered


def data_records(journal: Journal, change: Change) -> Iterator[Record]:
    for record in journal.read(*change.extent) if change.extent else ():
        if record.tag == Tag.DATA and codec.DATA.unpack_from(record.body)[0] == change.serial:
            yield record


def _extend(change: Change, record: Record) -> None:
    start = change.extent.start if change.extent else record.start
    change.extent = Extent(record.segment, start, record.end)
