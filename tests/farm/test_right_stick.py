"""Data goes only to the stick that it was meant for."""

import contextlib
import os

import pytest
import trio

from tests.farm.farm import LAST_WEEK, both_queues, fails, files_on, flash, noise, usb, wire
from tests.support.terminal.paths import NOT_FOUND
from tests.support.tractors import HOUR

NORTH = {"TASKDATA/TASKDATA.XML": b"<north field/>", "TASKDATA/TLG00001.BIN": noise(900)}
SOUTH = {"TASKDATA/TASKDATA.XML": b"<the south field/>", "NOTES.TXT": b"spray on Monday"}
EARLIER = LAST_WEEK - 100 * HOUR - 500


def south():
    return usb(SOUTH, stamp=EARLIER)


def has_no_directory(request):
    return NOT_FOUND if request.command == "get_directory" else 0


@both_queues
@pytest.mark.parametrize("answer", [has_no_directory, None], ids=["error-4", "offers-flash"])
async def test_a_stick_that_is_out_is_an_error_the_next_night_too(
    autojump_clock, farm, spool, answer, caplog
):
    tractor = await farm.tractor(usb(NORTH), flash())
    await farm.visit(spool=spool)
    stick = tractor.pull()
    await farm.next_day()
    tractor.before = answer
    async with farm.mount(spool=spool) as sh:
        for _ in range(2):
            with fails():
                await sh.ls()
            with fails():
                await sh.cat("TASKDATA/TASKDATA.XML")
            await trio.sleep(12)
        assert caplog.text.count("is out") == 1
        assert ("is out" in str(sh.fs.why_no_volume)) == spool
        tractor.before = None
        tractor.insert(stick, place=0)
        await trio.sleep(5)
        assert sh.fs.why_no_volume is None
        assert await sh.ls() == ["TASKDATA"]


@both_queues
@pytest.mark.parametrize("announce", [True, False], ids=["announced", "unannounced"])
async def test_nothing_goes_to_the_fixed_volume_when_the_stick_is_pulled(
    autojump_clock, farm, spool, announce
):
    tractor = await farm.tractor(usb(NORTH), fixed := flash())
    async with farm.mount(spool=spool) as sh:
        await sh.look_around()
        stick = tractor.pull(announce=announce)
        await tractor.restart(away=1)
        await trio.sleep(10)
        with contextlib.nullcontext() if spool else fails():
            await sh.append("LOG.CSV", b"row\n")
        await trio.sleep(20)
        tractor.insert(stick, announce)
        await trio.sleep(10)
        await sh.settle()
    assert list(fixed.tree()) == ["SETUP.INI"]
    assert files_on(stick) == NORTH | ({"LOG.CSV": b"row\n"} if spool else {})


async def test_the_fixed_volume_can_be_asked_for_and_does_not_become_the_default(
    autojump_clock, farm
):
    tractor = await farm.tractor(usb(NORTH), flash())
    await farm.visit()
    tractor.pull()
    await farm.next_day()
    async with farm.mount(volume="FLASH") as sh:
        assert await sh.ls() == ["SETUP.INI"]
    async with farm.mount() as sh:
        with fails():
            await sh.ls()


@both_queues
async def test_a_terminal_that_never_had_a_stick_is_used_as_it_is(autojump_clock, farm, spool):
    await farm.tractor(usb(NORTH))
    await farm.visit(spool=spool)
    farm.cable_to(await farm.tractor(fixed := flash()))
    async with farm.mount(spool=spool) as sh:
        await sh.append("LOG.CSV", b"row\n")
        await sh.deliver()
    assert fixed.get("LOG.CSV") == b"row\n"


@pytest.mark.parametrize(("used_before", "late"), [(False, 4), (True, 25)])
@pytest.mark.parametrize("announce", [True, False], ids=["announced", "unannounced"])
async def test_a_log_waits_for_a_stick_that_is_found_late(
    autojump_clock, farm, used_before, late, announce
):
    tractor = await farm.tractor(stick := usb(NORTH), fixed := flash())
    if used_before:
        await farm.visit(spool=True)
    tractor.pull()
    await farm.next_day()
    async with farm.mount(spool=True) as sh, trio.open_nursery() as nursery:
        nursery.start_soon(sh.append, "LOG.CSV", b"first\n")
        await trio.sleep(late)
        tractor.insert(stick, announce, place=0)
        await trio.sleep(20)
        await sh.append("LOG.CSV", b"second\n")
        await sh.deliver()
    assert list(fixed.tree()) == ["SETUP.INI"]
    assert stick.get("LOG.CSV") == b"first\nsecond\n"


