"""The store's read-only attribute, which stands for a mode that does not let the owner write."""

from canfs.store import Entry
from canfs.vfs.calls import insist, unless_refused
from canfs.vfs.metadata import Metadata
from canfs.vfs.mirror.lookups import Mirror
from canfs.vfs.names import Place


async def set_read_only(mirror: Mirror, place: Place, entry: Entry, read_only: bool) -> None:
    await insist(mirror.store.set_flags, place.path, is_dir=entry.is_dir, read_only=read_only)
    mirror.flagged(place.key, read_only)


async def lift(mirror: Mirror, place: Place, entry: Entry | None, change: Metadata) -> None:
    """Whoever made a file read-only may still write to it through an earlier open."""
    record = mirror.record(place.key)
    is_protected = record and record.entry and record.entry.read_only
    if entry and record and is_protected and (record.kept.protects or change.mode is not None):
        await set_read_only(mirror, place, entry, False)


async def protect(mirror: Mirror, place: Place) -> None:
    """Never a folder, which root's rsync fills after its chmod. A refusal leaves the mode."""
    record = mirror.record(place.key)
    entry = record.entry if record and record.kept.protects else None
    if entry and not (entry.read_only or entry.is_dir):
        with unless_refused():
            await set_read_only(mirror, place, entry, True)
