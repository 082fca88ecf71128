"""Never destroy what the program was not shown."""

import errno
from dataclasses import replace

import trio

from canfs.store import Entry, Interrupted
from canfs.vfs.calls import insist, read_fully
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.errors import Conflict, changed_on_server
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.records import FRESH, Sample
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import Change, Kind, Node, lay_out
from canfs.vfs.pending.layout import Layout

_PROBE = 256
_MOST_COMPARED = 2**15
_LONGEST_HEADER = 2**16


def is_expected(found: Entry | None, expected: Entry | None) -> bool:
    """A file that has gone is no surprise, since nothing of it can be destroyed."""
    if found is None or expected is None:
        return found is None
    restamped = None not in (expected.stamp, found.stamp) and expected.stamp != found.stamp
    changed = restamped or found.size != expected.size
    return found.is_dir == expected.is_dir and (found.is_dir or not changed)


async def require_same_bytes(medium: Medium, node: Node, place: Place) -> None:
    """Where no stamp would show an edit made while a change waited, compare the known bytes."""
    mirror, changes = medium.mirror, [*node.changes, *filter(None, [node.fate])]
    record, entry = mirror.record(place.key), node.entry
    lately = max(mirror.attached_at, trio.current_time() - FRESH)
    has_waited = medium.queue.durable and any(change.taken_at < lately for change in changes)
    if not (record and entry and has_waited) or any(c.begun is not None for c in changes):
        return
    if not record.entry or (entry.stamp is not None and mirror.shows_changes(place.key)):
        return
    known = [record.sample] if record.sample else []
    if (cached := record.cached) and cached.size == entry.size:
        known.append(Sample(0, (await medium.cache.get(cached.token, 0, _MOST_COMPARED))[0]))
    for offset, data in known:
        found = await insist(read_fully, mirror.store, place.path, offset, len(data))
        await insist(mirror.store.commit, place.path)
        mirror.check()
        if found != data:
            raise changed_on_server()


async def check(file: Writer) -> None:
    """Make sure that a file is still the one that its changes were made to."""
    node, first = file.node, file.node.changes[0]
    # A plain mount's caller has only just looked, or holds the file open.
    is_strict = file.queue.durable or bool(node.begun_changes())
    starts_anew = first.kind is Kind.TRUNCATE and not first.offset

    def has_to_match() -> bool:
        return node.is_threatened and (is_strict or not starts_anew)

    # The stamp that we leave will vouch for what is cached, so that has to be right too.
    if first.kind is Kind.CREATE or not (is_strict or has_to_match() or file.known.token):
        return
    await file.look()
    if (found := file.entry) and found.is_dir:
        raise Conflict(errno.EISDIR, "a folder of that name is on the server")
    if found is None and first.overwrites and not (starts_anew or first.obsolete):
        raise Conflict(errno.ESTALE, "it was removed from the server")
    if has_to_match():
        if is_strict:
            is_ours = await insist(_is_our_doing, file, found)
        else:
            is_ours = await file.contents.is_same_file(node, file.place, found)
        file.mirror.check()
        if not is_ours:
            raise changed_on_server()
        await require_same_bytes(file.medium, node, file.place)


async def note_refusal(file: Writer) -> None:
    """An append that was refused may still have moved the stamp, which is no edit."""
    node = file.node
    only_appended = all(change.appends for change in node.begun_changes())
    if node.entry and only_appended and file.entry and is_expected(file.entry, node.entry):
        entry = await file.mirror.with_stamp(file.place, node.entry)
        if node.changes and entry != node.entry:
            file.queue.rebase(node, entry)


async def check_created(file: Writer, creation: Change, *, resumed: bool) -> None:
    """Make sure that the file that has just been opened is the new one that was meant."""
    found = Entry(file.place.path[-1], is_dir=False, size=file.end)
    is_ours = not file.end or (resumed and await _is_our_doing(file, found))
    if is_ours or (creation.accepted and not file.node.is_threatened):
        return
    if file.queue.durable:
        await _defer_to_existing(file, creation, found)
    else:
        await file.queue.begin([(creation, None, 0)])
        raise Conflict(errno.EEXIST, "it is on the server already")


async def _defer_to_existing(file: Writer, creation: Change, found: Entry) -> None:
    """The name was only assumed to be free. The store's file stays, and appends follow it."""
    node = file.node
    head = [change for change in node.changes if change.overwrites]
    layout = lay_out(0, head)
    is_draft = creation.exclusive and any(change.victim for change in node.changes)
    is_log = any(change.appends for change in node.changes) and not is_draft
    # Such as the header that a logger writes when it finds no log.
    is_there = layout.size <= min(found.size, _LONGEST_HEADER)
    is_there &= is_log or layout.size == found.size or not (head or creation.exclusive)
    is_there = is_there and await _has(file, layout, range(layout.size))
    await file.commit()
    file.mirror.check()
    unchanged = head == [change for change in node.changes if change.overwrites]
    is_there &= unchanged and lay_out(0, head).size == layout.size and not node.fate
    node.born = False
    file.mirror.doubt(file.place)
    if is_there:
        file.queue.finish([creation, *head], found)
        raise Interrupted  # start again, with the file as it is
    # Even after a crash, what overwrites must not take that file for the one that it meant.
    file.queue.finish([creation], replace(found, size=0))
    raise Conflict(errno.EEXIST, "it is on the server already")


async def _is_our_doing(file: Writer, found: Entry | None) -> bool:
    """Whether `found` can be what the node's begun changes left, however far they came."""
    node, begun = file.node, file.node.begun_changes()
    if is_expected(found, node.entry) or not (begun and found) or found.is_dir:
        return is_expected(found, node.entry)
    layout = lay_out(node.stored_size, begun)
    old_bytes = max((c.begun or 0 for c in begun if c.kind is Kind.TRUNCATE), default=0)
    if not layout.base <= found.size <= max(layout.size, old_bytes):
        return False
    if found.size == layout.base and not any(change.overwrites for change in begun):
        return found.size == 0  # nothing has arrived, so the new stamp is not ours
    if old_bytes:  # they were to be reused, so they and ours lie mixed
        return True
    ours = range(layout.base, found.size)
    ends = ours[:_PROBE], ours[_PROBE:][-_PROBE:]
    return await _has(file, layout, ends[0]) and await _has(file, layout, ends[1])


async def _has(file: Writer, layout: Layout[Change], part: range) -> bool:
    """Whether the store's file has the layout's bytes there."""
    while part:
        ours = file.contents.pending(layout, part.start, len(part))
        if not ours or await read_fully(file.store, file.place.path, part.start, len(ours)) != ours:
            return False
        part = part[len(ours) :]
    return True
