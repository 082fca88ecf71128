"""Where stamps tell nothing, bytes show a conflict, and show no false one."""

import pytest
import trio

from tests.farm.farm import files_on, noise, usb, wire
from tests.farm.test_spool import NORTH, mv_and_overwrite, rm, touch_and_rsync
from tests.support.tractors import Y2K

DEAD_CLOCKS = {"still": {"stopped_at": Y2K}, "missing": {"quirks": "no-clock"}}


@pytest.mark.parametrize("clock", DEAD_CLOCKS.values(), ids=DEAD_CLOCKS)
@pytest.mark.parametrize("work", [rm, mv_and_overwrite, touch_and_rsync])
@pytest.mark.parametrize(
    ("known_by", "size"), [("reading", 600), ("writing", 600), ("reading", 5000)]
)
@pytest.mark.parametrize("edited", [True, False], ids=["edited", "untouched"])
async def test_without_a_clock_an_edit_shows_in_the_bytes(
    autojump_clock, farm, clock, work, known_by, size, edited
):
    tractor = await farm.tractor(usb(NORTH), **clock)
    old, new = (rate.ljust(size) for rate in (b"rate=100", b"rate=200"))
    tractor.stick.put("IN/A.TXT", old)
    async with farm.mount(spool=True) as sh:
        await (sh.cat("IN/A.TXT") if known_by == "reading" else sh.cp("IN/A.TXT", old))
        await sh.deliver()
        await sh.look_around()
        await farm.ignition_off()
        await work(sh)
        if edited:
            tractor.stick.put("IN/A.TXT", new)
        await farm.ignition_on()
        await sh.settle()
        assert bool(sh.fs.report().set_aside) == edited
    left = [data for data in files_on(tractor.stick).values() if data.startswith(b"rate=")]
    assert left == [new] * edited


@pytest.mark.parametrize("size", [10, 3000])
async def test_our_own_rewrite_is_no_conflict_without_a_clock(autojump_clock, farm, size):
    tractor = await farm.tractor(usb(NORTH, stamp=Y2K), stopped_at=Y2K)
    async with farm.mount(spool=True) as sh:
        await sh.cp("STATUS.TXT", noise(size, 0))
        await sh.deliver()
    async with farm.mount(spool=True) as sh:
        await sh.cp("STATUS.TXT", noise(size, 1))
        await sh.deliver()
        await farm.ignition_off()
        await sh.cp("STATUS.TXT", noise(size, 2))
        home = farm.as_if_killed()
    farm.home = home
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert tractor.stick.get("STATUS.TXT") == noise(size, 2)


@pytest.mark.parametrize("size", [100, 3000])
async def test_an_edit_that_was_read_is_no_conflict_without_a_clock(autojump_clock, farm, size):
    stick = usb({"RX.BIN": noise(size)} | NORTH, stamp=Y2K)
    tractor = await farm.tractor(stick, stopped_at=Y2K)
    stick.put("RX.BIN", noise(size))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        stick.put("RX.BIN", noise(size, 1))
        await trio.sleep(60)
        assert await sh.cat("RX.BIN") == noise(size, 1)
        await farm.ignition_off()
        await sh.cp("RX.BIN", b"new")
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("RX.BIN") == b"new"


async def test_an_edit_during_a_backlog_is_a_conflict_without_a_clock(autojump_clock, farm):
    stick = usb(NORTH | {"RX.TXT": b"rate=100"}, stamp=Y2K)
    await farm.tractor(stick, stopped_at=Y2K, bus=wire())
    stick.put("RX.TXT", b"rate=100")
    async with farm.mount(spool=True) as sh:
        assert await sh.cat("RX.TXT") == b"rate=100"
        await sh.cp("MAP.BIN", noise(300_000))
        await sh.cp("RX.TXT", b"rate=150")
        await trio.sleep(10)
        assert stick.get("RX.TXT") == b"rate=100"
        stick.put("RX.TXT", b"rate=200")
        await sh.settle(within=300)
    assert stick.get("RX.TXT") == b"rate=200"


async def test_a_stick_is_known_after_a_kill_between_rewrites(autojump_clock, farm):
    tractor = await farm.tractor(usb(), stopped_at=Y2K)
    async with farm.mount(spool=True) as sh:
        for turn in range(10):
            await sh.cp("STATUS.TXT", b"turn %d" % turn)
            await trio.sleep(10)
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"row\n")
        home = farm.as_if_killed()
    farm.home = home
    tractor.stick.put("SCREEN.PNG", b"a screenshot")
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()


async def test_an_overwrite_given_up_before_a_kill_is_no_conflict(autojump_clock, farm):
    """The stick is full, so the new content ends where the old did."""
    tractor = await farm.tractor(usb({"RX.TXT": b"rate=100"} | NORTH), quirks="no-clock")
    tractor.stick.capacity = tractor.stick.used
    await farm.visit(spool=True)
    async with farm.mount(spool=True) as sh:
        await sh.cp("RX.TXT", noise(3000))
        await trio.sleep(2.5)
        await sh.rm("RX.TXT")
        farm.home = farm.as_if_killed()
        farm.cable_to(None)
    farm.cable_to(tractor)
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH
