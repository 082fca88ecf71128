"""Trouble with local state costs one warning and a second copy, never the mount."""

import contextlib
import sqlite3

import pytest
import trio

from canfs.vfs.mirror import catalog, content
from tests.vfs.harness import LONG_AGO, mount, open_bus

DATA = b"the bytes of a file, long enough to find in the cache" * 30


def run_sql(file, statement):
    with contextlib.closing(sqlite3.connect(file)) as db, db:
        db.execute(statement)


def overwrite(file):
    file.write_bytes(b"no database" * 500)


def cut_short(file):
    file.write_bytes(file.read_bytes()[:5000])


def garble(file):
    if file.name == catalog.FORMAT.file_name:
        run_sql(file, """UPDATE entries SET record = '[0, 0, "x"]'""")
    else:
        file.write_bytes(file.read_bytes().replace(DATA[:40], DATA[:40].upper()))


def block(file):
    file.unlink()
    file.mkdir()


def make_newer(file):
    run_sql(file, "PRAGMA user_version = 99")


async def work(rig, home):
    """Returns whether anything had to be copied."""
    async with mount(rig, home) as shell:
        copied = await shell.rsync("", {"UP": b"up"})
        await shell.find("DOWN")
        reads = rig.terminal.count("read")
        assert await shell.cat("DOWN") == DATA
        copied = copied or rig.terminal.count("read") > reads
        await trio.sleep(3)
        return bool(copied)


@pytest.mark.parametrize(
    "path", [f"state/{catalog.FORMAT.file_name}", f"cache/{content.FORMAT.file_name}"]
)
@pytest.mark.parametrize("harm", [overwrite, cut_short, garble, block, make_newer])
async def test_harmed_state(autojump_clock, tmp_path, caplog, path, harm):
    file = tmp_path / path
    async with open_bus() as rig:
        rig.terminal.stick.put("DOWN", DATA, stamp=LONG_AGO)
        await work(rig, tmp_path)
        assert (file.parent.stat().st_mode & 0o777, file.stat().st_mode & 0o777) == (0o700, 0o600)
        harm(file)
        before = file.is_file() and file.read_bytes()

        assert await work(rig, tmp_path)
        (warning,) = [record.message for record in caplog.records if record.levelname == "WARNING"]
        assert str(file) in warning
        if harm is make_newer:
            assert file.read_bytes() == before
        elif harm is not block:
            assert not await work(rig, tmp_path)


# As version 1 wrote it. Never change this: add the next version beside it.
VERSION_1 = r"""
    PRAGMA user_version = 1;
    CREATE TABLE records (volume TEXT, path TEXT, record TEXT, PRIMARY KEY (volume, path))
        WITHOUT ROWID;
    CREATE TABLE volumes (volume TEXT PRIMARY KEY, facts TEXT);
    INSERT INTO volumes VALUES ('"A0003D002A6004B0/E82C-0533"',
        '[0, false, [[["_AAAAAAA.TMP"], null]]]');
    INSERT INTO records VALUES ('"A0003D002A6004B0/E82C-0533"', '["F"]',
        '[false, null, 4, 1577836800, 416, 1234, 99, 1500000000123456789]');
"""


async def test_version_1_of_the_kept_metadata_opens_whole(autojump_clock, tmp_path):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state/metadata.sqlite3")) as db:
        db.executescript(VERSION_1)
    async with open_bus() as rig:
        rig.terminal.stick.put("F", b"data", stamp=1_577_836_800)
        rig.terminal.stick.put("_AAAAAAA.TMP", b"left by a crash")
        async with mount(rig, tmp_path) as shell:
            found = await shell.find("F")
        assert (found.mode, found.uid, found.gid) == (0o640, 1234, 99)
        assert found.mtime_ns == 1_500_000_000_123_456_789
        assert rig.terminal.stick.tree() == {"F": b"data"}
