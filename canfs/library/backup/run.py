"""One run of a backup: choose the volume, list it, and bring `latest` up to date."""

import errno
import logging
from dataclasses import dataclass, field, replace

import trio

from canfs import disk, xdg
from canfs.catch_up import Patterns
from canfs.library.backup import ages
from canfs.library.backup.folder import Folder
from canfs.library.backup.plan import Plan, make_plan
from canfs.library.fetch import Fetch, Sighting
from canfs.library.paths import join
from canfs.library.transfers import Choices, Failures, Observer, Tally
from canfs.library.walk import Listing, confirm_same_stick, walk
from canfs.store import STAMP_RESOLUTION, Path, Source, Store
from canfs.vfs.mirror.catalog import Catalog
from canfs.vfs.primary import choose_primary, sticks

_log = logging.getLogger(__name__)

_MOST_PASSES = 3


@dataclass(frozen=True, kw_only=True)
class BackupChoices(Choices):
    volume: str | None = None
    keep: float | None = None
    """Seconds for which `replaced` holds a run. None is for ever."""


@dataclass
class Outcome:
    """What a run did or, if it was dry, would do."""

    new: set[Path] = field(default_factory=set)
    changed: set[Path] = field(default_factory=set)
    doubtful: set[Path] = field(default_factory=set)
    """In a dry run, what would be fetched only to compare it."""
    kept: list[Path] = field(default_factory=list)
    """Older versions, which went to `replaced`."""
    unchanged: int = 0
    failed: int = 0
    fetched_bytes: int = 0
    seconds: float = 0


async def back_up(
    source: Source, folder: Folder, observer: Observer, choices: BackupChoices
) -> Outcome:
    """Files that fail are reported to `observer`. What stops the whole run is raised."""
    began = trio.current_time()
    store = await _choose_volume(source, choices.volume, needs_stick=folder.state.removable)
    run = _Run(store, folder, observer, choices)
    await run.run()
    run.outcome.seconds = trio.current_time() - began
    return run.outcome


async def _choose_volume(source: Source, name: str | None, *, needs_stick: bool) -> Store:
    if name:
        return await source.store(name)
    catalog = Catalog(xdg.state_dir())
    try:
        store = await choose_primary(source, catalog, needs_stick=needs_stick)
    finally:
        with trio.CancelScope(shield=True):
            await catalog.close()
    if not store.volume.removable and (others := await sticks(source)):
        _log.warning(
            "backing up the fixed volume %s and not %s; choose with --volume",
            store.volume.name,
            others[0].volume.name,
        )
    return store