async def test_a_stick_is_still_late_after_a_restart_during_the_wait_for_it(autojump_clock, farm):
    tractor = await farm.tractor(stick := usb(NORTH), fixed := flash())
    tractor.pull()
    async with farm.mount(spool=True):
        await trio.sleep(3)
    tractor.insert(stick, False)  # FLASH stays the primary volume
    async with farm.mount(spool=True) as sh:
        await sh.append("LOG.CSV", b"row\n")
        await sh.deliver()
    assert list(fixed.tree()) == ["SETUP.INI"]
    assert stick.get("LOG.CSV") == b"row\n"


@pytest.mark.parametrize("away", [0.5, 7])
async def test_the_wait_for_a_late_stick_starts_again_with_its_terminal(autojump_clock, farm, away):
    tractor = await farm.tractor(stick := usb(NORTH), fixed := flash())
    tractor.pull()
    async with farm.mount(spool=True) as sh, trio.open_nursery() as nursery:
        nursery.start_soon(sh.append, "LOG.CSV", b"row\n")
        await trio.sleep(6)
        await tractor.restart(away=away)
        await trio.sleep(5)
        tractor.insert(stick, place=0)
        await trio.sleep(10)
        await sh.deliver()
    assert list(fixed.tree()) == ["SETUP.INI"]
    assert stick.get("LOG.CSV") == b"row\n"


@both_queues
@pytest.mark.parametrize("address", [0xF8, 0x90])
async def test_a_new_mount_writes_to_the_tractor_that_it_is_cabled_to(
    autojump_clock, farm, spool, address
):
    a, b = await farm.tractor(usb(NORTH)), await farm.tractor(south(), address=address)
    await farm.visit(spool=spool)
    farm.cable_to(b)
    async with farm.mount(spool=spool) as sh:
        await sh.cp("RX.XML", b"x\n")
        await sh.deliver()
    farm.cable_to(a)
    async with farm.mount(spool=spool) as sh:
        await sh.deliver()
        assert await sh.ls() == ["TASKDATA"]
    assert (files_on(a.stick), files_on(b.stick)) == (NORTH, SOUTH | {"RX.XML": b"x\n"})


@pytest.mark.parametrize("address", [0xF8, 0x90])
@pytest.mark.parametrize(
    ("spool", "walk", "pause"), [(False, 8, 5), (False, 40, 30), (True, 8, 5), (True, 40, 2.4)]
)
async def test_a_running_mount_follows_the_cable(autojump_clock, farm, spool, address, walk, pause):
    a, b = await farm.tractor(usb(NORTH)), await farm.tractor(south(), address=address)
    async with farm.mount(spool=spool) as sh:
        await sh.look_around()
        for name, tractor in [("1.XML", b), ("2.XML", a), ("3.XML", b)]:
            farm.cable_to(None)
            await trio.sleep(walk)
            farm.cable_to(tractor)
            await trio.sleep(pause)
            await sh.cp(name, b"x\n")
            await sh.deliver()
            assert await sh.cat("TASKDATA/TASKDATA.XML") == tractor.stick.get(
                "TASKDATA/TASKDATA.XML"
            )
    assert files_on(a.stick) == NORTH | {"2.XML": b"x\n"}
    assert files_on(b.stick) == SOUTH | {"1.XML": b"x\n", "3.XML": b"x\n"}


async def test_what_is_pending_for_one_tractor_waits_while_another_is_served(autojump_clock, farm):
    a, b = await farm.tractor(usb(NORTH)), await farm.tractor(south())
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"for a\n")
    farm.cable_to(b)
    async with farm.mount(spool=True) as sh:
        await sh.append("LOG.CSV", b"for b\n")
        await trio.sleep(15)
        await sh.sync_fails()
        assert sh.fs.report().held
        assert await sh.cat("LOG.CSV") == b.stick.get("LOG.CSV") == b"for b\n"
    farm.cable_to(a)
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await trio.sleep(5)
        await sh.deliver()
    assert (a.stick.get("LOG.CSV"), b.stick.get("LOG.CSV")) == (b"for a\n", b"for b\n")


