"""Turning changes that cannot be delivered into plain files."""

import errno
import logging
import pathlib
from collections.abc import Iterator

from canfs import disk, durable
from canfs.store import Path
from canfs.vfs.calls import insist, read_fully, unless_refused
from canfs.vfs.deliver.expectations import is_expected
from canfs.vfs.errors import Conflict, DataMissing, on_local_disk
from canfs.vfs.medium import Medium
from canfs.vfs.names import SQLITE_SUFFIXES, Place, shown
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.changes import Change, Kind, Node, lay_out
from canfs.vfs.pending.queue import Queue

log = logging.getLogger(__name__)

_BLOCK = 2**16


async def set_aside(medium: Medium, shelf: Shelf, change: Change, error: OSError) -> None:
    """Give up `change`, and with it whatever builds on it."""
    queue, node = medium.queue, change.node
    reason = f"{'' if isinstance(error, Conflict) else 'the server refused it: '}{error.strerror}"
    journals = [] if change.kind is Kind.METADATA else _journals_of(queue, node)
    for journal in journals:
        await set_aside(
            medium, shelf, journal.changes[0], Conflict(errno.EEXIST, "its database was set aside")
        )
    with queue.pausing([node]):
        changes = [*node.changes] if journals else _dependents(change, error)
        path = node.path or ("root",)
        own = await _own_file(medium, node, error)
        data = [each for each in changes if each.kind is Kind.WRITE and not each.obsolete]
        is_log = data and not own and all(each.appends for each in data)
        with on_local_disk(shelf.folder):
            if is_log:
                for part in _appended(queue, data):
                    await disk.run_blocking(
                        shelf.append, medium.mirror.label.id, path, reason, part
                    )
            file = (
                await disk.run_blocking(shelf.new_file, path)
                if (data or own) and not is_log
                else None
            )
        if file and own and node.entry and not await _download(medium, own, node.entry.size, file):
            own = None
        with on_local_disk(shelf.folder):
            if file and (gap := await export(queue, node, changes, file)):
                reason += f"; {gap}"
            if not is_log and (node.linked or any(each.kind is Kind.REMOVE for each in changes)):
                await disk.run_blocking(shelf.add, path, reason, file)
        if own:  # half a copy, say, must never be renamed over a whole file
            await _remove(medium, own)
        if any(each.overwrites or each.exclusive for each in changes) or own:
            _fail_writers(node, "the file was set aside; see canfs status")
        queue.drop([each for each in changes if each.pending])
        for each in change.nodes:
            if not each.changes and (each.open.orphan or (own and each is node)):
                queue.overlay.relocate(each, None)


async def export(queue: Queue, node: Node, changes: list[Change], file: pathlib.Path) -> str | None:
    """Write the changes' data where it belongs in the file or, if all are appends, by itself.

    Says which bytes that leaves out, if any.
    """
    positional = any(change.overwrites for change in changes) or file.exists()
    layout = lay_out(node.stored_size if positional else 0, changes)
    kept = layout.base if file.exists() else 0
    await disk.run_blocking(lambda: durable.patch(file, b"", size=kept, sync=False))
    for piece in layout.pieces:
        data = queue.data(piece.source)[piece.skip :][: piece.end - piece.start]
        await disk.run_blocking(lambda: durable.patch(file, data, piece.start, sync=False))  # noqa: B023
    await disk.run_blocking(
        durable.patch, file, b"", 0, layout.size if kept == layout.base else None
    )
    if kept == layout.base:
        return None
    return (
        f"of its first {layout.base} bytes, zeros stand for those that are only on its stick, "
        f"in {shown(node.store_path or node.path)}"
    )