class _Run:
    """It is its own `Observer`, to count bytes and to hold failures back until the last pass."""

    def __init__(
        self, store: Store, folder: Folder, observer: Observer, choices: BackupChoices
    ) -> None:
        self.outcome = Outcome()
        self._store = store
        self._folder = folder
        self._observer = observer
        self._choices = choices
        self._errors: list[OSError] = []
        self._failures = Failures(self)

    def planned(self, size: int) -> None:
        self._observer.planned(size)

    def started(self, name: str) -> None:
        self._observer.started(name)

    def moved(self, size: int) -> None:
        self.outcome.fetched_bytes += size
        self._observer.moved(size)

    def failed(self, error: OSError) -> None:
        self._errors.append(error)

    async def run(self) -> None:
        """Go over the volume until a listing has held good to the end of its pass."""
        for number in range(1, _MOST_PASSES + 1):
            self._errors.clear()
            interruptions = self._store.interruptions
            listing = await self._list()
            await self._pass(listing, prunes=number == 1)
            is_sound = interruptions == self._store.interruptions
            if is_sound and all(error.errno != errno.ENOENT for error in self._errors):
                break
        if not is_sound:  # on a busy bus, mostly false alarms
            confirm_same_stick(listing, await self._list())
        for error in self._errors:
            self._observer.failed(error)
        self.outcome.failed = len(self._errors)
        if not self._errors and not self._choices.dry_run:
            await disk.run_blocking(self._folder.mark_complete)

    async def _list(self) -> Listing:
        return await walk(self._store, (), self._choices.exclude, self._failures)

    async def _pass(self, listing: Listing, *, prunes: bool) -> None:
        listed_at, outcome = trio.current_time(), self.outcome
        plan = await make_plan(self._store, self._folder, listing, force=self._choices.force)
        files = {path for path, entry in listing.entries.items() if not entry.is_dir}
        failed: set[Path] = set()
        if self._choices.dry_run:
            outcome.new, outcome.changed = set(plan.new), set(plan.changed)
            outcome.doubtful = set(plan.doubtful)
            outcome.kept = [path for paths in plan.gone.values() for path in paths]
            outcome.fetched_bytes = sum(listing.entries[path].size for path in plan.wanted)
        else:
            ages.note_run(self._folder.state.spells)
            # First, as it may be what makes room on a full disk.
            if prunes and self._choices.keep is not None:
                with self._failures.tolerated():
                    await disk.run_blocking(self._folder.prune, self._choices.keep)
            await disk.run_blocking(self._rearrange, listing, plan)
            failed = await self._fetch_all(listing, plan, listed_at)
            await disk.run_blocking(self._settle_parts, failed)
        outcome.unchanged = len(files - outcome.new - outcome.changed - outcome.doubtful - failed)

    def _rearrange(self, listing: Listing, plan: Plan) -> None:
        """All that needs no fetching."""
        folder = self._folder
        folder.begin_run()
        folder.save()
        for path, files in plan.gone.items():
            folder.retire(path)
            self.outcome.kept += files
        for path, entry in listing.entries.items():
            if entry.is_dir:
                with self._failures.tolerated():
                    folder.make_folder(path)
        for path in plan.shifted:
            with self._failures.tolerated():
                folder.set_time(path, listing.entries[path].stamp or 0)

    async def _fetch_all(self, listing: Listing, plan: Plan, listed_at: float) -> set[Path]:
        """Returns the files that failed."""
        failed = set(plan.wanted)
        self.planned(sum(listing.entries[path].size for path in plan.wanted))
        for path in plan.wanted:
            # From then on, a change gets another stamp than the one that we saw.
            await trio.sleep_until(listed_at + STAMP_RESOLUTION)
            seen = Sighting(path, listing.entries[path], listed_at, path in plan.telling)
            tally = Tally(self, seen.entry.size)
            with self._failures.tolerated():
                self.started(join(path))
                await self._fetch(seen, tally)
                failed.remove(path)
            tally.expect(0)
        return failed

    async def _fetch(self, seen: Sighting, tally: Tally) -> None:
        folder, path, key = self._folder, seen.path, join(seen.path)
        choices, state = self._choices, folder.state
        await disk.run_blocking(lambda: folder.settle_parts(key, for_good=False))
        if key in state.foreign:  # the user's word is about one file, not about its namesakes
            choices = replace(choices, append_only=Patterns())
        with folder.parts_of(path) as parts, folder.reading(path) as old:
            fetch = Fetch(self._store, seen, parts, choices, tally, old=old)
            try:
                part = await fetch.run()
            except BlockingIOError:  # it keeps changing, so its parts would only pile up
                self.outcome.kept += await disk.run_blocking(
                    lambda: folder.settle_parts(key, for_good=True)
                )
                raise
        if not fetch.is_settled:
            state.unsettled.add(key)
            await disk.run_blocking(folder.save)
        result = await disk.run_blocking(folder.install, path, part)
        state.foreign.discard(key)
        if fetch.is_settled:
            state.unsettled.discard(key)
        if result == "new":
            self.outcome.new.add(path)
        elif result != "same" and path not in self.outcome.new:
            self.outcome.changed.add(path)
        if result == "replaced":
            self.outcome.kept.append(path)

    def _settle_parts(self, failed: set[Path]) -> None:
        for key in self._folder.state.parts.keys() - map(join, failed):
            with self._failures.tolerated():
                self.outcome.kept += self._folder.settle_parts(key, for_good=True)
        self._folder.save()
