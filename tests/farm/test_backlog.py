"""A long backlog, or a full stick: delivery goes on, nothing is hidden, and the cost stays low."""

import os

import pytest
import trio

from tests.farm.farm import LAST_WEEK, bytes_written, fails, files_on, noise, rows, usb
from tests.farm.test_cost import LINEAR, counting_lines
from tests.farm.test_spool import HEADER, NORTH, offline
from tests.support.small_disk import SmallDisk


async def as_logrotate_does(sh):
    await sh.mv("LOG.1", "LOG.2")
    await sh.rm("LOG.2")
    await sh.mv("LOG", "LOG.1")


async def by_renaming_over(sh):
    await sh.mv("LOG", "LOG.1")


@pytest.mark.parametrize("rotate", [as_logrotate_does, by_renaming_over])
async def test_delivery_goes_on_once_rotation_has_made_room(autojump_clock, farm, rotate):
    logs = {"LOG": HEADER, "LOG.1": bytes(15_000)}
    tractor = await farm.tractor(usb(NORTH | logs, capacity=20_000))
    async with offline(farm) as sh:
        await sh.append("LOG", today := b"".join(rows(300)))
        await rotate(sh)
        await farm.ignition_on()
        await sh.settle(within=600)
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH | {"LOG.1": HEADER + today}


@pytest.mark.parametrize(("size", "fits"), [(18_000, True), (25_000, False)])
async def test_a_replaced_file_goes_first_only_if_that_makes_room(autojump_clock, farm, size, fits):
    tractor = await farm.tractor(usb(NORTH | {"RX.BIN": noise(15_000)}, capacity=20_000))
    async with offline(farm) as sh:
        await sh.rsync("RX.BIN", noise(size))
        await farm.ignition_on()
        await sh.settle()
        assert bool(sh.fs.report().waiting) != fits
    assert tractor.stick.get("RX.BIN") == noise(size if fits else 15_000)


async def test_an_edited_file_is_not_removed_to_make_room(autojump_clock, farm):
    tractor = await farm.tractor(
        usb(NORTH | {"LOG": HEADER, "LOG.1": bytes(15_000)}, capacity=20_000)
    )
    async with offline(farm) as sh:
        await sh.append("LOG", b"".join(rows(300)))
        await as_logrotate_does(sh)
        tractor.stick.put("LOG.1", noise(15_000))
        await farm.ignition_on()
        await sh.settle()
    assert tractor.stick.get("LOG.1") == noise(15_000)


async def test_a_log_that_filled_the_stick_can_be_removed(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": b"".join(rows(10))}))
    tractor.stick.capacity = tractor.stick.used
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await sh.append("LOG.CSV", b"no room for this\n")
        await trio.sleep(10)
        await sh.rm("LOG.CSV")
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH


@pytest.mark.parametrize("status", ["cp", "rsync"])
async def test_rewrites_beside_a_log_do_not_fill_the_spool(autojump_clock, farm, status):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm, spool_limit=2_000_000) as sh:
        for turn, row in enumerate(rows(40)):
            await getattr(sh, status)("PHOTO.JPG", noise(100_000 + turn % 2, turn))
            await sh.append("LOG.CSV", row)
            await trio.sleep(5)
            assert sh.fs.report().pending_bytes < 200_000
        killed = farm.as_if_killed()
    farm.home = killed
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    expected = {"LOG.CSV": b"".join(rows(40)), "PHOTO.JPG": noise(100_001, 39)}
    assert files_on(tractor.stick) == NORTH | expected


async def test_deleting_pending_files_beside_a_log_frees_the_spool(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with offline(farm, spool_limit=3_000_000) as sh:
        for number, row in enumerate(rows(28)):
            await sh.cp(f"{number}.JPG", noise(100_000, number))
            await sh.append("LOG.CSV", row)
        for number in range(28):
            await sh.rm(f"{number}.JPG")
        await trio.sleep(60)
        assert sh.fs.report().pending_bytes < 1000
        await sh.cp("MAP.BIN", noise(1_000_000))


async def test_a_pending_mkdir_does_not_hide_the_terminals_folder(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH, capacity=5000))
    async with offline(farm) as sh:
        await sh.cp("BIG.BIN", noise(10_000))
        await sh.mkdir("TASKDATA")
        tractor.stick.put("TASKDATA/TASKDATA.XML", b"today's work")
        await farm.ignition_on()
        await trio.sleep(100)
        with fails():
            await sh.ls("TASKDATA")
        await sh.rm("BIG.BIN")
        await sh.deliver()
        assert await sh.ls("TASKDATA") == ["TASKDATA.XML"]


