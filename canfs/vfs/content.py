"""File content kept on the local disk, so that an unchanged file crosses the link once."""

import pathlib
import sqlite3
import zlib
from typing import NamedTuple

from canfs.store import MAX_FILE_SIZE, Path
from canfs.vfs.database import Damaged, Database, Format

SIZE_LIMIT = 256 * 2**20

FORMAT = Format(
    file_name="content.sqlite3",
    version=1,
    # Checksums stand in for syncing, which would hold up every read.
    schema="""
        PRAGMA synchronous = OFF;
        PRAGMA cache_size = -512;
        CREATE TABLE IF NOT EXISTS extents (
            file BLOB, size INTEGER, stamp INTEGER, start INTEGER, checksum INTEGER, data BLOB,
            UNIQUE (file, size, stamp, start)
        );
    """,
    cost="files will be downloaded again",
)
_OF_VERSION = "FROM extents WHERE file = ? AND size = ? AND stamp = ?"


class Version(NamedTuple):
    """One state of one file."""

    file: bytes
    size: int
    stamp: int


def file_id(volume: str, key: Path) -> bytes:
    """Begins with the id of each folder above it, and ends in a NUL."""
    return "\0".join((volume, *key, "")).encode(errors="surrogatepass")


class ContentCache:
    """Extents of files. Past `SIZE_LIMIT`, those that were fetched first go first."""

    def __init__(self, directory: pathlib.Path | None) -> None:
        self._database = Database(directory, FORMAT)

    async def get(self, version: Version, offset: int) -> tuple[bytes, int]:
        """The bytes kept from `offset` on; if there are none, also where the next ones start."""

        def look(db: sqlite3.Connection) -> tuple[bytes, int]:
            before = db.execute(
                f"SELECT start, checksum, data {_OF_VERSION} AND start <= ?"
                " ORDER BY start DESC LIMIT 1",
                (*version, offset),
            ).fetchone()
            if before:
                start, checksum, data = before
                if not isinstance(data, bytes) or _checksum(version, start, data) != checksum:
                    raise Damaged("wrong checksum")
                if offset < start + len(data):
                    return data[offset - start :], offset
            (after,) = db.execute(
                f"SELECT min(start) {_OF_VERSION} AND start > ?", (*version, offset)
            ).fetchone()
            return b"", after or MAX_FILE_SIZE

        return await self._database.run(look) or (b"", MAX_FILE_SIZE)

    async def put(self, version: Version, offset: int, data: bytes) -> None:
        def keep(db: sqlite3.Connection) -> None:
            for other in ("<", ">"):
                db.execute(
                    f"DELETE FROM extents WHERE file = ? AND (size, stamp) {other} (?, ?)", version
                )
            db.execute(
                "INSERT OR REPLACE INTO extents VALUES (?, ?, ?, ?, ?, ?)",
                (*version, offset, _checksum(version, offset, data), data),
            )
            oldest = "DELETE FROM extents WHERE rowid = (SELECT min(rowid) FROM extents)"
            while _bytes_used(db) > SIZE_LIMIT and db.execute(oldest).rowcount:
                pass

        await self._database.run(keep)

    async def drop(self, volume: str, key: Path) -> None:
        """Forget a file, or a folder and all below it."""
        first = file_id(volume, key)
        bounds = (first, first[:-1] + b"\1")
        await self._database.run(
            lambda db: db.execute(
                "DELETE FROM extents WHERE file >= ? AND file < ?", bounds
            ).close()
        )

    async def close(self) -> None:
        await self._database.close()


def _checksum(version: Version, start: int, data: bytes) -> int:
    return zlib.crc32(data, zlib.crc32(repr((*version, start)).encode()))


def _bytes_used(db: sqlite3.Connection) -> int:
    pages, free, page_size = (
        int(db.execute(f"PRAGMA {name}").fetchone()[0])
        for name in ("page_count", "freelist_count", "page_size")
    )
    return (pages - free) * page_size
