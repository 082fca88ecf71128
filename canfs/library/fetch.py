"""Bring one version of one file from a store into a local part file.

A part fills from its start, so at any moment it is the beginning of the file, and a later run can
go on with it. Bytes come from an older copy where `catch_up` vouches for them, or else off the bus.

The server may change the file meanwhile. Its size and stamp, before and after, tell whether it did.
A log that only grew is kept as far as it went. Any other change means a second attempt.
"""

import os
import secrets
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from typing import Protocol

import trio

from canfs import catch_up, disk
from canfs.library import local, transfers
from canfs.library.paths import join
from canfs.library.transfers import Choices, Tally
from canfs.store import STAMP_RESOLUTION, Entry, Path, Store

_CHECKPOINT_SECONDS = 2
_WORTH_A_FRESH_LOOK = 8192  # bytes: a smaller file is cheap to fetch twice
_PROBE, _PROBE_SPACING = 64, 4096
_COPY_STEP = 2**20


@dataclass
class Part:
    """A file on its way. `size` and `stamp` are those of the version that it is to become."""

    name: str
    size: int
    stamp: int | None
    safe: int = 0
    """Bytes that are on the disk."""
    unsettled: int = 0
    """Bytes read so soon after the stamp was seen that a change could have kept that stamp."""


class Parts(Protocol):
    """Where one file's parts lie, and the record of them that outlasts this run."""

    @property
    def folder(self) -> int: ...

    def last(self) -> Part | None: ...

    def note(self, part: Part) -> None:
        """A new part supersedes the last, which may be all that is left of an older version."""


@dataclass(frozen=True)
class Sighting:
    """A file as the server showed it."""

    path: Path
    entry: Entry
    since: float
    """By trio's clock, when it was first seen so."""
    stamp_tells: bool
    """Whether any change would show in its stamp."""


