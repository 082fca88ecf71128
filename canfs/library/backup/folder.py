"""The backup's folder on the local disk. Every call blocks."""

import errno
import fcntl
import itertools
import os
import re
import shutil
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Literal

from canfs.library import local
from canfs.library.backup import ages
from canfs.library.backup.state import State
from canfs.library.fetch import Part
from canfs.library.paths import join, split
from canfs.store import Path

_LATEST, _REPLACED, _OURS = "latest", "replaced", ".canfs"
_STATE, _LAST_COMPLETE = (_OURS, "state.json"), ("last-complete",)
_TIME = "%Y-%m-%dT%H%M%SZ"  # no colons, which FAT and SMB cannot hold
_RUN_NAME = re.compile(r"(\d{4}-\d\d-\d\dT\d{6}Z)(-\d+)?")
_COMPARE_STEP = 2**20
_LONGEST_NAME = 255
_PARTIAL = b".partial"


@contextmanager
def open_folder(top: str, *, read_only: bool = False) -> Iterator["Folder"]:
    """Make the folder and hold it against other runs, unless it is only to be read."""
    with ExitStack() as held:
        if not read_only:
            os.makedirs(top, exist_ok=True)
            with local.parent_of(top, (_OURS, "lock"), make=True) as ours:
                lock = held.enter_context(local.opened(ours, "lock", os.O_RDWR | os.O_CREAT))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                reason = "another backup is using this folder; wait for it to end, or stop it"
                raise OSError(errno.EBUSY, reason, top) from None
        yield Folder(top)


