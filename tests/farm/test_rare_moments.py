"""Faults that need one particular moment. The simulation found each of them."""

import errno
import os
import shutil

import pytest
import trio

from canfs.isobus.client.presence import Presence
from canfs.vfs.deliver import delivery
from tests.farm.farm import (
    APPEND,
    LAST_WEEK,
    both_queues,
    fails,
    files_on,
    noise,
    read_to_end,
    usb,
    wire,
)
from tests.support.terminal.paths import FULL
from tests.support.tractors import HOUR

NORTH = {"README.TXT": b"north", "MAPS/NORTH.SHP": b"a field"}


def cut_the_power_after(tractor, command):
    """The next such command takes effect, but is never answered."""

    def after(request, answer):
        if request.command == command:
            tractor.after = None
            tractor.power_off("everything")
        return answer

    tractor.after = after


async def test_a_crash_as_a_header_is_set_aside_spares_the_log(autojump_clock, farm, monkeypatch):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": b"last year's rows\n"}))
    crashed, set_aside = farm.home.with_name("crashed"), delivery.set_aside

    async def crash(*arguments):
        shutil.copytree(farm.home, crashed)
        monkeypatch.setattr(delivery, "set_aside", set_aside)
        tractor.power_off()
        await trio.sleep_forever()

    monkeypatch.setattr(delivery, "set_aside", crash)
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await sh.cp("LOG.CSV", b"header\n")
        await sh.append("LOG.CSV", b"row\n")
        await farm.ignition_on()
        await trio.sleep(5)
    farm.home = crashed
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.settle()
        assert sh.set_aside() == [b"header\n"]
    assert tractor.stick.get("LOG.CSV") == b"last year's rows\nrow\n"


@both_queues
async def test_a_file_replaced_within_its_stamp_is_another_file(autojump_clock, farm, spool):
    tractor = await farm.tractor(usb(NORTH))
    async with farm.mount(spool=spool) as sh:
        await sh.ls()
        await trio.sleep(6.1 - tractor.now() % 2)
        tractor.stick.put("MAP.BIN", noise(3000))
        async with sh.open("MAP.BIN") as file:
            await file.read(0, 4)
            tractor.replace("MAP.BIN", noise(3000, "new"))
            await trio.sleep(6)
            with fails(errno.ESTALE):
                await read_to_end(file, 4)


async def test_a_cut_in_what_was_half_delivered_holds_nothing_up(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"RX.BIN": b"old"}))

    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        cut_the_power_after(tractor, "write")
        await sh.cp("RX.BIN", noise(3000))
        await trio.sleep(20)
    (journal,) = (farm.home / "spool").glob("*.journal")
    journal.write_bytes(b"")
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.append("LOG.CSV", b"row\n")
        await sh.settle(within=20)
        assert [item.path for item in sh.fs.report().set_aside] == ["/RX.BIN"]
    assert tractor.stick.get("LOG.CSV") == b"row\n"


async def test_a_listing_shows_that_the_awaited_stick_is_back(autojump_clock, farm):
    """A version 2 terminal announces nothing."""
    tractor = await farm.tractor(first := usb(NORTH), quirks="v2")
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"row\n")
        tractor.swap(usb({"NOTES.TXT": b"south"}))
        await farm.ignition_on()
        await trio.sleep(4)
        tractor.swap(first)
        await trio.sleep(2)
        await sh.look_around()
        await sh.cat("README.TXT")
        for name in ("A.TXT", "B.TXT"):
            await sh.cp(name, b"new")
        await sh.deliver()
    assert first.get("LOG.CSV") == b"row\n"


async def test_summer_time_is_no_other_stick_when_little_was_seen_of_it(autojump_clock, farm):
    tractor = await farm.tractor(stick := usb({"README.TXT": b"north"}))
    tractor.before = lambda request: 1 if request.command == "open" and request.data[2] == 0 else 0
    async with farm.mount(spool=True) as sh:
        await sh.ls()
        tractor.shift_stamps(HOUR)
        tractor.pull()
        await trio.sleep(1)
        await sh.append("LOG.CSV", b"row\n")
        tractor.before = None
        tractor.insert(stick)
        await sh.deliver()
    assert stick.get("LOG.CSV") == b"row\n"


async def test_our_append_does_not_vouch_for_the_terminals_edit(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": noise(3000)}))
    async with farm.mount() as sh:
        await sh.cat("LOG.CSV")
        async with sh.open("LOG.CSV", APPEND) as file:
            await trio.sleep(10)
            tractor.stick.put("LOG.CSV", noise(3000, "edited"))
            await trio.sleep(10)
            await file.write(0, b"row\n")
        await trio.sleep(3)
        assert await sh.cat("LOG.CSV") == noise(3000, "edited") + b"row\n"


async def test_a_slow_clock_does_not_make_a_fresh_file_look_settled(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH), clock_offset=-300)
    await trio.sleep(2.1 - tractor.now() % 2)
    tractor.stick.put("MAP.BIN", noise(3000))
    async with farm.mount() as sh:
        assert await sh.cat("MAP.BIN") == noise(3000)
        stamp = tractor.stick.find("MAP.BIN").stamp
        tractor.stick.put("MAP.BIN", noise(3000, "edited"), stamp=stamp)
        await trio.sleep(10)
        assert await sh.cat("MAP.BIN") == noise(3000, "edited")


@both_queues
async def test_writes_that_overlap_are_no_conflict_after_a_restart(autojump_clock, farm, spool):
    tractor = await farm.tractor(usb(NORTH | {"DATA.BIN": b"old"}))

    def restart_at_the_second(request):
        if request.command == "write" and tractor.count("write") == 2:
            tractor.power_off("everything")
            nursery.start_soon(tractor.restart)

    async with farm.mount(spool=spool) as sh, trio.open_nursery() as nursery:
        tractor.before = restart_at_the_second
        async with sh.open("DATA.BIN", os.O_WRONLY) as file:
            await file.write(3, b"first try")
            await file.write(3, b"again")
        await sh.deliver()
    assert tractor.stick.get("DATA.BIN") == b"oldagain try"


async def test_sampling_a_log_lets_no_line_in_ahead_of_our_append(autojump_clock, farm):
    tractor, theirs = await farm.tractor(usb(), bus=wire()), []

    def append_once_it_is_free(request, answer):
        if request.command == "close" and not tractor.handles and len(theirs) < 20:
            theirs.append(b"the terminal's line %d\n" % len(theirs))
            tractor.stick.put("LOG.CSV", tractor.stick.get("LOG.CSV") + theirs[-1])
        return answer

    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        tractor.stick.put("LOG.CSV", b"first\n")  # too late for the first survey
        await trio.sleep(15)
        await sh.look_around()
        await farm.ignition_off()
        await sh.append("LOG.CSV", b"row\n")
        await trio.sleep(5)
        tractor.after = append_once_it_is_free
        await farm.ignition_on()
        await sh.deliver()
    lines = tractor.stick.get("LOG.CSV").splitlines(keepends=True)
    assert sorted(lines) == sorted([b"first\n", b"row\n", *theirs])


async def test_an_edit_after_an_unconfirmed_rename_is_still_a_conflict(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"RX.XML": b"rate=100"}))

    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        cut_the_power_after(tractor, "move")
        await sh.mv("RX.XML", "RX.OLD")
        await trio.sleep(20)
        await sh.cp("RX.OLD", b"ours")
        tractor.stick.put("RX.OLD", b"rate=200")
        await farm.ignition_on()
        await sh.settle()
        assert sh.set_aside() == [b"ours"]
    assert tractor.stick.get("RX.OLD") == b"rate=200"