async def take_out(medium: Medium, folder: pathlib.Path) -> None:
    """Make plain files of all that waits for a medium, with a list of every change, and drop it."""
    queue, overlay = medium.queue, medium.queue.overlay
    changes, nodes = [*overlay.changes.values()], {c.node: None for c in overlay.changes.values()}
    lines = [f"These changes were meant for {medium.mirror.label.identity}.\n"]
    with queue.pausing(nodes), on_local_disk(folder, "the folder"):
        durable.make_folder(folder / "files")
        for node in nodes:
            file, gap = folder.joinpath("files", *node.path), None
            if node.linked and node.is_dir:
                durable.make_folder(file)
            elif node.linked and any(c.kind in (Kind.CREATE, Kind.WRITE) for c in node.changes):
                durable.make_folder(file.parent)
                gap = await export(queue, node, [*node.changes], file)
                durable.sync(file.parent)
            lines.append(f"{_summary(node)}{f'; {gap}' if gap else ''}\n")
        durable.replace(folder / "changes.txt", "".join(lines).encode(errors="surrogateescape"))
    if changes := [change for change in changes if change.pending]:
        for node in {each.node for each in changes if each.overwrites or each.exclusive}:
            _fail_writers(node, "what was written to the file was taken out")
        queue.drop(changes)
    await queue.fsync()


def _fail_writers(node: Node, reason: str) -> None:
    """Going on at their offsets, they would leave a hole where the dropped bytes were."""
    node.open.fail(OSError(errno.EIO, reason))


def _summary(node: Node) -> str:
    old: Path | None = node.store_path
    if not node.linked:
        return f"{shown(old or node.path)}: deleted"
    what = ["new"] if old is None else [f"renamed from {shown(old)}"] if old != node.path else []
    if old is not None and any(change.overwrites for change in node.changes):
        what.append("edited" if node.laid_out().base and not node.born else "replaced")
    elif old is not None and any(change.appends for change in node.changes):
        what.append("appended to; only the new bytes are here")
    return f"{shown(node.path)}: {', '.join(what) or 'new time or mode'}"


def _journals_of(queue: Queue, node: Node) -> list[Node]:
    """Beside another database of that name, sqlite would play them into it."""
    if not (node.spot and node.linked):
        return []
    names = (f"{node.name}-{suffix}" for suffix in SQLITE_SUFFIXES)
    found = (queue.overlay.child(node.spot.folder, name)[0] for name in names)
    return [journal for journal in found if journal and journal.changes]


def _dependents(change: Change, error: OSError) -> list[Change]:
    node = change.node
    if node.stored is None or (node.born and error.errno != errno.ESTALE):
        return [*node.changes]
    if node.is_dir or (change.kind is Kind.RENAME and error.errno != errno.ESTALE):
        return [change]
    if change.appends and isinstance(error, DataMissing):
        return [change]
    # Appends destroy nothing, unless the file is going on to replace another.
    spared = isinstance(error, Conflict) and error.errno in (errno.ESTALE, errno.EEXIST)
    spared &= not any(each.victim for each in node.changes)
    return [each for each in node.changes if not (spared and each.appends and not each.obsolete)]


async def _own_file(medium: Medium, node: Node, error: OSError) -> Place | None:
    """Where the store has a file that holds nothing but what we wrote."""
    made = node.stored or (node.changes and node.changes[0].accepted)
    place = medium.place(node.next_path)
    if not (node.born and made and place) or error.errno == errno.ESTALE:
        return None
    with unless_refused():
        found = await medium.mirror.just_now(place)
        if found and (node.changes[0].begun is not None or is_expected(found, node.entry)):
            return place
    return None


def _appended(queue: Queue, changes: list[Change]) -> Iterator[bytes]:
    parts = bytearray()
    for change in changes:
        parts += queue.data(change)[change.landed :]
        if len(parts) > 16 * _BLOCK or change is changes[-1]:
            yield bytes(parts)
            parts.clear()


async def _download(medium: Medium, place: Place, size: int, file: pathlib.Path) -> bool:
    with unless_refused():
        for offset in range(0, size or 1, _BLOCK):
            wanted = min(_BLOCK, size - offset)
            data = await insist(read_fully, medium.mirror.store, place.path, offset, wanted)
            medium.mirror.check()
            with on_local_disk(file.parent):
                await disk.run_blocking(durable.patch, file, data, offset)
        return True
    return False


async def _remove(medium: Medium, place: Place) -> None:
    try:
        with medium.mirror.changing(place):
            await insist(medium.mirror.store.remove, place.path, is_dir=False)
        medium.mirror.recollect(place, None)
    except OSError as error:
        log.warning("%s stays on the server: %s", shown(place.path), error.strerror)