@pytest.mark.parametrize("change", ["chmod", "append"])
async def test_a_pending_change_does_not_hide_the_terminals_rows(autojump_clock, farm, change):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}, capacity=5000))
    async with offline(farm) as sh:
        await sh.cp("BIG.BIN", noise(10_000))
        await getattr(sh, change)("LOG.CSV", 0o600 if change == "chmod" else b"ours\n")
        tractor.append("LOG.CSV", b"theirs\n")
        await farm.ignition_on()
        await trio.sleep(100)
        log = HEADER + b"theirs\n" + b"ours\n" * (change == "append")
        assert await sh.cat("LOG.CSV") == log
        await sh.rm("BIG.BIN")
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == log


async def rewrite_in_place(sh, path, turns):
    for turn in range(turns):
        async with sh.open(path, os.O_RDWR | os.O_CREAT) as file:
            await file.write(0, noise(1000, turn))


async def test_only_the_last_rewrite_in_place_crosses_the_bus(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        await rewrite_in_place(sh, "STATE.DB", 100)
        await farm.ignition_on()
        await sh.deliver()
    assert bytes_written(tractor) < 3000
    assert tractor.stick.get("STATE.DB") == noise(1000, 99)


async def test_a_rewrite_in_place_keeps_what_an_append_rests_on(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        await rewrite_in_place(sh, "STATE.DB", 1)
        await sh.append("STATE.DB", b"tail")
        await rewrite_in_place(sh, "STATE.DB", 3)
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("STATE.DB") == noise(1000, 2) + b"tail"


@pytest.mark.parametrize("status", ["cp", "rsync"])
async def test_two_logs_and_a_status_file_take_few_requests(autojump_clock, farm, status):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        for turn, row in enumerate(rows(100)):
            await sh.append("GPS.CSV", row)
            await sh.append("YIELD.CSV", row)
            await getattr(sh, status)("STATUS.TXT", b"." * turn)
        await farm.ignition_on()
        await sh.deliver()
    assert len(tractor.requests) < 150
    assert tractor.stick.get("GPS.CSV") == tractor.stick.get("YIELD.CSV") == b"".join(rows(100))


async def test_df_costs_the_same_however_much_is_pending(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    costs = []
    async with offline(farm) as sh:
        for numbers in (range(50), range(50, 500)):
            for number in numbers:
                await sh.cp(f"{number}.JPG", b"photo")
            with counting_lines() as count:
                await sh.fs.space()
            costs += count
    assert costs[1] < LINEAR * costs[0]


async def test_a_draft_that_is_half_delivered_has_left_its_name(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH, capacity=5000))
    async with farm.mount(spool=True) as sh:
        for name, data in (("A.BIN", noise(20_000)), ("B.BIN", b"small")):
            assert not await sh.find("NEW.TMP")
            await sh.cp("NEW.TMP", data)
            await sh.mv("NEW.TMP", name)
            await trio.sleep(10)
        tractor.stick.capacity = None
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH | {"A.BIN": noise(20_000), "B.BIN": b"small"}


async def test_a_lookup_does_not_move_an_open_writer_to_another_file(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}, capacity=5000))
    async with offline(farm) as sh:
        await sh.cp("BIG.BIN", noise(10_000))
        await sh.append("LOG.CSV", b"ours\n")
        await farm.ignition_on()
        await trio.sleep(30)
        async with sh.open("LOG.CSV", os.O_RDWR) as file:
            tractor.replace("LOG.CSV", theirs := b"the terminal's new file\n")
            await trio.sleep(30)
            await sh.stat("LOG.CSV")
            await file.write(0, b"XXXX")
        await sh.rm("BIG.BIN")
        await sh.settle()
    assert tractor.stick.get("LOG.CSV")[: len(theirs)] == theirs


async def test_rows_that_were_shown_are_no_conflict_after_a_kill(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}, capacity=5000))
    async with offline(farm) as sh:
        await sh.cp("BIG.BIN", noise(10_000))
        await sh.append("LOG.CSV", b"ours\n")
        tractor.append("LOG.CSV", b"theirs\n")
        await farm.ignition_on()
        await trio.sleep(100)
        assert await sh.cat("LOG.CSV") == HEADER + b"theirs\nours\n"
        await farm.ignition_off()
        await sh.cp("LOG.CSV", b"a fresh log\n")
        await sh.rm("BIG.BIN")
        home = farm.as_if_killed()
    farm.home = home
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == b"a fresh log\n"


async def test_only_the_last_long_rewrite_in_place_crosses_the_bus(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    async with offline(farm) as sh:
        for turn in range(20):
            await sh.cp("STATE.DB", noise(40_000, turn), os.O_RDWR | os.O_CREAT)
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("STATE.DB") == noise(40_000, 19)
    assert bytes_written(tractor) < 120_000


async def test_a_log_that_the_terminal_deleted_can_be_read_in_a_backlog(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}, capacity=5000))
    async with offline(farm) as sh:
        await sh.cp("BIG.BIN", noise(10_000))
        await sh.append("LOG.CSV", b"ours\n")
        tractor.stick.delete("LOG.CSV")
        await farm.ignition_on()
        await trio.sleep(100)
        assert await sh.cat("LOG.CSV") == b"ours\n"


