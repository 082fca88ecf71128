"""Copy files and folders from the server, going on from where an earlier run stopped.

A file arrives under a hidden name and takes its own only when whole.
"""

import errno
import os
import stat
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import asdict
from typing import Any

import trio

from canfs import disk
from canfs.library import local, transfers
from canfs.library.connection import Connection, store_of
from canfs.library.fetch import Fetch, Part, Sighting
from canfs.library.journal import Journal
from canfs.library.paths import join, naming, split
from canfs.library.transfers import Choices, Failures, Observer, Tally
from canfs.library.walk import Listing, confirm_same_stick, walk
from canfs.store import STAMP_RESOLUTION, Entry, Path, Store, os_error
from canfs.vfs.mirror.clock import Clock


async def download(
    connection: Connection, source: str, target: str, observer: Observer, **how: Any
) -> None:
    """As `cp -r`, with `Choices`. In a folder, files whose size and time match are skipped."""
    choices, remote, store = Choices(**how), split(source), await store_of(connection)
    with naming(remote):
        entry = await store.stat(remote)
    into = not transfers.names_content(source)
    if into and choices.exclude.match(remote, is_dir=entry.is_dir):
        return
    identity = "get", store.volume.identity, join(remote), str(into), os.path.abspath(target)
    with Journal(*identity) as journal:
        # A folder that the interrupted run made is the copy itself, not a place to put it.
        if into and os.path.isdir(target) and not (entry.is_dir and journal.get("made")):
            top, first = target, remote[-1:]
        elif entry.is_dir:
            if not os.path.isdir(target) and not choices.dry_run:
                os.mkdir(target)
                journal.set("made", True)
            top, first = target, ()
        elif target.endswith("/"):
            raise OSError(errno.ENOENT, "no such folder; create it first", target)
        else:
            top, name = os.path.split(os.path.realpath(target))
            first = (name,)
        await _Download(store, journal, observer, top, choices).run(remote, entry, first)


async def stream(
    connection: Connection,
    source: str,
    write: Callable[[bytes], Awaitable[None]],
    observer: Observer,
    **how: Any,
) -> None:
    """Pass a file to `write` as it arrives. If it was rewritten meanwhile, raise at the end."""
    choices, remote, store = Choices(**how), split(source), await store_of(connection)
    with naming(remote):
        entry = await store.stat(remote)
    if entry.is_dir:
        raise os_error(errno.EISDIR, remote)
    if choices.exclude.match(remote):
        return
    observer.started(join(remote))
    if choices.dry_run:
        return
    observer.planned(entry.size)
    seen = _sighting(remote, entry, trio.current_time())
    with tempfile.TemporaryDirectory() as top, local.parent_of(top, remote[-1:]) as folder:
        parts = _Parts(Journal(), "", folder)
        await Fetch(store, seen, parts, choices, Tally(observer, entry.size), echo=write).run()


def _sighting(path: Path, entry: Entry, since: float) -> Sighting:
    return Sighting(path, entry, since, stamp_tells=not Clock().is_dead(entry.stamp))


class _Parts:
    """A file's one part, which lies beside it."""

    def __init__(self, journal: Journal, key: str, folder: int) -> None:
        self.folder = folder
        self._journal = journal
        self._key = key

    def last(self) -> Part | None:
        saved = self._journal.get(self._key)
        return Part(**saved) if saved else None

    def note(self, part: Part) -> None:
        if (last := self.last()) and last.name != part.name:
            self.drop(last)
        self._journal.set(self._key, asdict(part))

    def drop(self, part: Part | None) -> None:
        if part:
            with suppress(OSError):
                os.unlink(part.name, dir_fd=self.folder)
            self._journal.set(self._key, None)


