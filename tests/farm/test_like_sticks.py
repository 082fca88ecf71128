"""Sticks that are hard to tell apart, and changes that wait for one across mounts and options."""

import contextlib
import os
import shutil

import pytest
import trio

from tests.farm.farm import APPEND, both_queues, fails, files_on, flash, noise, rows, usb, wire
from tests.farm.test_rare_moments import cut_the_power_after
from tests.farm.test_right_stick import EARLIER, NORTH, SOUTH, south, start_a_new_season
from tests.farm.test_spool import offline

SETUP = {"SETUP.INI": b"units=metric\n"}
FROM_THE_SHOP = {"MANUAL.PDF": noise(3000), "SETUP.EXE": noise(4000), "SETUP.DMG": noise(5000)}
DAILY_LOGS = {f"DAY{number:03}.CSV": noise(100 + number) for number in range(30)}
SAME_NAMES = {"TASKDATA/TASKDATA.XML": b"<the south field/>", "TASKDATA/TLG00001.BIN": noise(700)}


def south_with(shared, own=SOUTH):
    """It has nothing in common with `usb(shared | NORTH)` but `shared`."""
    stick = usb(shared)
    for number, (path, data) in enumerate(own.items()):
        stick.put(path, data, stamp=EARLIER + 194 * number)
    return stick


@pytest.mark.parametrize(
    ("first", "shared"),
    [(SETUP | NORTH, SETUP), (DAILY_LOGS | NORTH, {}), ({"TASKDATA": None}, {})],
    ids=["one-file-in-common", "after-a-full-root", "after-an-empty-one"],
)
async def test_a_stick_swapped_overnight_keeps_its_task_data(autojump_clock, farm, first, shared):
    tractor = await farm.tractor(usb(first))
    async with farm.mount(spool=True) as sh:
        await sh.stat("TASKDATA")
        await farm.ignition_off()
        await start_a_new_season(sh)
        tractor.swap(second := south_with(shared))
        await farm.ignition_on()
        await sh.settle()
    assert files_on(second) == shared | SOUTH


async def test_files_that_came_with_both_sticks_do_not_make_them_one(autojump_clock, farm):
    tractor = await farm.tractor(usb(FROM_THE_SHOP | NORTH))
    async with farm.mount(spool=True) as sh:
        await sh.ls()
        await tractor.eject()
        await trio.sleep(1)
        await start_a_new_season(sh)
        tractor.insert(second := south_with(FROM_THE_SHOP))
        await sh.settle()
    assert files_on(second) == FROM_THE_SHOP | SOUTH


@pytest.mark.parametrize("other", [SAME_NAMES, {}], ids=["same-names", "blank"])
async def test_a_stick_on_which_no_known_file_is_intact_is_another(autojump_clock, farm, other):
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.cp("RX.XML", b"for north")
        tractor.swap(second := south_with({}, other))
        await farm.ignition_on()
        await sh.settle()
    assert files_on(second) == other


@both_queues
@pytest.mark.parametrize("options", [{"volume": "USB"}, {"all_volumes": True}], ids=["one", "all"])
async def test_a_stick_that_was_used_by_name_is_missed_too(autojump_clock, farm, spool, options):
    tractor = await farm.tractor(usb(NORTH), flash())
    await farm.visit(spool=spool, **options)
    tractor.pull()
    await farm.next_day()
    async with farm.mount(spool=spool) as sh:
        await trio.sleep(15)
        with fails():
            await sh.ls()