class Fetch:
    """`old` is an older copy, open for reading. `echo` gets all new bytes as they come."""

    def __init__(
        self,
        store: Store,
        seen: Sighting,
        parts: Parts,
        choices: Choices,
        tally: Tally,
        *,
        old: int | None = None,
        echo: Callable[[bytes], Awaitable[None]] | None = None,
    ) -> None:
        self.is_settled = False
        """Whether the part was read so late that any change since has a later stamp."""
        self._store = store
        self._seen = seen
        self._path = seen.path
        self._parts = parts
        self._choices = choices
        self._tally = tally
        self._old = old
        self._echo = echo
        self._probes: list[range] = []

    async def run(self) -> Part:
        """Returns the whole part, safe on the disk."""
        if self._seen.entry.size > _WORTH_A_FRESH_LOOK:
            await self._look_again()
        earlier = None if self._choices.force else self._parts.last()
        for is_last in (True,) if self._echo else (False, True):
            with ExitStack() as files:
                part, output = await self._begin(earlier, files)
                filled = await self._fill(part, output)
                await self._look_again()
                is_whole = filled and await self._is_one_version(part, output, is_last)
            await self._store.commit(self._path)
            if is_whole:
                return part
            earlier = None
        raise transfers.changed(join(self._path))

    @property
    def _settles_at(self) -> float:
        return self._seen.since + STAMP_RESOLUTION

    async def _look_again(self) -> None:
        known, entry = self._seen.entry, await self._store.stat(self._path)
        if entry.is_dir:
            raise transfers.changed(join(self._path))
        if entry.stamp is None:  # some servers give stamps only in listings
            entry = replace(entry, stamp=known.stamp)
        if (entry.size, entry.stamp) != (known.size, known.stamp):
            self._seen = replace(self._seen, entry=entry, since=trio.current_time())

    async def _begin(self, earlier: Part | None, files: ExitStack) -> tuple[Part, int]:
        """The earlier part if the file still begins so, or else a new one; and its descriptor."""
        entry, folder = self._seen.entry, self._parts.folder
        if earlier and earlier.safe:
            with suppress(FileNotFoundError):
                output = files.enter_context(local.opened(folder, earlier.name, os.O_RDWR))
                if await self._can_resume(earlier, output):
                    earlier.size, earlier.stamp, earlier.unsettled = entry.size, entry.stamp, 0
                    return earlier, output
        part = Part(f".canfs-{secrets.token_hex(8)}.part", entry.size, entry.stamp)
        self._parts.note(part)
        return part, files.enter_context(local.opened(folder, part.name, os.O_RDWR | os.O_CREAT))

    async def _can_resume(self, part: Part, output: int) -> bool:
        await trio.sleep_until(self._settles_at)
        if self._can_catch_up:
            return await self._catches_up(part, output)
        return (
            self._seen.stamp_tells
            and (part.size, part.stamp) == (self._seen.entry.size, self._seen.entry.stamp)
            and await transfers.ends_agree(
                self._store, self._path, output, part.safe, part.unsettled
            )
        )

    @property
    def _can_catch_up(self) -> bool:
        has_a_way = self._store.traits.digests or self._choices.append_only.match(self._path)
        return has_a_way and self._choices.shortcuts and not self._choices.force

    async def _still_good(self, copy: catch_up.Copy, stamp: int | None) -> list[range]:
        entry = self._seen.entry
        # A file that was written and has not grown was rewritten, whatever the user said.
        plausible = entry.size > copy.size or entry.stamp in (None, stamp)
        append_only = plausible and self._choices.append_only.match(self._path)
        return await catch_up.still_good(
            self._store, self._path, entry.size, copy, append_only=append_only
        )

    async def _catches_up(self, part: Part, output: int) -> bool:
        """Whether `catch_up` vouches for all of the part."""
        copy = transfers.copy_of(output, part.size, part.safe)
        good = await self._still_good(copy, part.stamp)
        if len(good) != 1 or good[0].start:
            return False
        return await self._agrees(output, [range(good[0].stop, part.safe)])

    async def _agrees(self, output: int, parts: list[range]) -> bool:
        return await catch_up.agrees(self._store, self._path, transfers.copy_of(output), parts)

    async def _reusable(self, start: int) -> list[range]:
        """What the old copy can give from `start` on."""
        if self._old is None or not self._can_catch_up:
            return []
        status = os.fstat(self._old)
        if status.st_size <= start:
            return []
        good = await self._still_good(transfers.copy_of(self._old), int(status.st_mtime))
        return [rest for each in good if (rest := range(max(each.start, start), each.stop))]

    async def _fill(self, part: Part, output: int) -> bool:
        """False if the file turns out to be another."""
        self.is_settled = trio.current_time() >= self._settles_at
        self._probes = [range(part.safe)[-_PROBE:]] if part.safe else []
        os.ftruncate(output, part.safe)
        os.lseek(output, part.safe, os.SEEK_SET)
        interruptions = self._store.interruptions
        reusable = await self._reusable(part.safe)
        self._tally.expect(part.size - part.safe - sum(map(len, reusable)))
        due = trio.current_time() + _CHECKPOINT_SECONDS
        try:
            while (position := os.lseek(output, 0, os.SEEK_CUR)) < part.size:
                if reusable and reusable[0].start == position:
                    await disk.run_blocking(self._copy_old, reusable.pop(0), output)
                    continue
                is_early = trio.current_time() < self._settles_at
                end = reusable[0].start if reusable else part.size
                data = await self._store.read(self._path, position, end - position)
                if interruptions != self._store.interruptions:
                    interruptions = self._store.interruptions
                    if not await transfers.ends_agree(self._store, self._path, output, position):
                        return False
                if not data:
                    return False
                await self._take(data, position, output)
                if is_early:
                    part.unsettled = position + len(data)
                if trio.current_time() >= due:
                    await disk.run_blocking(self._checkpoint, part, output)
                    due = trio.current_time() + _CHECKPOINT_SECONDS
        finally:
            with trio.CancelScope(shield=True):
                await disk.run_blocking(self._checkpoint, part, output)
        return True

    def _copy_old(self, wanted: range, output: int) -> None:
        assert self._old is not None
        while wanted:
            data = os.pread(self._old, min(len(wanted), _COPY_STEP), wanted.start)
            if not data:
                raise transfers.changed(self._path[-1])
            local.write_all(output, data)
            wanted = wanted[len(data) :]

    async def _take(self, data: bytes, position: int, output: int) -> None:
        if position and (not self._probes or position - self._probes[-1].stop >= _PROBE_SPACING):
            self._probes.append(range(position)[-_PROBE:])
        local.write_all(output, data)
        self._tally.moved(len(data))
        if self._echo:
            await self._echo(data)

    def _checkpoint(self, part: Part, output: int) -> None:
        os.fsync(output)
        part.safe = os.fstat(output).st_size
        self._parts.note(part)

    async def _is_one_version(self, part: Part, output: int, is_last: bool) -> bool:
        """Whether a full part is the file as it once was.

        A rewrite between two reads shows in the bytes just before the second: those are the probes.
        """
        entry, whole = self._seen.entry, range(part.size)
        probes = [whole[: catch_up.SAMPLE], *self._probes]
        if (entry.size, entry.stamp) == (part.size, part.stamp):
            return self._seen.stamp_tells or not self._probes or await self._agrees(output, probes)
        if entry.size <= part.size:
            return False
        if self._can_catch_up and part.size >= catch_up.SAMPLE:
            return await self._catches_up(part, output)
        if not is_last:
            # Only a log goes on growing. What has come to rest can be had exactly as it is.
            await trio.sleep(STAMP_RESOLUTION)
            await self._look_again()
            if self._seen.entry.size <= entry.size:
                return False
        if not self._choices.shortcuts:
            return await self._agrees(output, [whole])
        return await self._agrees(output, [*probes, whole[-_PROBE:]])
