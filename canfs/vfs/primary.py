"""Which volume is meant when the user names none.

With its stick out, or not yet found, a terminal may offer its own memory instead. That is no
substitute: a backup would take it for a stick whose files were all deleted, and a log would land
where nobody looks. So once a terminal's stick has served, no fixed volume ever does by itself.
"""

import trio

from canfs.store import Interrupted, Source, Store, Unreachable, Volume
from canfs.vfs.calls import unless_refused
from canfs.vfs.mirror.catalog import Catalog, Label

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
        is_new = known.keys() <= {server} - {store.volume.identity}
        may_stand_in = is_new and not store.traits.steady_primary
        if may_stand_in and (used := await catalog.sticks(server)) and not await sticks(source):
            await catalog.note_primary(used[0], removable=True)  # it has served under its name
            needs_stick = True
        if needs_stick or unsure or any(known.values()):
            store = next(iter(await sticks(source)), None) or _refuse(store.volume)
        elif patient and may_stand_in:
            store = await _late_stick(source, catalog, store, was_bare=bool(known)) or store
    await catalog.note_primary(store.volume.identity, removable=store.volume.removable)
    return store


async def may_be_primary(label: Label, catalog: Catalog) -> bool:
    """Without asking its server, whether `choose_primary` is likely to pick a known medium."""
    server = label.identity.removesuffix(label.volume)
    served = [
        name for name in await catalog.primaries() if name.startswith(server) and name != server
    ]
    if label.removable:
        return not served or any(map(label.is_of, served))
    return bool(served) and all(map(label.is_of, served))


async def sticks(source: Source) -> list[Store]:
    stores = [await source.store(name) for name in await source.volumes()]
    return [store for store in stores if store.volume.removable]


async def _late_stick(
    source: Source, catalog: Catalog, fixed: Store, *, was_bare: bool
) -> Store | None:
    """`was_bare` if an earlier wait found no stick here, and was cut short."""
    interruptions, deadline = fixed.interruptions, trio.current_time() + LATE_STICK
    with unless_refused():
        if not (there_before := [] if was_bare else await sticks(source)):
            await catalog.note_primary(fixed.volume.server, removable=False)
        while trio.current_time() < deadline:
            await trio.sleep(_POLL)
            if new := [stick for stick in await sticks(source) if stick not in there_before]:
                return new[0]
    primary = await source.store()
    if primary.volume.removable:
        return primary
    if fixed.gone or fixed.interruptions != interruptions:
        raise Interrupted  # it may have booted again, and its stick be late again
    return None


def _refuse(fixed: Volume) -> Store:
    raise Unreachable(
        f"the stick is out, and canfs does not move to the fixed volume {fixed.name} by itself; "
        f"put the stick in, or give --volume {fixed.name}"
    )