async def test_emptying_an_open_log_spares_the_next_sticks_log(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": b"north\n"}))
    season = b"".join(rows(100))
    async with farm.mount(spool=True) as sh:
        async with sh.open("LOG.CSV", APPEND) as file:
            tractor.swap(second := usb(SOUTH | {"LOG.CSV": season}, stamp=EARLIER))
            await trio.sleep(10)
            assert (await file.stat()).size == len(b"north\n")
            with contextlib.suppress(OSError):
                await file.truncate(0)
        await sh.settle()
    assert second.get("LOG.CSV") == season


@pytest.mark.parametrize("other", [{"LOG.CSV": b"south\n"}, {}], ids=["own-log", "blank"])
async def test_a_stick_pulled_while_its_only_file_is_written_has_left(autojump_clock, farm, other):
    tractor = await farm.tractor(usb({"LOG.CSV": b"".join(rows(2))}))

    def pull_at_the_write(request, answer):
        if request.command != "write":
            return answer
        tractor.after = None
        tractor.pull()
        return None

    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        tractor.after = pull_at_the_write
        await sh.append("LOG.CSV", b"north\n")
        await trio.sleep(20)
        tractor.insert(second := usb(other, stamp=EARLIER))
        await sh.settle()
    assert files_on(second) == other


async def test_sending_here_does_not_double_a_row_on_the_same_stick(autojump_clock, farm):
    a = await farm.tractor(stick := usb(NORTH | {"LOG.CSV": b"header\n"}))
    b = await farm.tractor(flash())
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        cut_the_power_after(a, "close")
        await sh.append("LOG.CSV", b"row\n")
        await trio.sleep(15)
        b.insert(a.pull(), place=0)
        farm.cable_to(b)
        await trio.sleep(20)
        await sh.fs.deliver_here()
        await sh.deliver()
    assert stick.get("LOG.CSV") == b"header\nrow\n"


async def test_a_row_written_while_its_file_is_taken_out_is_kept(autojump_clock, farm, tmp_path):
    tractor = await farm.tractor(first := usb(NORTH))
    async with farm.mount(spool=True) as sh:
        async with sh.open("LOG.CSV", os.O_RDWR | os.O_CREAT | os.O_APPEND) as file:
            await sh.sync()
            tractor.swap(south())
            await trio.sleep(8)
            await file.write(0, b"one\n")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(sh.fs.take_out, tmp_path / "out")
                await trio.lowlevel.checkpoint()
                await file.write(0, b"two\n")
        tractor.swap(first)
        await trio.sleep(8)
        await sh.deliver()
    assert (tmp_path / "out/files/LOG.CSV").read_bytes() + first.get("LOG.CSV") == b"one\ntwo\n"


async def test_a_stick_that_was_sent_anothers_changes_keeps_its_order(autojump_clock, farm):
    tractor = await farm.tractor(b := south(), bus=wire())
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        tractor.swap(a := usb(NORTH))
        await trio.sleep(8)
        await tractor.eject()
        await sh.cp("RX.XML", b"x")
        tractor.insert(b)
        await trio.sleep(8)
        await sh.fs.deliver_here()
        await sh.deliver()

        await tractor.eject()
        await sh.cp("MAP.BIN", noise(100_000))
        await sh.append("LOG.CSV", b"first\n")
        tractor.insert(a)
        await trio.sleep(8)
        tractor.swap(b)
        await trio.sleep(2)
        is_shown = bool(await sh.find("LOG.CSV"))
        await sh.append("LOG.CSV", b"second\n")
        await sh.deliver()
    assert (is_shown, b.get("LOG.CSV")) == (True, b"first\nsecond\n")


@pytest.mark.parametrize(
    ("before", "after"), [(None, "USB"), ("USB", None)], ids=["named", "no-longer-named"]
)
async def test_a_spool_remembers_its_stick_once_the_volume_option_changes(
    autojump_clock, farm, before, after
):
    tractor = await farm.tractor(usb(NORTH))
    await farm.visit(spool=True, volume=before)
    await farm.visit(spool=True, volume=after)
    await farm.ignition_off()
    async with farm.mount(spool=True, volume=after) as sh:
        is_shown = bool(await sh.find("TASKDATA/TASKDATA.XML"))
        await sh.cp("RX.XML", b"for north")
        tractor.swap(second := south())
        await farm.ignition_on()
        await sh.settle()
    assert (is_shown, files_on(second)) == (True, SOUTH)


@pytest.mark.parametrize(
    ("before", "path", "after"),
    [
        ({"all_volumes": True}, "NORTH/LOG.CSV", {"all_volumes": True}),
        ({"volume": "NORTH"}, "LOG.CSV", {"volume": "SOUTH"}),
        ({"volume": "NORTH"}, "LOG.CSV", {}),
        ({"volume": "NORTH"}, "LOG.CSV", {"volume": "NORTH"}),
    ],
    ids=["all-volumes", "another-volume", "no-volume", "the-same-volume"],
)
async def test_what_waits_for_a_stick_of_another_name_can_be_taken_out(
    autojump_clock, farm, tmp_path, before, path, after
):
    tractor = await farm.tractor(usb(NORTH, name="NORTH"))
    async with farm.mount(spool=True, **before) as sh:
        await sh.look_around()
        await tractor.eject()
        await sh.append(path, b"row\n")
    tractor.insert(usb(SOUTH, name="SOUTH"))
    async with farm.mount(spool=True, **after) as sh:
        await trio.sleep(15)
        assert "another stick" in await sh.sync_fails()
        await sh.fs.take_out(tmp_path / "out")
    assert [file.read_bytes() for file in (tmp_path / "out").rglob("LOG.CSV")] == [b"row\n"]


async def test_a_spool_that_lost_its_state_folder_leaves_another_stick_alone(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {f"{size}.TXT": noise(size) for size in (50, 60, 70)}))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await start_a_new_season(sh)
    shutil.rmtree(farm.home / "state")
    tractor.swap(second := south())
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.settle()
    assert files_on(second) == SOUTH