async def test_sizes_and_stamps_that_proved_false_once_vouch_for_no_stick(autojump_clock, farm):
    def stick(label):
        files = {f"{label}.TXT": b"id"} | {f"K/{n}.TXT": noise(20, (label, n)) for n in range(6)}
        made = usb(files)
        for item in made.root.walk():
            item.stamp = LAST_WEEK
        return made

    tractor, other = await farm.tractor(first := stick("A")), stick("B")
    before = other.tree()
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.rm("K/5.TXT")
        tractor.pull(first, False)
        tractor.insert(other, False)
        await farm.ignition_on()
        await sh.settle()
        assert sh.fs.report().held
    assert other.tree() == before


async def test_a_cable_moved_before_the_first_answer_leads_to_another_terminal(
    autojump_clock, farm, monkeypatch
):
    first, second = await farm.tractor(usb(NORTH)), await farm.tractor(usb({"B.TXT": b"b"}))
    connect = Presence.run

    async def pull_the_cable(presence):
        monkeypatch.setattr(Presence, "run", connect)
        farm.cable_to(None)
        await connect(presence)

    async def identity(sh):
        return (await sh.fs.store()).volume.identity

    async with farm.mount() as sh:
        of_first = await identity(sh)
    monkeypatch.setattr(Presence, "run", pull_the_cable)
    async with farm.mount() as sh:
        await trio.sleep(15)
        farm.cable_to(second)
        await trio.sleep(15)
        assert await identity(sh) != of_first
        farm.cable_to(None)
        await trio.sleep(15)
        farm.cable_to(first)
        await trio.sleep(15)
        assert await identity(sh) == of_first


@both_queues
async def test_two_breaks_in_one_overwrite_are_no_conflict(autojump_clock, farm, spool):
    """The second comes as the half-edited file is about to be emptied."""
    tractor, old = await farm.tractor(usb(NORTH)), noise(3000)
    new, cues = noise(100) + old[100:], ["open", "close"]

    def restart_on_cue(request):
        is_emptying = request.command == "open" and request.data[2] & 3 == 1
        if cues and request.command == cues[-1] and (is_emptying or request.command == "close"):
            cues.pop()
            tractor.power_off()
            tractor.stick.find("RX.BIN").stamp += 10  # our write left no more than that
            nursery.start_soon(tractor.restart)

    def arm(request):
        if request.command == "write":
            tractor.before = restart_on_cue

    async with farm.mount(spool=spool) as sh, trio.open_nursery() as nursery:
        for path, data in (("RX.BIN", old), ("OTHER.TXT", b"shows that the clock runs")):
            await sh.cp(path, data)
            await sh.deliver()
            await trio.sleep(70)
        tractor.before = arm
        await sh.cp("RX.BIN", new)
        await sh.deliver()
    assert not cues
    assert tractor.stick.get("RX.BIN") == new


@both_queues
async def test_a_listing_that_a_shrink_overtakes_shows_no_temporary(
    autojump_clock, farm, spool, monkeypatch
):
    await farm.tractor(usb(NORTH | {"MAPS/RX.BIN": noise(3000)}))
    listed = []

    async with farm.mount(spool=spool) as sh, trio.open_nursery() as nursery:
        store = await sh.fs.store()
        list_, move = store.list, store.move

        async def slow_list(*arguments):
            entries = await list_(*arguments)
            await trio.sleep(3)
            return entries

        async def ls():
            sh.fs.forget(("MAPS",))
            listed.extend(await sh.ls("MAPS"))

        async def move_during_a_listing(*arguments, **options):
            monkeypatch.setattr(store, "list", slow_list)
            nursery.start_soon(ls)
            await trio.sleep(1)
            await move(*arguments, **options)

        monkeypatch.setattr(store, "move", move_during_a_listing)
        await sh.truncate("MAPS/RX.BIN", 1000)
        await sh.deliver()
    assert listed == ["NORTH.SHP", "RX.BIN"]


