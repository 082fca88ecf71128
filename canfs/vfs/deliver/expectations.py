"""Never destroy what the program was not shown."""

import errno

from canfs.store import Entry, Store
from canfs.vfs.contents import Contents
from canfs.vfs.errors import Conflict
from canfs.vfs.names import Place
from canfs.vfs.pending.changes import Change, Kind, Node, lay_out
from canfs.vfs.waiting import read_fully

_PROBE = 256


def changed_on_server(subject: str = "it") -> Conflict:
    return Conflict(errno.ESTALE, f"{subject} was changed on the server")


def is_expected(found: Entry | None, expected: Entry | None) -> bool:
    """A file that has gone is no surprise, since nothing of it can be destroyed."""
    if found is None or expected is None:
        return found is None
    restamped = None not in (expected.stamp, found.stamp) and expected.stamp != found.stamp
    changed = restamped or found.size != expected.size
    return found.is_dir == expected.is_dir and (found.is_dir or not changed)


def begun_changes(node: Node) -> list[Change]:
    return [change for change in node.changes if change.begun is not None]


async def is_our_doing(
    contents: Contents, store: Store, node: Node, place: Place, found: Entry | None
) -> bool:
    """Whether `found` can be what the node's begun changes left, however far they came."""
    begun = [change for change in begun_changes(node) if change.kind is not Kind.OPEN]
    if is_expected(found, node.entry) or not (begun and found) or found.is_dir:
        return is_expected(found, node.entry)
    layout = lay_out(node.entry.size if node.entry else 0, begun)
    old_bytes = max(
        (change.begun or 0 for change in begun if change.kind is Kind.TRUNCATE), default=0
    )
    if not layout.base <= found.size <= max(layout.size, old_bytes):
        return False
    if found.size == layout.base and not any(change.overwrites for change in begun):
        return found.size == 0  # nothing has arrived, so the new stamp is not ours
    # Where old bytes were to be reused, they and ours lie mixed. Elsewhere only ours can lie.
    starts = () if old_bytes else {layout.base, max(layout.base, found.size - _PROBE)}
    for start in sorted(starts):
        ours = contents.pending(layout, start, min(_PROBE, found.size - start)) or b""
        if await read_fully(store, place.path, start, len(ours)) != ours:
            return False
    return True
