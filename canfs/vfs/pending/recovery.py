"""A spool's queues from its files: a snapshot, then the journal's records since.

A power cut may take the records that were never synced, which nobody was promised. Any other gap is
damage. What follows it may build on what was lost, so it is set aside, and so is everything if
progress was lost too, since any change may then have been delivered already.
"""

import json
import pathlib
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from typing import Any

from canfs import durable
from canfs.store import Path
from canfs.vfs.pending import codec
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.changes import with_folders
from canfs.vfs.pending.journal import Journal, Record, Tag
from canfs.vfs.pending.journalled import Address, JournalledQueue
from canfs.vfs.pending.overlay import Overlay
from canfs.vfs.pending.room import Room

SNAPSHOT = "snapshot"
DAMAGED = "the spool's journal is damaged, so this may be incomplete or partly delivered"


@dataclass(slots=True)
class Recovered:
    queues: dict[int, JournalledQueue] = field(default_factory=dict)
    saved: int = -1
    """The snapshot's serial."""
    damaged: bool = False
    progress_lost: bool = False
    stranded: list[Record] = field(default_factory=list)
    """The records after a gap."""


def encode_snapshot(serial: int, queues: Iterable[JournalledQueue]) -> bytes:
    states = [
        {
            "number": queue.number,
            "address": astuple(queue.address),
            "barrier": queue.overlay.barrier,
            "nodes": [*map(codec.encode_node, with_folders(queue.overlay.nodes.values()).values())],
            "changes": [*map(codec.encode_change, queue.overlay.changes.values())],
        }
        for queue in queues
    ]
    return durable.sealed(codec.dumps({"serial": serial, "queues": states}))


def recover(journal: Journal, room: Room) -> Recovered:
    """Changes nothing on the disk."""
    found, (synced, progress) = Recovered(), journal.mark
    if (snapshot := durable.read_sealed(journal.folder / SNAPSHOT)) is None:
        records = {record.serial: record for record in journal.scan()}  # some may be copies
        found.damaged, found.stranded = True, [records[serial] for serial in sorted(records)]
        journal.serial = max(
            [synced, *journal.sizes, *(record.serial for record in found.stranded)]
        )
        return found
    values = json.loads(snapshot)
    journal.serial = found.saved = values["serial"]
    for state in values["queues"]:
        queue = JournalledQueue(state["number"], Address(*state["address"]), journal, room)
        found.queues[queue.number], queue.serial = queue, journal.serial
        _restore(queue.overlay, state)
    for record in journal.scan(after=journal.serial):
        if found.stranded or record.serial != journal.serial + 1:
            found.stranded.append(record)
        else:
            _replay(record, found, journal, room)
            journal.serial, journal.mark = record.serial, journal.mark.after(record)
    first_lost, stranded = journal.serial + 1, found.stranded
    synced = max([synced, *(record.synced for record in stranded)])
    progress = max([progress, *(record.progress for record in stranded)])
    found.damaged = synced >= first_lost or any(record.start for record in stranded[:1])
    found.progress_lost = found.damaged and progress >= first_lost
    found.damaged |= journal.has_lost_mark
    journal.serial = max([journal.serial, synced, *(record.serial for record in stranded)])
    return found


def salvage(found: Recovered, journal: Journal, shelf: Shelf) -> None:
    """Set aside all that can be read of what the damage has cut off."""
    changes = {
        serial: change
        for queue in found.queues.values()
        for serial, change in queue.overlay.changes.items()
    }
    paths = {serial: change.node.path for serial, change in changes.items()}
    offsets = {s: c.offset + c.length for s, c in changes.items() if c.offset is not None}
    names = {
        (number, node.id): node.path
        for number, queue in found.queues.items()
        for node in queue.overlay.nodes.values()
    }
    pieces: dict[Path, list[tuple[int | None, bytes]]] = defaultdict(list)
    for queue in found.queues.values() if found.progress_lost else ():
        for change in queue.overlay.changes.values():
            pieces[change.node.path].append((change.offset, queue.data(change)))
        if queue.overlay.changes:
            queue.overlay.drop([*queue.overlay.changes.values()])
    for record in found.stranded:
        if record.tag == Tag.CHANGE:
            number, _, nodes, values = json.loads(record.body)
            for node_id, _, (folder, name), *_ in reversed(nodes):
                names[number, node_id] = (*names.get((number, folder), ()), name)
            paths[record.serial] = names.get((number, node := values["node"]), (f"unknown-{node}",))
            offsets[record.serial] = values.get("offset")
            pieces[paths[record.serial]] += []
        elif record.tag == Tag.DATA:
            serial, data = codec.DATA.unpack_from(record.body)[0], record.body[codec.DATA.size :]
            offset = offsets.get(serial)
            pieces[paths.get(serial, ("unknown",))].append((offset, data))
            if offset is not None:
                offsets[serial] = offset + len(data)
    shelve(shelf, pieces)


def shelve(
    shelf: Shelf, pieces: dict[Path, list[tuple[int | None, bytes]]], reason: str = DAMAGED
) -> None:
    """Each piece has its offset, or None to follow the one before."""
    if reason == DAMAGED:
        shelf.add(("journal",), "a part of the spool's journal is damaged; its changes are lost")
    for path, parts in pieces.items():
        file: pathlib.Path | None = None
        for offset, data in parts:
            if data:
                file = file or shelf.new_file(path)
                end = file.stat().st_size if file.exists() else 0
                durable.patch(file, data, end if offset is None else offset, sync=False)
        if file:
            durable.sync(file)
        shelf.add(path or ("root",), reason, file)


def _restore(overlay: Overlay, state: dict[str, Any]) -> None:
    overlay.barrier = state["barrier"]
    codec.decode_nodes(overlay, state["nodes"])
    for encoded in state["changes"]:
        change = codec.decode_change(overlay, encoded)
        overlay.enter(change)
        change.node.size = change.size_after(change.node.size)


def _replay(record: Record, found: Recovered, journal: Journal, room: Room) -> None:
    if record.tag == Tag.DATA:
        serial, _ = codec.DATA.unpack_from(record.body)
        for queue in found.queues.values():
            if change := queue.overlay.changes.get(serial):
                queue.replay_data(change, record)
        return
    number, *event = json.loads(record.body)
    if number not in found.queues:
        found.queues[number] = JournalledQueue(number, Address(""), journal, room)
    found.queues[number].replay(record, event)