async def test_room_that_is_made_just_after_a_refusal_is_used_at_once(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"OLD.BIN": noise(50_000)}, capacity=60_000))

    def make_room(request, answer):
        if request.error == FULL:
            tractor.stick.delete("OLD.BIN")
        return answer

    async with farm.mount(spool=True) as sh:
        tractor.after = make_room
        await sh.cp("NEW.BIN", noise(20_000))
        await sh.settle(within=15)
        assert tractor.stick.get("NEW.BIN") == noise(20_000)
    assert "OLD.BIN" not in tractor.stick.tree()


async def test_a_reader_may_leave_while_its_deleted_file_is_saved_for_it(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"MAP.BIN": noise(30_000)}), bus=wire())
    async with farm.mount(spool=True) as sh:
        async with sh.open("MAP.BIN"):
            await sh.rm("MAP.BIN")
            reads = tractor.count("read")
            while tractor.count("read") < reads + 2:
                await trio.sleep(0.01)
        await sh.deliver()
    assert "MAP.BIN" not in tractor.stick.tree()


async def test_a_row_that_did_not_fit_stays_whole_behind_the_terminals_line(autojump_clock, farm):
    """Its start arrives, the rest is refused again and again, and then the terminal appends."""
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": b"header\n"}))

    def take_only_the_start(request):
        if request.command == "write" and tractor.stick.get("LOG.CSV") == b"header\n":
            tractor.append("LOG.CSV", b"our")
        return FULL if request.command == "write" and request.data[3] > 1 else 0

    async with farm.mount(spool=True) as sh:
        tractor.before = take_only_the_start
        await sh.append("LOG.CSV", b"our row\n")
        await trio.sleep(100)
        tractor.append("LOG.CSV", b"theirs\n")
        tractor.before = None
        await sh.settle(within=100)
    assert tractor.stick.get("LOG.CSV") == b"header\nourtheirs\nour row\n"


async def test_a_renamed_folder_is_remembered_after_a_short_break(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"IN/A.TXT": b"a"}))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await sh.cp("IN/OURS.TXT", b"ours")
        await sh.mv("IN", "OLD")
        cut_the_power_after(tractor, "move")
        while tractor.after:
            await trio.sleep(0.1)
        await trio.sleep(0.5)
        await farm.ignition_on()
        await sh.deliver()
        await farm.ignition_off()
        assert await sh.find("OLD/OURS.TXT")


@pytest.mark.parametrize("wait", [20, 20.25])
@pytest.mark.parametrize("then", ["rm", "mv"])
async def test_a_shrink_that_broke_off_brings_no_file_back(autojump_clock, farm, then, wait):
    tractor = await farm.tractor(usb(NORTH | {"DATA.BIN": noise(3000)}), quirks="v3")

    def before(request):
        if request.command == "move":
            tractor.before = None
            tractor.power_off("everything")
            return 44  # it is not carried out, and nobody hears the answer
        return 0

    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.truncate("DATA.BIN", 10)
        tractor.before = before
        await farm.ignition_on()
        await trio.sleep(wait)
        assert len(files_on(tractor.stick)) == len(NORTH) + 2
        await (sh.rm("DATA.BIN") if then == "rm" else sh.mv("DATA.BIN", "OLD.BIN"))
        await farm.ignition_on()
        await sh.deliver()
        await trio.sleep(10)
    assert "DATA.BIN" not in files_on(tractor.stick)


async def test_a_kill_brings_no_file_back_to_a_folders_old_name(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with farm.mount(spool=True) as sh:
        await sh.cp("MAPS/NEW.SHP", b"new")
        await sh.mv("MAPS", "OLD")
        await sh.mkdir("MAPS")
        await sh.deliver()
        await farm.ignition_off()
        farm.home = farm.as_if_killed()
    async with farm.mount(spool=True) as sh:
        assert not await sh.find("MAPS/NEW.SHP")
        assert await sh.find("OLD/NEW.SHP")
