"""No file is invisible, and none is taken for another."""

import contextlib
import dataclasses
import errno
import os
import sqlite3
import unicodedata

import pytest
import trio

from tests.support.rig import Served
from tests.support.terminal import KINDS, Terminal
from tests.vfs.harness import APPEND, LONG_AGO, at, fails, mount, mounted, open_bus

UPPER, LOWER = b"U" * 2000, b"l" * 2000
TWINS = {"d/A.TXT": UPPER, "d/a.txt": LOWER, "d/TASK/x": UPPER, "d/Task/x": LOWER}


@pytest.fixture(params=["plain", "spool"])
def options(request, tmp_path):
    return {"home": tmp_path, "spool_dir": tmp_path / "spool" if request.param == "spool" else None}


class Disk:
    """A served folder. Its files share one stamp, and no survey needs to look below its root."""

    def __init__(self, root):
        self.root = root
        self.put(dict.fromkeys("123", b"landmark"))

    def put(self, files):
        for name, data in files.items():
            (path := self.root / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
            os.utime(path, (LONG_AGO, LONG_AGO))

    def files(self):
        paths = (path for path in self.root.glob("d/**/*") if path.is_file())
        return {str(path.relative_to(self.root)): path.read_bytes() for path in paths}


@pytest.fixture
def disk(tmp_path):
    return Disk(tmp_path / "usb")


@pytest.mark.parametrize("step", [1, -1])
async def test_twins_keep_their_bytes_unlisted(autojump_clock, disk, options, step):
    disk.put(TWINS)
    async with open_bus(Served(disk.root)) as rig:
        for identity in (2, 3):
            async with (
                rig.open_client(identity) as client,
                mount(rig, client=client, **options) as shell,
            ):
                for name in [*TWINS][::step] * 2:
                    await shell.find(os.path.dirname(name))
                    assert await shell.cat(name) == TWINS[name]
                assert await shell.ls("d") == ["A.TXT", "TASK", "Task", "a.txt"]
                assert await shell.cat("d/A.txt") == UPPER
                assert await shell.cat("d/a.txt") == LOWER


async def test_a_twin_of_an_open_file_is_another_file(autojump_clock, disk, options):
    disk.put(TWINS)
    async with mounted(Served(disk.root), **options) as shell:
        async with shell.open("d/a.txt", APPEND) as file:
            await file.write(0, b"1")
            await shell.put("d/A.TXT", b"2", APPEND)
            await file.write(0, b"3")
        await shell.fs.sync()
    assert disk.files() == TWINS | {"d/a.txt": LOWER + b"13", "d/A.TXT": UPPER + b"2"}


async def test_twins_that_came_after_the_listing(autojump_clock, disk, options):
    disk.put({"d/A.TXT": UPPER, "d/Task/x": LOWER})
    async with mounted(Served(disk.root), **options) as shell:
        assert await shell.ls("d") == ["A.TXT", "Task"]
        disk.put(TWINS)
        await trio.sleep(5)
        await shell.mv("d/TASK", "d/moved")
        await shell.mv("d/A.TXT", "d/a.txt")
        await shell.fs.sync()
        assert await shell.ls("d") == ["Task", "a.txt", "moved"]
    assert disk.files() == {"d/a.txt": UPPER, "d/moved/x": UPPER, "d/Task/x": LOWER}


@pytest.mark.parametrize("name", ["d/A.TXT", "d/a.txt"])
async def test_a_deleted_twin_leaves_the_other(autojump_clock, disk, options, name):
    disk.put(TWINS)
    rest = {path: data for path, data in TWINS.items() if path != name}
    async with mounted(Served(disk.root), **options) as shell:
        await shell.fs.unlink(at(name))
        assert await shell.ls("d") == sorted({path.split("/")[1] for path in rest})
        await shell.fs.sync()
    assert disk.files() == rest


@pytest.mark.parametrize("pause", [0, 0.002, 0.01, 0.03, 0.5])
async def test_twins_are_deleted_in_a_row_unlisted(autojump_clock, disk, options, pause):
    disk.put({"d/A.TXT": UPPER, "d/a.txt": LOWER})
    async with mounted(Served(disk.root), paced=True, **options) as shell:
        for name in ("d/A.TXT", "d/a.txt"):
            await shell.fs.unlink(at(name))
            await trio.sleep(pause)
        await shell.fs.sync()
    assert disk.files() == {}


async def test_our_spelling_yields_to_a_file_that_has_it(autojump_clock, disk):
    async with mounted(Served(disk.root)) as shell:
        await shell.rsync("d", {"a.txt": UPPER})
        (disk.root / "d/a.txt").rename(disk.root / "d/A.TXT")
        await trio.sleep(5)
        await shell.ls("d")
        disk.put({"d/a.txt": LOWER})
        await trio.sleep(5)
        assert await shell.ls("d") == ["A.TXT", "a.txt"]


@pytest.mark.parametrize("kind", ["upper-case", "strict-v2"])
async def test_rsync_finds_its_own_names_again(autojump_clock, options, kind):
    files = {"a.xml": b"1", "Süd.xml": b"2"}
    async with open_bus(Terminal(kind)) as rig:
        for expected in (files, {}):
            async with mount(rig, **options) as shell:
                assert await shell.rsync("Sub", files) == [*expected]
                await shell.fs.sync()
                await trio.sleep(5)
                assert (await shell.ls(), await shell.ls("Sub")) == (["Sub"], sorted(files))


@pytest.mark.parametrize(("version", "charset"), [(3, "utf-8"), (3, "cp850"), (4, "latin-1")])
async def test_names_in_another_charset_are_usable(autojump_clock, options, version, charset):
    quirks = dataclasses.replace(KINDS["v4"], version=version, charset=charset)
    async with mounted(Terminal(quirks, {"Straße": b"1", "Süd": b"2"}), **options) as shell:
        names = {await shell.cat(name): name for name in await shell.ls()}
        await shell.mv(names[b"1"], names[b"1"] + ".old")
        await shell.fs.unlink(at(names[b"2"]))
        await shell.fs.sync()
        assert shell.stick.tree() == {"Straße.old": b"1"}


async def test_a_name_takes_the_spelling_that_the_volume_can_hold(autojump_clock, options):
    decomposed = unicodedata.normalize("NFD", "süd")
    async with mounted(Terminal("v3"), **options) as shell:
        assert await shell.rsync("", {decomposed: b"1"}) == [decomposed]
        await shell.fs.sync()
        assert (await shell.ls(), await shell.cat("süd")) == ([decomposed], b"1")
        assert shell.stick.tree() == {"süd": b"1"}


async def test_a_name_one_byte_too_long_is_called_that(autojump_clock, disk):
    async with mounted(Served(disk.root)) as shell:
        await shell.fs.connect()
        await trio.sleep(5)
        with fails(errno.ENAMETOOLONG):
            await shell.put("x" * 255, b"")


# As version 1 wrote it for a version 3 server. Never change this.
FOLDED = r"""
    PRAGMA user_version = 1;
    CREATE TABLE records (volume TEXT, path TEXT, record TEXT, PRIMARY KEY (volume, path))
        WITHOUT ROWID;
    CREATE TABLE volumes (volume TEXT PRIMARY KEY, facts TEXT);
    INSERT INTO volumes VALUES('"A0003D002A6004B0/E82C-0533"','[2, false, []]');
    INSERT INTO records VALUES('"A0003D002A6004B0/E82C-0533"','["S\u00dcD", "GR\u00d6\u00dfE.XML"]',
        '[false, null, 17, 1798009328, 420, 0, 0, 1577836800000000000]');
    INSERT INTO records VALUES('"A0003D002A6004B0/E82C-0533"','["S\u00dcD", "TIEF", "A.XML"]',
        '[false, null, 16, 1798009328, 420, 0, 0, 1577836800000000000]');
    INSERT INTO records VALUES('"A0003D002A6004B0/E82C-0533"','["\u0178\u00b5.X"]',
        '[false, null, 7, 1798009328, 416, 0, 0, 1577836800000000000]');
"""


async def test_times_kept_under_folded_names_are_found(autojump_clock, tmp_path, options):
    (tmp_path / "state").mkdir()
    with contextlib.closing(sqlite3.connect(tmp_path / "state/metadata.sqlite3")) as db:
        db.executescript(FOLDED)
    sizes = {"ÿµ.x": 7, "Süd/größe.xml": 17, "Süd/tief/a.xml": 16}
    async with open_bus(Terminal("v3")) as rig:
        for name, size in sizes.items():
            rig.terminal.stick.put(name, bytes(size), stamp=1_798_009_328)
        for name in sizes:  # each has to outlast mounts that did not look at it
            async with mount(rig, **options) as shell:
                assert (await shell.find(name)).mtime_ns == 1_577_836_800 * 10**9
