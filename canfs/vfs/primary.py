"""Which volume is meant when the user names none.

With its stick out, or not yet found, a terminal may offer its own memory instead. That is no
substitute: a backup would take it for a stick whose files were all deleted, and a log would land
where nobody looks. So once a terminal's stick has served, no fixed volume ever does by itself.
"""

from collections.abc import Container

import trio

from canfs.store import Source, Store, Unreachable, Volume
from canfs.vfs.calls import unless_refused
from canfs.vfs.mirror.catalog import Catalog

LATE_STICK = 8.0
"""Seconds that a terminal never seen before gets to find its stick."""

_POLL = 0.5


async def choose_primary(
    source: Source, catalog: Catalog, *, patient: bool = False, needs_stick: bool = False
) -> Store:
    """`patient` is for a mount that may have started while the terminal was booting."""
    store = await source.store()
    served = await catalog.primaries()
    if not store.volume.removable:
        server = store.volume.server
        known = {name: flag for name, flag in served.items() if name.startswith(server)}
        # The first release did not note whether a volume was removable.
        unsure = None in known.values() and store.volume.identity not in known
        if needs_stick or unsure or any(known.values()):
            store = await first_stick(source) or _refuse(store.volume)
        elif patient and known.keys() <= {server} - {store.volume.identity}:
            store = await _late_stick(source, catalog, store, was_bare=bool(known)) or store
    await catalog.note_primary(store.volume.identity, removable=store.volume.removable)
    return store


async def first_stick(source: Source, passed_over: Container[str] = ()) -> Store | None:
    for name in await source.volumes():
        if name not in passed_over and (store := await source.store(name)).volume.removable:
            return store
    return None


async def _late_stick(
    source: Source, catalog: Catalog, fixed: Store, *, was_bare: bool
) -> Store | None:
    """`was_bare` if an earlier mount found no stick here, and did not live to end its wait."""
    with unless_refused():
        deadline = trio.current_time() + LATE_STICK
        there_before = [] if was_bare else await source.volumes()
        if not (fixed.traits.steady_primary or await first_stick(source)):
            await catalog.note_primary(fixed.volume.server, removable=False)
        while not fixed.traits.steady_primary and trio.current_time() < deadline:
            await trio.sleep(_POLL)
            if stick := await first_stick(source, there_before):
                return stick
    primary = await source.store()
    return primary if primary.volume.removable else None


def _refuse(fixed: Volume) -> Store:
    raise Unreachable(
        f"the stick is out, and canfs does not move to the fixed volume {fixed.name} by itself; "
        f"put the stick in, or give --volume {fixed.name}"
    )