class _Download:
    def __init__(
        self, store: Store, journal: Journal, observer: Observer, top: str, choices: Choices
    ) -> None:
        self._store = store
        self._journal = journal
        self._observer = observer
        self._top = top
        self._choices = choices
        self._failures = Failures(observer)

    async def run(self, source: Path, top: Entry, first: Path) -> None:
        """Copy `source`, which is `top`, to `first` in the target."""
        interruptions = self._store.interruptions
        listing = await self._list(source) if top.is_dir else Listing()
        found, listed_at = {source: top, **listing.entries}, trio.current_time()
        self._observer.planned(sum(entry.size for entry in found.values()))
        made: set[Path] = {()}
        for remote, entry in found.items():
            path, tally = first + remote[len(source) :], Tally(self._observer, entry.size)
            if path and path[:-1] in made:
                with self._failures.tolerated():
                    if entry.is_dir:
                        self._make_folder(path)
                        made.add(path)
                    else:
                        seen = _sighting(remote, entry, listed_at)
                        await self._file(seen, path, tally, may_skip=top.is_dir)
            tally.expect(0)
        if top.is_dir and interruptions != self._store.interruptions:
            confirm_same_stick(listing, await self._list(source))
        if not self._failures.any and not self._choices.dry_run:
            self._tidy_up()

    async def _list(self, source: Path) -> Listing:
        return await walk(self._store, source, self._choices.exclude, self._failures)

    def _tidy_up(self) -> None:
        for key in self._journal.keys():  # noqa: SIM118
            if key.startswith("/"):  # its file has since gone from the server
                with suppress(OSError), local.parent_of(self._top, split(key)) as folder:
                    parts = _Parts(self._journal, key, folder)
                    parts.drop(parts.last())
        self._journal.clear()

    def _make_folder(self, path: Path) -> None:
        if not self._choices.dry_run:
            with local.parent_of(self._top, path) as folder:
                local.make_folder(folder, path[-1])

    async def _file(self, seen: Sighting, path: Path, tally: Tally, *, may_skip: bool) -> None:
        target, targets, old = os.path.join(self._top, *path), self._choices.targets, None

        def claim(found: os.stat_result) -> None:
            """On a local disk that ignores case, two names may lead to one file."""
            targets.claim((target.casefold(), found.st_ino), join(seen.path))

        targets.claim(target, join(seen.path))
        with suppress(FileNotFoundError), local.parent_of(self._top, path) as folder:
            old = os.lstat(path[-1], dir_fd=folder)
            if not stat.S_ISREG(old.st_mode):
                reason = "is not a plain file, so it is left alone; copy elsewhere"
                raise OSError(errno.EEXIST, reason)
        if old:
            claim(old)
        skips = may_skip and seen.stamp_tells and not self._choices.force
        if skips and old and transfers.looks_current(old, seen.entry):
            return
        self._observer.started(join(seen.path))
        if not self._choices.dry_run:
            with local.parent_of(self._top, path) as folder:
                await self._fetch(seen, path, folder, tally)
                claim(os.lstat(path[-1], dir_fd=folder))

    async def _fetch(self, seen: Sighting, path: Path, folder: int, tally: Tally) -> None:
        parts, began, old = _Parts(self._journal, join(path), folder), time.time(), None
        try:
            with ExitStack() as files:
                with suppress(FileNotFoundError, PermissionError):
                    old = files.enter_context(local.opened(folder, path[-1]))
                part = await Fetch(self._store, seen, parts, self._choices, tally, old=old).run()
            await disk.run_blocking(_install, part, folder, path[-1], began)
        except BaseException as error:
            if not (transfers.is_interruption(error) and self._journal.is_kept):
                parts.drop(parts.last())
            raise
        self._journal.set(join(path), None)


def _install(part: Part, folder: int, name: str, began: float) -> None:
    """Put a whole part in the file's place, with the old file's owner and mode."""
    with local.opened(folder, part.name) as output:
        with suppress(OSError):  # there is no old file, or this disk keeps no such things
            old = os.lstat(name, dir_fd=folder)
            if stat.S_ISREG(old.st_mode):
                os.fchmod(output, old.st_mode & 0o777)
                os.fchown(output, old.st_uid, old.st_gid)
        if part.stamp is not None:
            # A file this fresh may change again and keep its stamp, so it must not look up to date.
            is_fresh = abs(began - part.stamp) <= STAMP_RESOLUTION
            with suppress(OSError):
                os.utime(output, ns=(time.time_ns(), part.stamp * 10**9 + is_fresh * 10**6))
        os.fsync(output)
    os.replace(part.name, name, src_dir_fd=folder, dst_dir_fd=folder)
    os.fsync(folder)