async def start_a_new_season(sh):
    await sh.mv("TASKDATA", "OLD")
    await sh.mkdir("TASKDATA")
    await sh.cp("TASKDATA/TASKDATA.XML", b"<new season/>")


NEW_SEASON = {path.replace("TASKDATA/", "OLD/"): data for path, data in NORTH.items()} | {
    "TASKDATA/TASKDATA.XML": b"<new season/>"
}


@contextlib.asynccontextmanager
async def held_for_another_stick(farm, work=start_a_new_season, other=south):
    """Yields the shell, the tractor with the other stick in it, and the first stick."""
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        first = await tractor.eject()
        await trio.sleep(1)
        await work(sh)
        tractor.insert(other())
        await trio.sleep(15)
        yield sh, tractor, first


OTHER_STICKS = {
    "other-files": south,
    "blank": usb,
    "same-names": lambda: usb({path: data[::-1] for path, data in NORTH.items()}, stamp=EARLIER),
    "a-copy-on-a-smaller-one": lambda: usb(NORTH, capacity=10**9),
}


@pytest.mark.parametrize("other", OTHER_STICKS.values(), ids=OTHER_STICKS)
async def test_changes_wait_for_their_own_stick(autojump_clock, farm, other):
    async with held_for_another_stick(farm, other=other) as (sh, tractor, first):
        await sh.sync_fails()
        assert sh.fs.report().held
        assert not sh.fs.report().set_aside
        assert await sh.ls() == sorted({path.split("/")[0] for path in other().tree()})
        await sh.cp("FOR-B.TXT", b"b")
        await trio.sleep(10)
        assert tractor.swap(first).tree() == other().tree() | {"FOR-B.TXT": b"b"}
        await trio.sleep(5)
        await sh.deliver()
    assert files_on(first) == NEW_SEASON


WORK = {
    "rm": lambda sh: sh.rm("TASKDATA/TASKDATA.XML"),
    "append": lambda sh: sh.append("TASKDATA/TASKDATA.XML", b"more"),
    "create": lambda sh: sh.cp("RX.XML", b"rate"),
    "chmod": lambda sh: sh.chmod("TASKDATA/TASKDATA.XML", 0o444),
    "season": start_a_new_season,
}


@pytest.mark.parametrize("work", WORK.values(), ids=WORK)
@pytest.mark.parametrize("remount", [False, True], ids=["running", "remounted"])
async def test_a_stick_swapped_with_the_ignition_off_is_left_alone(
    autojump_clock, farm, work, remount
):
    tractor = await farm.tractor(usb(NORTH))
    async with contextlib.AsyncExitStack() as mounted:
        sh = await mounted.enter_async_context(farm.mount(spool=True))
        await sh.look_around()
        await farm.ignition_off()
        await work(sh)
        if remount:
            await mounted.aclose()
        tractor.swap(south())
        await farm.ignition_on()
        if remount:
            sh = await mounted.enter_async_context(farm.mount(spool=True))
        await trio.sleep(10)
        await sh.sync_fails()
        assert sh.fs.report().held
    assert files_on(tractor.stick) == SOUTH
    assert not tractor.stick.find("TASKDATA/TASKDATA.XML").read_only


async def test_a_stick_swapped_in_mid_delivery_gets_none_of_it(autojump_clock, farm):
    tractor = await farm.tractor(first := usb(NORTH), bus=wire())
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await sh.cp("MAP.BIN", noise(50_000))
        await sh.rm("TASKDATA")
        while tractor.count("write") < 2:
            await trio.sleep(0.05)
        tractor.swap(second := south(), announce=False)
        await trio.sleep(20)
        assert second.tree() == south().tree()
        tractor.swap(first)
        await trio.sleep(5)
        await sh.deliver()
    assert first.tree() == {"MAP.BIN": noise(50_000)}


