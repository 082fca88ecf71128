"""All that is below a folder on the server."""

import errno
from dataclasses import dataclass, field

from canfs.catch_up import Patterns
from canfs.library.paths import join, naming
from canfs.library.transfers import Failures
from canfs.store import Entry, Interrupted, PartlyListed, Path, Store
from canfs.vfs.mirror.clock import same_version

_DEEPEST = 64


@dataclass
class Listing:
    entries: dict[Path, Entry] = field(default_factory=dict)
    """Each folder before what it holds, and otherwise by name."""
    unknown: set[Path] = field(default_factory=set)
    """What is there, but was excluded or could not be listed."""


async def walk(
    store: Store, top: Path, exclude: Patterns | None = None, failures: Failures | None = None
) -> Listing:
    """With `failures`, what cannot be listed below `top` does not stop the rest."""
    listing = Listing()

    async def enter(folder: Path) -> None:
        if len(folder) > _DEEPEST:
            reason = "folders nest without end; check the volume"
            raise OSError(errno.ELOOP, reason, join(folder[:4]))
        try:
            with naming(folder):
                entries = await store.list(folder)
        except PartlyListed as error:
            if not failures:
                raise
            failures.add(error)
            entries = error.entries
        for entry in sorted(entries, key=lambda entry: entry.name):
            path = (*folder, entry.name)
            if exclude and exclude.match(path, is_dir=entry.is_dir):
                listing.unknown.add(path)
                continue
            listing.entries[path] = entry
            if entry.is_dir and failures:
                listing.unknown.add(path)
                with failures.tolerated():
                    await enter(path)
                    listing.unknown.remove(path)
            elif entry.is_dir:
                await enter(path)

    await enter(top)
    return listing


def confirm_same_stick(then: Listing, now: Listing) -> None:
    """For after an interruption: half of one stick and half of another must not pass for a copy."""
    for path, old in then.entries.items():
        new = now.entries.get(path)
        if new is None or new.is_dir != old.is_dir:
            raise Interrupted
        if not (new.is_dir or new.size > old.size or same_version(old, new)):
            raise Interrupted
