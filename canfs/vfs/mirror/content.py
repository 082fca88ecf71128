"""File content kept on the local disk, so that a byte crosses the link once.

Bytes are filed under a token, and know nothing of paths or versions: the mirror's record says what
a token stands for. Content that is about to change first gets a new token, so a record that was
saved earlier, or is another process's, then leads to nothing instead of to the wrong bytes.
"""

import os
import pathlib
import secrets
import sqlite3
import struct
import zlib
from collections.abc import Iterator, Sequence

from canfs.store import MAX_FILE_SIZE
from canfs.vfs.mirror.database import Database, Format

SIZE_LIMIT = 256 * 2**20
LEAST_FREE = 32 * 2**20
"""The cache gives way rather than leave less than this on its disk."""
SMALLEST_FILE = 1024
"""A smaller one is quick to move, and safer to ask for again."""

FORMAT = Format(
    file_name="content.sqlite3",
    version=2,
    # In WAL mode a power cut takes only the latest transactions, so a token outlasts no byte.
    schema="""
        PRAGMA journal_mode = WAL;
        PRAGMA synchronous = NORMAL;
        PRAGMA cache_size = -512;
        CREATE TABLE IF NOT EXISTS files (token INTEGER PRIMARY KEY, file INTEGER);
        CREATE TABLE IF NOT EXISTS parts (
            file INTEGER, start INTEGER, checksum INTEGER, data BLOB, UNIQUE (file, start)
        );
    """,
    cost="files will be downloaded again",
    upgrade=lambda db: db.execute("DROP TABLE IF EXISTS extents"),
)


def new_token() -> int:
    return secrets.randbits(62) + 1


class ContentCache:
    """Past `SIZE_LIMIT`, the parts that were stored first go first. Any may go at any time."""

    def __init__(self, directory: pathlib.Path | None) -> None:
        self.directory = directory
        self._database = Database(directory, FORMAT)

    async def get(self, token: int, offset: int, size: int) -> tuple[bytes, int]:
        """Up to `size` bytes from `offset`. If there are none, also where the next ones start."""

        def look(db: sqlite3.Connection) -> tuple[bytes, int]:
            found, file = b"", _file(db, token)
            for start, data in _parts(db, file, offset, offset + size):
                if start > offset + len(found):
                    break
                found += data[offset + len(found) - start :]
            if found:
                return found[:size], offset
            query = "SELECT min(start) FROM parts WHERE file = ? AND start > ?"
            return b"", db.execute(query, (file, offset)).fetchone()[0] or MAX_FILE_SIZE

        return await self._database.run(look) or (b"", MAX_FILE_SIZE)

    async def held(self, token: int) -> list[range]:
        def look(db: sqlite3.Connection) -> list[range]:
            held: list[range] = []
            query = "SELECT start, length(data) FROM parts WHERE file = ? ORDER BY start"
            for start, size in db.execute(query, (_file(db, token),)):
                first = held.pop().start if held and held[-1].stop == start else start
                held.append(range(first, start + size))
            return held

        return await self._database.run(look) or []

    async def put(self, token: int, offset: int, data: bytes) -> bool:
        """Returns False if what was there may not have been replaced."""

        def keep(db: sqlite3.Connection) -> bool:
            if _free_space(self.directory) < LEAST_FREE:
                return False
            db.execute("INSERT OR IGNORE INTO files VALUES (?, ?)", (token, new_token()))
            file = _file(db, token)
            _erase(db, file, offset, offset + len(data))
            _insert(db, file, offset, data)
            _shrink(db)
            return True

        kept = await self._database.run(keep)
        if kept is False:
            await self.give_way()
        return bool(kept)

    async def reissue(
        self, token: int, keep: Sequence[range] = (range(MAX_FILE_SIZE),), *, synced: bool = False
    ) -> int:
        """A new token for those parts of `token`'s bytes. The old one leads to nothing.

        If `synced`, not even after a power cut.
        """
        new = new_token()

        def move(db: sqlite3.Connection) -> None:
            file, start = _file(db, token), 0
            for part in (*keep, range(MAX_FILE_SIZE, MAX_FILE_SIZE)):
                _erase(db, file, start, part.start)
                start = part.stop
            db.execute("UPDATE files SET token = ? WHERE token = ?", (new, token))
            if not keep:
                db.execute("DELETE FROM files WHERE token = ?", (new,))

        def move_and_sync(db: sqlite3.Connection) -> None:
            db.execute("PRAGMA synchronous = FULL")
            move(db)
            db.commit()
            db.execute("PRAGMA synchronous = NORMAL")

        await self._database.run(move_and_sync if synced else move)
        return new

    async def clone(self, token: int) -> int:
        new, file = new_token(), new_token()

        def copy(db: sqlite3.Connection) -> None:
            db.execute("INSERT INTO files VALUES (?, ?)", (new, file))
            for start, data in _parts(db, _file(db, token), 0, MAX_FILE_SIZE):
                if _free_space(self.directory) >= LEAST_FREE:
                    _insert(db, file, start, data)

        await self._database.run(copy)
        return new

    async def give_way(self) -> None:
        """Free all the room that the cache takes."""
        await self._database.discard()

    async def close(self) -> None:
        await self._database.close()


def _file(db: sqlite3.Connection, token: int) -> int:
    row = db.execute("SELECT file FROM files WHERE token = ?", (token,)).fetchone()
    return row[0] if row else 0


def _parts(db: sqlite3.Connection, file: int, start: int, end: int) -> Iterator[tuple[int, bytes]]:
    """Those that overlap the range, in order."""
    rows = db.execute(
        "SELECT start, checksum, data FROM parts WHERE file = ?1 AND start < ?3 AND start >="
        " ifnull((SELECT max(start) FROM parts WHERE file = ?1 AND start <= ?2), 0) ORDER BY start",
        (file, start, end),
    )
    for at, checksum, data in rows:
        if not isinstance(data, bytes) or _checksum(file, at, data) != checksum:
            raise ValueError("wrong checksum")
        if at + len(data) > start:
            yield at, data


def _insert(db: sqlite3.Connection, file: int, start: int, data: bytes) -> None:
    if data:
        row = (file, start, _checksum(file, start, data), data)
        db.execute("INSERT INTO parts VALUES (?, ?, ?, ?)", row)


def _erase(db: sqlite3.Connection, file: int, start: int, end: int) -> None:
    if start >= end:
        return
    before = [(at, data[: start - at]) for at, data in _parts(db, file, start, start)]
    after = [(end, data[end - at :]) for at, data in _parts(db, file, end, end)]
    first = before[0][0] if before else start
    db.execute("DELETE FROM parts WHERE file = ? AND start >= ? AND start < ?", (file, first, end))
    for at, data in before + after:
        _insert(db, file, at, data)


def _shrink(db: sqlite3.Connection) -> None:
    oldest = "DELETE FROM parts WHERE rowid = (SELECT min(rowid) FROM parts)"
    if _bytes_used(db) > SIZE_LIMIT:
        while _bytes_used(db) > SIZE_LIMIT * 0.95 and db.execute(oldest).rowcount:
            pass
        db.execute("DELETE FROM files WHERE file NOT IN (SELECT file FROM parts)")


def _checksum(file: int, start: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(struct.pack("<qq", file, start)))


def _bytes_used(db: sqlite3.Connection) -> int:
    pages, free, page_size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * page_size


def _free_space(directory: pathlib.Path | None) -> int:
    assert directory
    disk = os.statvfs(directory)
    return disk.f_bavail * disk.f_frsize if disk.f_blocks else LEAST_FREE