async def test_held_changes_can_be_sent_here_anyway(autojump_clock, farm):
    async with held_for_another_stick(farm) as (sh, tractor, first):
        await sh.fs.deliver_here()
        await sh.deliver()
        second = tractor.swap(first)
        await trio.sleep(10)
        await sh.deliver()
    assert files_on(first) == NORTH
    assert files_on(second) == SOUTH | {
        "OLD/TASKDATA.XML": SOUTH["TASKDATA/TASKDATA.XML"],
        "TASKDATA/TASKDATA.XML": b"<new season/>",
    }


async def test_held_changes_can_be_taken_out_as_plain_files(autojump_clock, farm, tmp_path):
    async def work(sh):
        await start_a_new_season(sh)
        await sh.append("LOG.CSV", b"one\n")
        await sh.append("LOG.CSV", b"two\n")

    async with held_for_another_stick(farm, work) as (sh, tractor, first):
        await sh.fs.take_out(tmp_path / "out")
        await sh.deliver()
        second = tractor.swap(first)
    async with farm.mount(spool=True) as sh:
        await trio.sleep(5)
        await sh.deliver()
    assert (files_on(first), files_on(second)) == (NORTH, SOUTH)
    for name, data in [("TASKDATA.XML", b"<new season/>"), ("LOG.CSV", b"one\ntwo\n")]:
        assert [file.read_bytes() for file in (tmp_path / "out").rglob(f"*{name}")] == [data]


USE = {
    "adds": lambda stick: stick.put("TASKDATA/TLG00002.BIN", b"new"),
    "rewrites-all": lambda stick: [stick.put(path, data * 2) for path, data in NORTH.items()],
    "deletes-one": lambda stick: stick.delete("TASKDATA/TLG00001.BIN"),
}


@pytest.mark.parametrize("use", USE.values(), ids=USE)
async def test_a_stick_that_the_terminal_has_worked_on_is_still_itself(autojump_clock, farm, use):
    tractor = await farm.tractor(usb(NORTH | {"README.TXT": b"north"}))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"row\n")
        use(tractor.stick)
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == b"row\n"


@both_queues
@pytest.mark.parametrize("remount", [False, True], ids=["running", "remounted"])
async def test_nothing_learned_of_one_stick_is_applied_to_another(
    autojump_clock, farm, spool, remount
):
    """Each has a RATE.TXT of one size and stamp."""
    tractor = await farm.tractor(usb({"RATE.TXT": b"rate=100"} | NORTH))
    async with contextlib.AsyncExitStack() as mounted:
        sh = await mounted.enter_async_context(farm.mount(spool=spool))
        await sh.look_around()
        await sh.cp("PROOF.TXT", b"the clock works")
        await sh.chmod("RATE.TXT", 0o751)
        await sh.touch("RATE.TXT", 12345)
        await sh.sync()
        assert await sh.cat("RATE.TXT") == b"rate=100"
        assert not await sh.find("NOTES.TXT")
        if remount:
            await mounted.aclose()
        tractor.swap(usb({"RATE.TXT": b"rate=200"} | SOUTH))
        if remount:
            sh = await mounted.enter_async_context(farm.mount(spool=spool))
        await trio.sleep(0.1)
        found = await sh.stat("RATE.TXT")
        assert (found.mode, found.mtime_ns) == (None, LAST_WEEK * 10**9)
        assert await sh.cat("RATE.TXT") == b"rate=200"
        assert await sh.find("NOTES.TXT")
        assert not await sh.find("PROOF.TXT")


async def test_kept_times_come_back_with_their_stick(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount() as sh:
        assert await sh.rsync("RX.XML", b"for north")
        first = tractor.swap(south())
        await trio.sleep(5)
        assert await sh.rsync("RX.XML", b"for south")
        tractor.swap(first)
        await trio.sleep(5)
        assert not await sh.rsync("RX.XML", b"for north")


@pytest.mark.parametrize("announce", [True, False], ids=["announced", "at-a-restart"])
async def test_an_open_file_does_not_carry_on_on_another_stick(autojump_clock, farm, announce):
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount() as sh:
        await sh.look_around()
        with fails():
            async with sh.open("TASKDATA/TASKDATA.XML", os.O_WRONLY | os.O_APPEND) as file:
                await file.write(0, b"meant for north")
                tractor.swap(south(), announce)
                if not announce:
                    await tractor.restart(away=2)
    assert files_on(tractor.stick) == SOUTH
