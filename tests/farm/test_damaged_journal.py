"""A spool that fsck has been at loses nothing in silence, and doubles nothing."""

import os
import pathlib

import pytest
import trio

from tests.farm.farm import APPEND, noise, rows, usb
from tests.farm.test_spool import HEADER, NORTH, offline


def cut(share):
    return lambda file: os.truncate(file, int(file.stat().st_size * share))


def zero_the_tail(file):
    content = file.read_bytes()
    file.write_bytes(content[: len(content) // 2].ljust(len(content), b"\0"))


DAMAGE = {
    "emptied": cut(0),
    "a-third-left": cut(0.33),
    "most-left": cut(0.9),
    "a-byte-short": lambda file: os.truncate(file, file.stat().st_size - 1),
    "zeros": zero_the_tail,
    "deleted": pathlib.Path.unlink,
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
@pytest.mark.parametrize("delivered", [0, 150, 300])
async def test_a_cut_journal_loses_nothing_in_silence_and_doubles_nothing(
    autojump_clock, farm, damage, delivered
):
    tractor = await farm.tractor(usb(NORTH))
    ours = rows(300)
    async with offline(farm) as sh, sh.open("LOG.CSV", APPEND) as file:
        for number, row in enumerate(ours, 1):
            await file.write(0, row)
            if number % 75 == 0:
                await trio.sleep(6)
            if number == delivered:
                await farm.ignition_on()
                await sh.deliver()
                await farm.ignition_off()
    files = [file for file in (farm.home / "spool").rglob("*") if file.is_file()]
    journals = [file for file in files if b",row 0" in file.read_bytes()]
    assert journals or delivered == 300
    for journal in journals:
        damage(journal)
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.settle()
        log = tractor.stick.tree().get("LOG.CSV", b"")
        assert b"".join(ours).startswith(log)
        if log != b"".join(ours):
            assert await sh.sync_fails()
            assert sh.fs.report().set_aside or sh.fs.report().warnings
        await sh.append("NEXT.CSV", b"the spool goes on\n")
        await sh.settle()
    assert tractor.stick.get("NEXT.CSV") == b"the spool goes on\n"


@pytest.mark.parametrize("delivered", [False, True], ids=["lost", "doubled"])
async def test_a_journal_cut_after_a_crash_is_noticed(autojump_clock, farm, delivered):
    """fsck runs after a power cut, not after a clean unmount."""
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}))
    async with offline(farm) as sh:
        for row in rows(100):
            await sh.append("LOG.CSV", row)
        await sh.fs.fsync()
        if delivered:
            await farm.ignition_on()
            await sh.deliver()
        await trio.sleep(120)
        crashed = farm.as_if_killed()
    farm.home = crashed
    for journal in (crashed / "spool").glob("*.journal"):
        os.truncate(journal, journal.stat().st_size // 2)
    if not delivered:
        await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.settle()
        count = tractor.stick.get("LOG.CSV").count(b",row ")
        assert count == 100 or (count < 100 and sh.fs.report().set_aside)


async def test_a_loss_is_still_told_after_a_mount_that_nobody_looked_at(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        await sh.cp("LOG.CSV", b"".join(rows(300)))
    for file in (farm.home / "spool").rglob("*"):
        if file.is_file() and b",row 0" in file.read_bytes():
            file.write_bytes(b"")
    await farm.ignition_on()
    await farm.visit(spool=True)
    async with farm.mount(spool=True) as sh:
        await sh.sync_fails()


async def test_a_lost_tail_doubles_no_row_after_a_restart(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}))
    async with offline(farm) as sh:
        for row in rows(20):
            await sh.append("LOG.CSV", row)
        segment = max((farm.home / "spool").rglob("*.journal"))
        size = segment.stat().st_size
        await farm.ignition_on()
        await sh.deliver()
        await trio.sleep(10)
        home = farm.as_if_killed()
    for _ in range(2):
        farm.home = home
        async with farm.mount(spool=True) as sh:
            await trio.sleep(10)
            home = farm.as_if_killed()
    os.truncate(home / segment.relative_to(home.with_name("home")), size)
    farm.home = home
    async with farm.mount(spool=True) as sh:
        await sh.settle()
    assert tractor.stick.get("LOG.CSV").count(b",row") == 20


async def test_copied_rows_are_set_aside_if_the_snapshot_is_lost(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        for turn, row in enumerate(rows(20)):
            await sh.cp("PHOTO.JPG", noise(100_000, turn))
            await sh.append("LOG.CSV", row)
            await trio.sleep(5)
    next((farm.home / "spool").rglob("snapshot")).write_bytes(b"")
    async with farm.mount(spool=True) as sh:
        kept = b"".join(sh.set_aside())
    assert sum(row in kept for row in rows(20)) == 20


async def test_a_cut_is_told_although_the_mark_is_gone_too(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        await sh.append("LOG.CSV", b"".join(rows(100)))
        await sh.fs.fsync()
        farm.home = farm.as_if_killed()
    for file in (*(farm.home / "spool").glob("*.journal"), farm.home / "spool/synced"):
        file.write_bytes(b"")
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.sync_fails()
        pathlib.Path(sh.fs.report().set_aside[0].file).unlink()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