async def test_a_file_that_has_grown_older_gives_an_unannounced_swap_away(autojump_clock, farm):
    """A version 2 terminal announces nothing, and both roots list just TASKDATA."""
    tractor = await farm.tractor(first := usb(NORTH), quirks="v2")
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await trio.sleep(60)
        tractor.swap(south_with({}, SAME_NAMES), announce=False)
        await sh.cat("TASKDATA/TASKDATA.XML")
        await farm.ignition_off()
        await start_a_new_season(sh)
        tractor.swap(first)
        await farm.ignition_on()
        await sh.settle()
    assert files_on(first) == NORTH


async def test_a_stick_that_left_just_before_a_kill_has_to_show_that_it_is_back(
    autojump_clock, farm
):
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await tractor.eject()
        await trio.sleep(0.5)
        await sh.cp("RX.XML", b"for north")
        crashed = farm.as_if_killed()
    farm.home = crashed
    tractor.insert(second := south_with({}, SAME_NAMES))
    async with farm.mount(spool=True) as sh:
        await sh.settle()
    assert files_on(second) == SAME_NAMES


async def test_a_clock_that_starts_anew_does_not_hold_the_log(autojump_clock, farm):
    tractor = await farm.tractor(usb())
    state = ("TASKDATA/TASKDATA.XML", "TASKDATA/LINKLIST.XML")
    for path in state:
        tractor.stick.put(path, noise(500, path))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await sh.append("LOG.CSV", b"".join(rows(10)))
        await sh.deliver()
        await trio.sleep(20)
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"".join(rows(10, 10)))
        tractor.clock_offset -= 600
        for path in state:
            tractor.stick.put(path, noise(520, path))
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == b"".join(rows(20))


@pytest.mark.parametrize(
    "between", [{"volume": "FLASH"}, {"all_volumes": True}], ids=["one", "all"]
)
async def test_the_fixed_volume_does_not_stand_in_once_named(autojump_clock, farm, between):
    tractor = await farm.tractor(fixed := flash())
    await farm.visit()
    tractor.insert(stick := usb(NORTH), place=0)
    await farm.next_day()
    async with farm.mount(spool=True) as sh:
        await trio.sleep(15)
        assert await sh.ls() == ["TASKDATA"]
    await farm.visit(spool=True, **between)
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await sh.cp("RX.XML", b"for the stick")
        await farm.ignition_on()
        await sh.deliver()
    assert ("RX.XML" in files_on(stick), "RX.XML" in files_on(fixed)) == (True, False)


async def test_a_rewrite_is_no_conflict_once_the_volume_option_is_dropped(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm, volume="USB") as sh:
        await sh.cp("RX.XML", b"old")
    async with farm.mount(spool=True) as sh:
        await sh.cp("RX.XML", b"newer")
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("RX.XML") == b"newer"


async def test_a_stick_that_was_only_used_by_name_keeps_its_changes(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    await farm.visit(spool=True, volume="USB")
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await sh.cp("RX.XML", b"for north")
        tractor.swap(south := usb({"SOUTH.TXT": b"south"}))
        await farm.ignition_on()
        await sh.settle()
    assert files_on(south) == {"SOUTH.TXT": b"south"}


async def test_a_volume_is_the_same_however_its_name_is_spelled(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm, volume="usb") as sh:
        await sh.append("LOG.CSV", b"first\n")
    async with farm.mount(spool=True, volume="USB") as sh:
        await sh.append("LOG.CSV", b"second\n")
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == b"first\nsecond\n"