class Folder:
    def __init__(self, top: str) -> None:
        self._top = top
        saved = self._read(_STATE)
        self.state = State() if saved is None else State.decode(saved, os.path.join(top, *_STATE))
        self._run: str | None = None

    def save(self) -> None:
        self._write(_STATE, self.state.encode())

    @property
    def last_complete(self) -> str | None:
        return (self._read(_LAST_COMPLETE) or b"").decode(errors="replace").strip() or None

    def mark_complete(self) -> None:
        now = datetime.fromtimestamp(time.time(), UTC)
        self._write(_LAST_COMPLETE, f"{now:%Y-%m-%dT%H:%M:%SZ}\n".encode())

    def held(self) -> dict[Path, os.stat_result]:
        """All that is in `latest`, each folder before what it holds."""
        found = {}

        def enter(path: Path) -> None:
            with local.parent_of(self._top, (_LATEST, *path, "*")) as folder:
                inside = {name: os.lstat(name, dir_fd=folder) for name in os.listdir(folder)}
            for name, status in sorted(inside.items()):
                found[*path, name] = status
                if stat.S_ISDIR(status.st_mode):
                    enter((*path, name))

        if os.path.lexists(os.path.join(self._top, _LATEST)):
            enter(())
        return found

    @contextmanager
    def reading(self, path: Path) -> Iterator[int | None]:
        """A file in `latest`, or None if there is none."""
        with ExitStack() as files:
            descriptor = None
            with (
                suppress(FileNotFoundError, NotADirectoryError),
                local.parent_of(self._top, (_LATEST, *path)) as folder,
            ):
                if stat.S_ISREG(os.lstat(path[-1], dir_fd=folder).st_mode):
                    descriptor = files.enter_context(local.opened(folder, path[-1]))
            yield descriptor

    def begin_run(self) -> None:
        """Have what is replaced from now on go to a new folder, and clear what a crash has left."""
        self._run = None
        self.make_folder(())
        known = {part.name for parts in self.state.parts.values() for part in parts}
        with self._ours() as ours:
            present = {name for name in os.listdir(ours) if name.endswith(".part")}
            for name in present - known:  # no byte of it was ever safe
                os.unlink(name, dir_fd=ours)
        self.state.parts = {
            key: left
            for key, parts in self.state.parts.items()
            if (left := [part for part in parts if part.name in present])
        }

    def make_folder(self, path: Path) -> None:
        with local.parent_of(self._top, (_LATEST, *path)) as folder:
            local.make_folder(folder, (_LATEST, *path)[-1])

    def set_time(self, path: Path, stamp: int) -> None:
        with local.parent_of(self._top, (_LATEST, *path)) as folder:
            os.utime(path[-1], (time.time(), stamp), dir_fd=folder, follow_symlinks=False)

    def retire(self, path: Path, *, leave: bool = False) -> None:
        """Move a file or a whole folder from `latest` to `replaced`.

        With `leave`, a file stays in `latest` too if the disk has hard links, so that its
        successor can take its place in one step.
        """
        with local.parent_of(self._top, (_LATEST, *path)) as folder:
            self._keep(folder, path[-1], path, link=leave)

    def install(self, path: Path, part: Part) -> Literal["new", "same", "grown", "replaced"]:
        """Make a whole part the file at `path`, and say how it compares with the one before."""
        with self._ours() as ours, local.opened(ours, part.name) as new, self.reading(path) as old:
            outcome: Literal["new", "same", "grown", "replaced"] = "new"
            if old is not None and not _begins_with(new, old):
                outcome = "replaced"
                self.retire(path, leave=True)
            elif old is not None:
                outcome = "same" if os.fstat(old).st_size == part.size else "grown"
            if outcome == "same":
                if part.stamp is not None:
                    self.set_time(path, part.stamp)
                os.unlink(part.name, dir_fd=ours)
            else:
                if part.stamp is not None:
                    os.utime(new, (time.time(), part.stamp))
                os.fsync(new)
                with local.parent_of(self._top, (_LATEST, *path)) as folder:
                    os.replace(part.name, path[-1], src_dir_fd=ours, dst_dir_fd=folder)
                    os.fsync(folder)
        _forget(self.state, join(path), part)
        return outcome

    @contextmanager
    def parts_of(self, path: Path) -> Iterator["_Parts"]:
        """Local errors in the block name the file in `latest`."""
        with (
            self._ours() as ours,
            local.parent_of(self._top, (_LATEST, *path)),
        ):
            yield _Parts(self, join(path), ours)

    def settle_parts(self, key: str, *, for_good: bool) -> list[Path]:
        """Delete a file's parts that add nothing, but for the one that may yet be resumed.

        `for_good` spares none, and moves the others to `replaced`. Returns their paths there.
        """
        path, parts, kept = split(key), self.state.parts.get(key, []), []
        with self._ours() as ours, self.reading(path) as whole:
            for part in parts[:] if for_good else parts[:-1]:
                with ExitStack() as files:
                    opened = {
                        p.name: files.enter_context(local.opened(ours, p.name)) for p in parts
                    }
                    this = opened.pop(part.name)
                    others = [each for each in (whole, *opened.values()) if each is not None]
                    is_spare = not os.fstat(this).st_size or any(
                        _begins_with(other, this) for other in others
                    )
                if is_spare:
                    os.unlink(part.name, dir_fd=ours)
                elif for_good:
                    name = os.fsencode(path[-1])[: _LONGEST_NAME - len(_PARTIAL)] + _PARTIAL
                    kept.append((*path[:-1], os.fsdecode(name)))
                    self._keep(ours, part.name, kept[-1])
                else:
                    continue
                _forget(self.state, key, part)
        return kept

    def prune(self, keep: float) -> None:
        """Delete the runs in `replaced` that are more than `keep` seconds old."""
        with suppress(FileNotFoundError), local.parent_of(self._top, (_REPLACED, "*")) as replaced:
            for name in os.listdir(replaced):
                if self._age(name) > keep:
                    shutil.rmtree(name, dir_fd=replaced)

    def _age(self, name: str) -> float:
        """0 for what is not ours."""
        with suppress(ValueError):
            if match := _RUN_NAME.fullmatch(name):
                then = datetime.strptime(match[1], _TIME).replace(tzinfo=UTC)
                return time.time() - ages.counted_from(self.state.spells, then.timestamp())
        return 0

    def _keep(self, folder: int, name: str, path: Path, *, link: bool = False) -> None:
        """Give `name` in `folder` its place in `replaced`, where nothing is ever overwritten."""
        if self._run is None or not self._is_free((_REPLACED, self._run, *path)):
            self._run = self._new_run()
        with local.parent_of(self._top, (_REPLACED, self._run, *path), make=True) as target:
            try:
                if link:
                    os.link(name, path[-1], src_dir_fd=folder, dst_dir_fd=target)
            except OSError:
                link = False
            if not link:
                os.rename(name, path[-1], src_dir_fd=folder, dst_dir_fd=target)
            os.fsync(target)

    def _is_free(self, path: Path) -> bool:
        try:
            with local.parent_of(self._top, path) as folder:
                os.lstat(path[-1], dir_fd=folder)
        except OSError as error:
            return error.errno == errno.ENOENT
        return False

    def _new_run(self) -> str:
        now = datetime.fromtimestamp(time.time(), UTC).strftime(_TIME)
        with local.parent_of(self._top, (_REPLACED, now), make=True) as replaced:
            taken = os.listdir(replaced)
        names = itertools.chain([now], (f"{now}-{n}" for n in itertools.count(2)))
        return next(name for name in names if name not in taken)

    @contextmanager
    def _ours(self) -> Iterator[int]:
        with local.parent_of(self._top, _STATE) as ours:
            descriptor = os.dup(ours)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def _read(self, path: Path) -> bytes | None:
        try:
            with local.parent_of(self._top, path) as folder, local.opened(folder, path[-1]) as file:
                return os.read(file, os.fstat(file).st_size)
        except FileNotFoundError:
            return None

    def _write(self, path: Path, data: bytes) -> None:
        with self._ours() as ours, local.parent_of(self._top, path) as folder:
            with local.opened(ours, "draft", os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as draft:
                local.write_all(draft, data)
                os.fsync(draft)
            os.replace("draft", path[-1], src_dir_fd=ours, dst_dir_fd=folder)
            os.fsync(folder)


class _Parts:
    """One file's parts, for a `Fetch`. One that it passes over stays, until `settle_parts`."""

    def __init__(self, backup: Folder, key: str, folder: int) -> None:
        self.folder = folder
        self._backup = backup
        self._key = key

    def last(self) -> Part | None:
        return next(reversed(self._backup.state.parts.get(self._key, [])), None)

    def note(self, part: Part) -> None:
        if part.safe:
            if part is not self.last():
                self._backup.state.parts.setdefault(self._key, []).append(part)
            self._backup.save()


def _forget(state: State, key: str, part: Part) -> None:
    with suppress(KeyError, ValueError):
        state.parts[key].remove(part)
        if not state.parts[key]:
            del state.parts[key]


def _begins_with(longer: int, shorter: int) -> bool:
    size = os.fstat(shorter).st_size
    return os.fstat(longer).st_size >= size and all(
        os.pread(longer, min(_COMPARE_STEP, size - start), start)
        == os.pread(shorter, _COMPARE_STEP, start)
        for start in range(0, size, _COMPARE_STEP)
    )
