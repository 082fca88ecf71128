"""Compare a volume's listing with `latest`: what is new, changed, gone, or only looks the same."""

import math
import os
import stat
from dataclasses import dataclass, field

from canfs import catch_up, disk
from canfs.library import transfers
from canfs.library.backup.folder import Folder
from canfs.library.paths import join
from canfs.library.walk import Listing
from canfs.store import Entry, Path, Store
from canfs.vfs.mirror.clock import Clock, common_shift, hours_apart, same_version

_SPOT_CHECKS = 3


@dataclass
class Plan:
    new: list[Path] = field(default_factory=list)
    changed: list[Path] = field(default_factory=list)
    doubtful: list[Path] = field(default_factory=list)
    """Files that look the same, where that proves nothing."""
    shifted: list[Path] = field(default_factory=list)
    """Files whose stamps summer time has moved."""
    gone: dict[Path, list[Path]] = field(default_factory=dict)
    """What is to leave `latest`, each with the files that it is or holds."""
    telling: set[Path] = field(default_factory=set)
    """Files whose stamps would show a change."""

    @property
    def wanted(self) -> list[Path]:
        """What is surely missing comes first, in case the terminal is not on for long."""
        return [*self.new, *self.changed, *self.doubtful]


async def make_plan(store: Store, folder: Folder, listing: Listing, *, force: bool) -> Plan:
    """Also brings the folder's state up to date, in memory."""
    state, held = folder.state, await disk.run_blocking(folder.held)
    plan = Plan(gone=_gone(held, listing))
    files = {path: entry for path, entry in listing.entries.items() if not entry.is_dir}
    copies = {path: _entry(status) for path, status in held.items() if stat.S_ISREG(status.st_mode)}
    await _recognise(store, folder, list(copies))
    state.foreign |= {  # edited here, or they would have the time that we gave them
        join(path)
        for path in files.keys() & copies.keys()
        if copies[path].stamp is None and files[path].stamp is not None
    }
    pairs = {
        path: (copies[path], entry)
        for path, entry in files.items()
        if path in copies and join(path) not in state.foreign
    }

    clock, shift = Clock(*state.clock), common_shift(pairs.values())
    if clock.stuck_at is not None:
        clock.stuck_at += shift
    plan.shifted = [path for path, pair in pairs.items() if shift and hours_apart(*pair) == shift]
    alike = {*plan.shifted, *(path for path, pair in pairs.items() if same_version(*pair))}
    for path in pairs.keys() - alike:
        clock.observe(*pairs[path])
    stamps = {entry.stamp for entry in files.values()} if len(files) > 1 else ()

    def is_trusted(path: Path) -> bool:
        tells = clock.shows_changes(files[path].stamp, stamps)
        return tells and join(path) not in state.unsettled and not force

    trusted = {path: files[path] for path in alike if is_trusted(path)}
    is_odd = plan.gone or shift or not clock.runs
    if is_odd and (liar := await _spot_check(store, folder, trusted)):
        clock.stuck_at = files[liar].stamp
        state.foreign |= set(map(join, trusted))
        trusted = {}
    state.clock = clock.facts()

    plan.telling = {path for path in files if clock.shows_changes(files[path].stamp, stamps)}
    plan.shifted = [path for path in plan.shifted if path in trusted]
    for path, entry in files.items():
        if path not in copies:
            plan.new.append(path)
        elif path not in trusted:
            copy = copies[path]
            looks_same = copy.size == entry.size and (entry.stamp in (None, copy.stamp))
            (plan.doubtful if looks_same else plan.changed).append(path)
    return plan


def _entry(status: os.stat_result) -> Entry:
    """Only a time in whole seconds can be one that we gave the file."""
    seconds, fraction = divmod(status.st_mtime_ns, 10**9)
    return Entry("", is_dir=False, size=status.st_size, stamp=None if fraction else seconds)


def _gone(held: dict[Path, os.stat_result], listing: Listing) -> dict[Path, list[Path]]:
    gone: dict[Path, list[Path]] = {}
    for path, status in held.items():
        lineage = [path[:length] for length in range(1, len(path) + 1)]
        top = next((each for each in lineage if each in gone), None)
        if top is None and listing.unknown.isdisjoint(lineage[:-1]):
            entry = listing.entries.get(path)
            kind = stat.S_IFDIR if entry and entry.is_dir else stat.S_IFREG
            if stat.S_IFMT(status.st_mode) != kind if entry else path not in listing.unknown:
                top, gone[path] = path, []
        if top and not stat.S_ISDIR(status.st_mode):
            gone[top].append(path)
    return gone


async def _recognise(store: Store, folder: Folder, copies: list[Path]) -> None:
    """Keep nothing that was learned of one stick for another."""
    state = folder.state
    try:
        capacity = (await store.space()).total
    except OSError as error:
        if transfers.is_interruption(error):
            raise
        capacity = 0  # not every server will say
    # A served folder's disk may change its size a little.
    same_size = math.isclose(capacity, state.capacity, rel_tol=0.01)
    if store.volume.identity != state.identity or not same_size:
        state.foreign, state.clock = set(map(join, copies)), Clock().facts()
        for parts in state.parts.values():
            parts[-1].safe = 0
    state.identity, state.capacity = store.volume.identity, capacity
    state.removable = store.volume.removable
    state.foreign &= set(map(join, copies))
    state.unsettled &= set(map(join, copies))


async def _spot_check(store: Store, folder: Folder, files: dict[Path, Entry]) -> Path | None:
    """One of the newest files that differs from its copy, though its size and stamp do not.

    Nothing else gives away a clock that stopped at a likely time, or a stick that looks the same.
    """
    newest = sorted(files, key=lambda path: (-(files[path].stamp or 0), files[path].size, path))
    for path in [path for path in newest if files[path].size][:_SPOT_CHECKS]:
        whole = range(files[path].size)
        ends = whole[: catch_up.SAMPLE], whole[catch_up.SAMPLE :][-catch_up.SAMPLE :]
        try:
            with folder.reading(path) as copy:
                agrees = copy is None or await catch_up.agrees(
                    store, path, transfers.copy_of(copy), ends
                )
            await store.commit(path)
        except OSError as error:
            if transfers.is_interruption(error):
                raise
            continue  # in use, or just deleted: no evidence either way
        if not agrees:
            return path
    return None
