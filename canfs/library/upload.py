"""Copy files and folders to the server, going on from where an earlier run stopped.

A file arrives under a temporary name and takes its own only when whole. What is sent is the file
as it was when its turn came: each block is checked against a digest taken then.
"""

import errno
import hashlib
import os
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from canfs import disk
from canfs.library import transfers
from canfs.library.connection import (
    Connection,
    check_replaceable,
    create_draft,
    discard,
    find,
    install,
    pending_bytes,
    set_time,
    store_of,
)
from canfs.library.file import File
from canfs.library.journal import Journal
from canfs.library.paths import join, naming, split
from canfs.library.transfers import Choices, Failures, Observer, Tally, Targets
from canfs.store import MAX_FILE_SIZE, Path, os_error, temporary_beside

_BLOCK = 2**16
_STEP = 2**12  # small, so that progress is smooth; the filesystem joins them up again


@dataclass(frozen=True)
class _Item:
    local: str
    remote: Path
    status: os.stat_result

    @property
    def size(self) -> int:
        return self.status.st_size if stat.S_ISREG(self.status.st_mode) else 0


class _Snapshot:
    """An open local file's content at one moment. A log may grow meanwhile."""

    def __init__(self, descriptor: int, name: str) -> None:
        self.descriptor = descriptor
        self._name = name
        status = os.fstat(descriptor)
        self.size, self.mtime_ns = status.st_size, status.st_mtime_ns
        if self.size > MAX_FILE_SIZE:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG), name)
        if not self.size and os.pread(descriptor, 1, 0) and not os.fstat(descriptor).st_size:
            reason = "does not tell its size, as in /proc; pipe it to 'canfs put' as -"
            raise OSError(errno.EINVAL, reason, name)
        self._digests = [self._block(start)[1] for start in range(0, self.size, _BLOCK)]
        self.digest = hashlib.sha256(b"".join(self._digests)).hexdigest()

    def pieces(self, position: int) -> Iterator[bytes]:
        for start in range(position - position % _BLOCK, self.size, _BLOCK):
            data, digest = self._block(start)
            if digest != self._digests[start // _BLOCK]:
                raise transfers.changed(self._name)
            for offset in range(max(position - start, 0), len(data), _STEP):
                yield data[offset : offset + _STEP]

    def _block(self, start: int) -> tuple[bytes, bytes]:
        wanted = min(_BLOCK, self.size - start)
        data = os.pread(self.descriptor, wanted, start)
        if len(data) < wanted:
            raise transfers.changed(self._name)
        return data, hashlib.sha256(data).digest()


async def upload(
    connection: Connection, source: str, target: str, observer: Observer, **how: Any
) -> None:
    """As `cp -r`, with `Choices`."""
    choices, status, remote = Choices(**how), os.stat(source), split(target)
    is_dir = stat.S_ISDIR(status.st_mode)
    volume = (await store_of(connection)).volume.identity
    into = not transfers.names_content(source)
    with Journal("put", volume, os.path.abspath(source), str(into), join(remote)) as journal:
        existing = await find(connection, remote)
        if existing is None and is_dir:
            if not choices.dry_run:
                await connection.mkdir(target)
                journal.set("made", True)
        elif existing is None and target.endswith("/"):
            raise OSError(errno.ENOENT, "no such folder; create it with 'canfs mkdir'", target)
        # A folder that the interrupted run made is the copy itself, not a place to put it.
        elif existing and existing.is_dir and into and not (is_dir and journal.get("made")):
            remote += (os.path.basename(os.path.abspath(source)),)
        if not (into and choices.exclude.match(remote, is_dir=is_dir)):
            await _Upload(connection, journal, observer, choices).run(_Item(source, remote, status))


async def upload_stream(
    connection: Connection, stream: int, target: str, observer: Observer, **how: Any
) -> None:
    """Send an open temporary file, which has no name to go by. Its content tells it again."""
    choices, remote = Choices(**how), split(target)
    if transfers.names_content(target) or target.endswith("/"):
        raise os_error(errno.EISDIR, remote)
    volume = (await store_of(connection)).volume.identity
    if not choices.exclude.match(remote):
        with Journal("put", volume, "-", join(remote)) as journal:
            item = _Item(f"/proc/self/fd/{stream}", remote, os.fstat(stream))
            await _Upload(connection, journal, observer, choices).run(item)


class _Upload:
    def __init__(
        self, connection: Connection, journal: Journal, observer: Observer, choices: Choices
    ) -> None:
        self._connection = connection
        self._journal = journal
        self._observer = observer
        self._choices = choices
        self._failures = Failures(observer)

    async def run(self, top: _Item) -> None:
        plan = await disk.run_blocking(lambda: list(self._walk(top)))
        self._observer.planned(sum(item.size for item in plan))
        store = await store_of(self._connection)
        made = {top.remote[:-1]}
        folders = Targets()  # those of two sources merge, as with cp
        for item in plan:
            tally = Tally(self._observer, item.size)
            if item.remote[:-1] in made:
                with self._failures.tolerated():
                    with naming(item.remote):
                        target = tuple(map(store.key, item.remote))
                    if stat.S_ISDIR(item.status.st_mode):
                        folders.claim(target, item.local)
                        if not self._choices.dry_run:
                            await self._connection.mkdir(join(item.remote), parents=True)
                        made.add(item.remote)
                    else:
                        self._choices.targets.claim(target, os.path.abspath(item.local))
                        await self._file(item, tally)
            tally.expect(0)
        if not self._failures.any and not self._choices.dry_run:
            for key in self._journal.keys():  # noqa: SIM118
                if key.startswith("/"):  # any part left is of a file that has since gone
                    await self._drop_part(key)
            self._journal.clear()

    def _walk(self, item: _Item) -> Iterator[_Item]:
        with self._failures.tolerated():
            if stat.S_ISDIR(item.status.st_mode):
                names = sorted(os.listdir(item.local))
            elif stat.S_ISREG(item.status.st_mode):
                names = []
            else:
                reason = "left out: a volume holds only plain files and folders"
                raise OSError(errno.EINVAL, reason, item.local)
            yield item
            for name in names:
                local, remote = os.path.join(item.local, name), (*item.remote, name)
                with self._failures.tolerated():
                    status = os.lstat(local)
                    if not self._choices.exclude.match(remote, is_dir=stat.S_ISDIR(status.st_mode)):
                        yield from self._walk(_Item(local, remote, status))

    async def _file(self, item: _Item, tally: Tally) -> None:
        key = join(item.remote)
        with open(item.local, "rb", buffering=0) as local:
            snapshot = await disk.run_blocking(_Snapshot, local.fileno(), item.local)
            saved = self._journal.get(key) or {}
            is_same = not self._choices.force and saved.get("digest") == snapshot.digest
            if is_same and saved.get("sent") and saved["sent"] == await self._version(item.remote):
                return
            replaces = await check_replaceable(self._connection, item.remote)
            self._observer.started(key)
            if self._choices.dry_run:
                return
            if not is_same:
                await self._drop_part(key)
            try:
                may_copy = replaces and not self._choices.force
                part = await self._send(item.remote, snapshot, tally, may_copy)
            except BaseException as error:
                if not (transfers.is_interruption(error) and self._journal.is_kept):
                    await self._drop_part(key)
                raise
        await install(self._connection, part, item.remote, replaces=replaces)
        self._journal.set(
            key, {"digest": snapshot.digest, "sent": await self._version(item.remote)}
        )

    async def _version(self, remote: Path) -> list[float] | None:
        entry = await find(self._connection, remote)
        return [entry.size, entry.modified.timestamp()] if entry and entry.modified else None

    async def _drop_part(self, key: str) -> None:
        if saved := self._journal.get(key):
            if "part" in saved:
                await discard(self._connection, saved["part"])
            self._journal.set(key, None)

    async def _send(self, remote: Path, snapshot: _Snapshot, tally: Tally, may_copy: bool) -> str:
        """Complete the temporary file for `remote` and return its path."""
        with naming(remote):
            file, part, position = await self._open_part(remote, snapshot, may_copy)
            async with file:
                tally.expect(snapshot.size - position)
                taken = counted = 0
                for piece in snapshot.pieces(position):
                    taken += await file.write(piece)
                    # What only waits in a buffer has not moved, and would flatter the rate.
                    if (safe := taken - pending_bytes(self._connection)) > counted:
                        tally.moved(safe - counted)
                        counted = safe
                        self._note_safe(join(remote), position + safe)
            tally.moved(taken - counted)
            await set_time(self._connection, part, snapshot.mtime_ns)
        return part

    def _note_safe(self, key: str, safe: int) -> None:
        """Beyond `safe`, a part that began as a copy of the old file may hold that file's bytes."""
        if "safe" in (saved := self._journal.get(key)):
            self._journal.set(key, saved | {"safe": safe})

    async def _open_part(
        self, remote: Path, snapshot: _Snapshot, may_copy: bool
    ) -> tuple[File, str, int]:
        """What an earlier run sent of this very content, or a new file; its path and size."""
        key = join(remote)
        saved = self._journal.get(key) or {}
        if (part := saved.get("part")) and await find(self._connection, split(part)):
            file = await self._connection.open(part, "r+b")
            end = await file.seek(0, os.SEEK_END)
            size = min(end, saved.get("safe", end))
            store, local = await store_of(self._connection), snapshot.descriptor
            is_of_use = size > 0 and end <= snapshot.size
            if is_of_use and await transfers.ends_agree(store, split(part), local, size):
                return file, part, await file.seek(size)
            await file.aclose()
            await self._drop_part(key)
        part = join(temporary_beside(remote))
        basis, limit = (remote, {"safe": 0}) if may_copy else (None, {})
        self._journal.set(key, {"digest": snapshot.digest, "part": part} | limit)
        try:
            return await create_draft(self._connection, part, basis), part, 0
        except FileExistsError:  # another's, so not ours to resume or delete
            self._journal.set(key, None)
            raise os_error(errno.EAGAIN) from None