async def test_a_replaced_file_stays_if_the_room_does_not_come(autojump_clock, farm):
    files = {"RX.BIN": noise(8000), "OLD.BIN": noise(10_000)}
    tractor = await farm.tractor(usb(NORTH | files, capacity=20_000))
    async with offline(farm) as sh:
        await sh.rsync("RX.BIN", noise(15_000))
        await sh.rm("OLD.BIN")
        tractor.stick.put("OLD.BIN", noise(10_000, 1))
        await farm.ignition_on()
        await sh.settle(within=600)
    assert files_on(tractor.stick).get("RX.BIN") in (noise(8000), noise(15_000))


@pytest.mark.parametrize("capacity", [None, 20_000])
async def test_a_file_stays_if_its_replacement_is_set_aside(autojump_clock, farm, capacity):
    files = {"RX.BIN": noise(15_000), "NEXT.BIN": noise(100)}
    tractor = await farm.tractor(usb(NORTH | files, capacity=capacity))
    async with offline(farm) as sh:
        await sh.append("LOG.CSV", b"".join(rows(300)))
        await sh.mv("NEXT.BIN", "RX.BIN")
        tractor.stick.delete("NEXT.BIN")
        await farm.ignition_on()
        await sh.settle()
    assert files_on(tractor.stick).get("RX.BIN") == noise(15_000)


async def test_a_stick_is_known_after_a_kill_as_room_is_made(autojump_clock, farm):
    tractor = await farm.tractor(usb({"RX.BIN": noise(15_000)}, capacity=20_000))
    async with offline(farm) as sh:
        await sh.rsync("RX.BIN", noise(15_001))

        def cut_the_power_once_it_is_gone(request):
            if not tractor.stick.find("RX.BIN"):
                tractor.before = None
                tractor.power_off("everything")

        tractor.before = cut_the_power_once_it_is_gone
        await tractor.power_on()
        while tractor.before:
            await trio.sleep(0.1)
        home = farm.as_if_killed()
    farm.home = home
    tractor.stick.put("SCREEN.PNG", b"a screenshot")
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
    assert tractor.stick.get("RX.BIN") == noise(15_001)


async def test_what_has_arrived_of_an_append_does_not_show_twice(autojump_clock, farm):
    """The next attempt is so slow to open the new file that it commits just that."""
    tractor = await farm.tractor(usb(NORTH, capacity=1000))

    def be_slow(request, answer):
        tractor.stall = 2
        return answer

    async with farm.mount(spool=True) as sh:
        await sh.append("LOG.BIN", noise(1500))
        await trio.sleep(10)
        tractor.after = be_slow
        await trio.sleep(200)
        assert (await sh.stat("LOG.BIN")).size == 1500


async def test_the_segment_copy_leaves_room_for_delivery(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    parts = [noise(15_000, number) for number in range(20)]

    def stop_once(request, answer):
        if request.command == "write" and "1.BIN" in files_on(tractor.stick):
            tractor.after = None
            tractor.power_off("everything")
        return answer

    with (card := SmallDisk(farm.home)).patch():
        async with offline(farm) as sh:
            for number, part in enumerate(parts):
                await sh.cp(f"{number}.JPG", noise(100_000, number))
                await sh.cp(f"{number}.BIN", part)
            await trio.sleep(6)
            for number in range(20):
                await sh.rm(f"{number}.JPG")
            card.fill()
            await trio.sleep(10)
            tractor.after = stop_once
            await farm.ignition_on()
            await trio.sleep(30)
            await farm.ignition_on()
            await sh.settle(within=120)
            await sh.deliver()
    assert files_on(tractor.stick) == NORTH | {f"{n}.BIN": part for n, part in enumerate(parts)}


async def test_a_stick_is_known_again_after_its_only_file_went_early(autojump_clock, farm):
    tractor = await farm.tractor(north := usb({"RX.BIN": noise(15_000)}, capacity=20_000))
    stopped = trio.Event()

    def stop(request, answer):
        if request.command == "delete":
            tractor.after = None
            tractor.power_off("everything")
            stopped.set()
        return answer

    async with offline(farm) as sh:
        await sh.rsync("RX.BIN", noise(18_000))
        tractor.after = stop
        await farm.ignition_on()
        await stopped.wait()
        await trio.sleep(15)
        tractor.swap(usb({"S.TXT": b"s", "RX.BIN": noise(15_000, 3)}, stamp=LAST_WEEK - 5000))
        await farm.ignition_on()
        await trio.sleep(100)
        await farm.ignition_off()
        tractor.swap(north)
        await farm.ignition_on()
        await sh.deliver()
    assert north.get("RX.BIN") == noise(18_000)
