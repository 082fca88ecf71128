"""What users stored with the first release opens whole. See released/README.md."""

import fcntl
import json
import os
import pathlib
import shutil

import pytest
import trio

from tests.farm.farm import bytes_written, files_on, rows, usb

RELEASED = pathlib.Path(__file__).parent / "released"
HEADER = b"time,what\n"
LONG_AGO = 1_577_836_801


def log(count):
    return b"".join(rows(count))


def restore(farm, name):
    """Returns the sticks."""
    shutil.copytree(RELEASED / name, farm.home, dirs_exist_ok=True)
    sticks = []
    for volume, items in json.loads((farm.home / "sticks.json").read_text()).items():
        sticks.append(stick := usb(name=volume))
        for path, (text, stamp, read_only) in items.items():
            item = stick.put(path, None if text is None else text.encode())
            item.stamp, item.read_only = stamp, read_only
    return sticks


@pytest.mark.parametrize("offline_first", [False, True], ids=["at-once", "after-an-offline-mount"])
async def test_every_kind_of_pending_change_is_delivered(autojump_clock, farm, offline_first):
    (stick,) = restore(farm, "pending")
    if offline_first:
        async with farm.mount(spool=True) as sh:
            assert await sh.cat("TASKDATA/Größe.CSV") == log(700)
            assert (await sh.stat("LOG.CSV")).size == len(HEADER + log(4))
            assert not await sh.find("GONE.TXT")
    await farm.tractor(stick)
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
        kept = await sh.stat("RX.XML")
        assert (kept.mode, kept.uid, kept.mtime_ns) == (0o640, 1234, LONG_AGO * 10**9)
        assert (await sh.stat("TASKDATA")).mode == 0o750
    assert stick.find("LOCKED.TXT").read_only
    assert stick.tree() == {
        "LOG.CSV": HEADER + log(4),
        "NEW.CSV": log(1),
        "RATE.TXT": b"rate=2000",
        "EDIT.TXT": b"012abc6789\0\0end",
        "CUT.TXT": b"0123",
        "GROW.TXT": b"01\0\0",
        "RX.XML": b"<newer/>",
        "OLD": None,
        "OLD/TASKDATA.XML": b"<last season/>",
        "OLD/TO.TXT": b"moved",
        "TASKDATA": None,
        "TASKDATA/Größe.CSV": log(700),
        "CASE.TXT": b"case",
        "LOCKED.TXT": b"locked",
    }


async def test_its_pending_changes_still_spare_what_the_terminal_edited(autojump_clock, farm):
    tractor = await farm.tractor(*restore(farm, "pending"))
    tractor.stick.put("RATE.TXT", b"rate=200")
    async with farm.mount(spool=True) as sh:
        await sh.settle()
        assert sh.set_aside() == [b"rate=2000"]
    assert tractor.stick.get("RATE.TXT") == b"rate=200"
    assert tractor.stick.get("LOG.CSV") == HEADER + log(4)


async def test_and_wait_for_their_own_stick(autojump_clock, farm):
    restore(farm, "pending")
    south = {"TASKDATA/TASKDATA.XML": b"<the south field/>", "NOTES.TXT": b"spray on Monday"}
    tractor = await farm.tractor(usb(south))
    async with farm.mount(spool=True) as sh:
        await trio.sleep(10)
        await sh.sync_fails()
    assert files_on(tractor.stick) == south


@pytest.mark.parametrize("name", ["append-unconfirmed", "rename-unconfirmed"])
async def test_a_delivery_that_was_under_way_ends_just_once(autojump_clock, farm, name):
    tractor = await farm.tractor(*restore(farm, name))
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert tractor.stick.tree() == {
        "README.TXT": b"north",
        "FIRST.TXT": b"first",
        "LOG.CSV": HEADER + log(40),
        "RX.OLD": b"<old/>",
        "RX.XML": b"<new/>",
    }


async def test_what_was_set_aside_stays_so(autojump_clock, farm):
    tractor = await farm.tractor(*restore(farm, "set-aside"))
    before = tractor.stick.tree()
    async with farm.mount(spool=True) as sh:
        await sh.settle()
        assert [item.path for item in sh.fs.report().set_aside] == ["/RATE.TXT", "/GONE.TXT"]
        assert sh.set_aside()[0] == b"rate=ours"
    assert tractor.stick.tree() == before | {"LOG.CSV": log(2)}


async def test_each_stick_gets_its_own(autojump_clock, farm):
    north, south = restore(farm, "two-sticks")
    tractor = await farm.tractor(south)
    async with farm.mount(spool=True) as sh:
        await trio.sleep(10)
        tractor.swap(north)
        await trio.sleep(10)
        await sh.deliver()
    assert (north.get("LOG.CSV"), south.get("LOG.CSV")) == (b"for north\n", b"for south\n")


async def test_a_spool_that_never_saw_a_terminal_goes_to_the_first(autojump_clock, farm):
    tractor = await farm.tractor(*restore(farm, "never-connected"))
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert tractor.stick.tree() == {"LOG.CSV": HEADER + log(2), "NEW.TXT": b"new"}


async def test_kept_times_hold_and_a_temporary_file_goes(autojump_clock, farm):
    tractor = await farm.tractor(*restore(farm, "kept"))
    async with farm.mount() as sh:
        for path, data in [("RX/A.XML", b"<a/>"), ("RX/B.XML", b"<b/>")]:
            assert not await sh.rsync(path, data, LONG_AGO)
            assert (await sh.stat(path)).mode == 0o640
        await trio.sleep(5)
    assert sorted(files_on(tractor.stick)) == ["MAP.CSV", "README.TXT", "RX/A.XML", "RX/B.XML"]
    assert not bytes_written(tractor)


async def test_its_cache_is_no_obstacle(autojump_clock, farm, caplog):
    """It rested on stamps that nothing vouched for, so it is started afresh."""
    tractor = await farm.tractor(*restore(farm, "kept"))
    edited = log(100).upper()
    tractor.stick.put("MAP.CSV", edited, stamp=tractor.stick.find("MAP.CSV").stamp)
    async with farm.mount() as sh:
        assert await sh.cat("MAP.CSV") == edited
    assert not caplog.records


async def test_a_mount_outwaits_the_first_releases_daemon(autojump_clock, farm):
    """After `umount`, that kept the spool until its timeout had run out."""
    restore(farm, "pending")
    held = os.open(farm.home / "spool", os.O_RDONLY)
    fcntl.flock(held, fcntl.LOCK_EX)

    async def end_later():
        await trio.sleep(31)
        os.close(held)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(end_later)
        async with farm.mount(spool=True) as sh:
            assert sh.fs.report().pending_operations
