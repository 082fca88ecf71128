"""Shared maps on a real mount, and sqlite3 in WAL mode, which needs one."""

import mmap
import platform
import re
import sqlite3
import sys
from contextlib import closing

import pytest

from tests.support.mounts import eventually, need_programs, running_mount
from tests.support.needs import need
from tests.support.processes import Process

ON_AN_OLDER_KERNEL = """
import sys
from canfs.cli.main import run
from canfs.mount import channel
channel._DIRECT_IO_ALLOWS_MMAP = 0
sys.exit(run(sys.argv[sys.argv.index("mount") :]))
"""


@pytest.fixture
def maps():
    release = tuple(map(int, re.findall(r"\d+", platform.release())[:2]))
    need(release >= (6, 6), "shared maps of any file need Linux 6.6")


@pytest.mark.parametrize(
    ("prefix", "flags"),
    [([], []), ([], ["--spool"]), ([sys.executable, "-c", ON_AN_OLDER_KERNEL], [])],
    ids=["plain", "spool", "older kernel"],
)
def test_sqlite_in_wal_mode(server, own_place, prefix, flags):
    need_programs("sqlite3")
    own_place.sh("sqlite3 db 'pragma journal_mode=wal; create table t(n); insert into t values(1)'")
    with running_mount(server.url, own_place.local / "mnt", *flags, prefix=prefix):
        eventually(own_place.mounted.exists)
        own_place.sh("cp db $M/")
        with closing(sqlite3.connect(own_place.mounted / "db", isolation_level=None)) as database:
            database.execute("insert into t values(2)")
            assert own_place.sh("sqlite3 $M/db 'insert into t values(3); select sum(n) from t'")
            assert database.execute("select sum(n) from t").fetchone() == (6,)
    check = "ls $D; sqlite3 $D/db 'pragma journal_mode; pragma integrity_check; select * from t'"
    assert own_place.sh(check).split() == ["db", "wal", "ok", "1", "2", "3"]


@pytest.mark.parametrize("mode", ["r+b", "a+b"])
def test_mapped_writes_land_in_place_and_appends_at_the_end(maps, place, mode):
    (place.mounted / "f").write_bytes(bytes(5000))
    with open(place.mounted / "f", mode, 0) as file, mmap.mmap(file.fileno(), 0) as view:
        view[:3] = b"one"
        with open(place.mounted / "f", "ab") as appender:
            appender.write(b"end")
        view[4096:4099] = b"two"
        view.flush()
        expected = b"one".ljust(4096, b"\0") + b"two".ljust(904, b"\0") + b"end"
        assert (place.served / "f").read_bytes() == expected
        file.write(b"new")
        assert view[:3] == (b"new" if mode == "r+b" else b"one")
    assert (place.served / "f").read_bytes().endswith(b"end" if mode == "r+b" else b"endnew")


def test_mapped_writes_need_no_msync(maps, place):
    (place.mounted / "f").write_bytes(b"before")
    with open(place.mounted / "f", "r+b") as file:
        view = mmap.mmap(file.fileno(), 0)
    view[:] = b"after!"
    assert (place.mounted / "f").read_bytes() == b"after!"
    view[:] = b"at end"
    view.close()
    eventually(lambda: (place.served / "f").read_bytes() == b"at end")


def test_a_new_map_shows_what_someone_else_just_wrote(maps, place):
    for text in (b"one", b"longer"):
        (place.served / "f").write_bytes(text)
        with (
            open(place.mounted / "f", "rb") as file,
            mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as view,
        ):
            assert view[:] == text


def test_stopping_the_mount_saves_what_is_only_in_a_map(maps, server, own_place):
    (own_place.served / "f").write_bytes(b"before")
    program = """
import mmap, os, signal, sys
view = mmap.mmap(os.open(sys.argv[1], os.O_RDWR), 0)
view[:] = b"after!"
print(flush=True)
signal.pause()"""
    with (
        running_mount(server.url, own_place.local / "mnt") as daemon,
        Process([sys.executable, "-c", program, own_place.mounted / "f"]) as writer,
    ):
        writer.stdout.readline()
        assert daemon.stop() == 0
    assert (own_place.served / "f").read_bytes() == b"after!"
