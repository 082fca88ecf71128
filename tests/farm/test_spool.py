"""The spool keeps moving, and keeps every row."""

import contextlib
import errno
import logging
import os
import pathlib
import tempfile

import pytest
import trio

from tests.farm.farm import (
    APPEND,
    KEEP,
    LAST_WEEK,
    both_queues,
    bytes_written,
    fails,
    files_on,
    noise,
    rows,
    usb,
    wire,
)
from tests.support.needs import need
from tests.support.small_disk import SmallDisk

NORTH = {"README.TXT": b"north", "MAPS/NORTH.SHP": b"a field"}
HEADER = b"time,what\n"


@contextlib.asynccontextmanager
async def offline(farm, **options):
    """A spool that has seen all of the stick, and then lost its terminal."""
    async with farm.mount(spool=True, **options) as sh:
        await sh.look_around()
        await farm.ignition_off()
        yield sh


async def log_with_header(sh, path, lines):
    for line in lines:
        if not await sh.find(path):
            await sh.cp(path, HEADER)
        await sh.append(path, line)


@pytest.mark.parametrize("path", ["LOG.CSV", "LOGS/LOG.CSV"])
@pytest.mark.parametrize("past", ["never-mounted", "made-since", "remounted-midway"])
async def test_rows_follow_a_file_that_was_only_assumed_missing(autojump_clock, farm, path, past):
    tractor = await farm.tractor(usb(NORTH))
    if past != "never-mounted":
        await farm.visit(spool=True)
    await farm.ignition_off()
    tractor.stick.put(path, old := HEADER + b"last year\n")
    lines = rows(500 if (path, past) == ("LOG.CSV", "never-mounted") else 20)
    for part in (lines[:10], lines[10:]) if past == "remounted-midway" else (lines,):
        async with farm.mount(spool=True) as sh:
            if "/" in path:
                await sh.mkdir("LOGS")
            await log_with_header(sh, path, part)
    await farm.ignition_on()
    async with farm.mount(spool=True) as sh:
        await sh.deliver()
        assert await sh.cat(path) == tractor.stick.get(path)
    assert tractor.stick.get(path) in (old + b"".join(lines), old + HEADER + b"".join(lines))


async def test_the_header_stays_where_the_name_was_free(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await log_with_header(sh, "LOG.CSV", rows(20))
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == HEADER + b"".join(rows(20))


@pytest.mark.parametrize("program", ["cp", "rsync"])
async def test_a_file_that_was_only_assumed_missing_is_neither_replaced_nor_extended(
    autojump_clock, farm, program
):
    tractor = await farm.tractor(usb({"RX.XML": b"<theirs/>"}))
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await getattr(sh, program)("RX.XML", b"<ours/>")
        await farm.ignition_on()
        await sh.sync_fails()
        assert b"<ours/>" in sh.set_aside()
    assert tractor.stick.get("RX.XML") == b"<theirs/>"


async def test_a_leftover_temporary_file_is_not_mixed_into_its_successor(autojump_clock, farm):
    """`: >RX.TMP; echo ... >>RX.TMP; mv RX.TMP RX.XML`"""
    tractor = await farm.tractor(usb(NORTH | {"RX.XML": b"<old/>"}))
    async with offline(farm) as sh:
        await sh.cp("RX.TMP", b"")
        await sh.append("RX.TMP", b"<new/>")
        await sh.mv("RX.TMP", "RX.XML")
        assert await sh.cat("RX.XML") == b"<new/>"
        tractor.stick.put("RX.TMP", b"<half")
        await farm.ignition_on()
        await sh.settle()
        assert tractor.stick.get("RX.XML") in (b"<old/>", b"<new/>"), sh.fs.report()


async def test_a_databases_journal_is_set_aside_with_it(autojump_clock, farm):
    """sqlite would play it into the stick's own database."""
    tractor = await farm.tractor(usb(theirs := NORTH | {"FARM.DB": noise(3000)}))
    await farm.ignition_off()
    ours = {f"FARM.DB{suffix}": noise(100, suffix) for suffix in ("", "-wal", "-shm")}
    async with farm.mount(spool=True) as sh:
        for name, data in ours.items():
            await sh.cp(name, data, os.O_RDWR | os.O_CREAT)
        await farm.ignition_on()
        await sh.sync_fails()
        assert sorted(sh.set_aside()) == sorted(ours.values())
    assert files_on(tractor.stick) == theirs


async def test_a_file_that_was_made_and_removed_offline_spares_its_namesake(autojump_clock, farm):
    tractor = await farm.tractor(usb({"LOCK": b"theirs"}))
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        await sh.append("LOCK", b"ours")
        await sh.rm("LOCK")
        await farm.ignition_on()
        await sh.settle()
    assert tractor.stick.get("LOCK").startswith(b"theirs")


@both_queues
@pytest.mark.parametrize(
    ("cut_at", "keep"), [*(("write", keep) for keep in KEEP), ("close", "nothing")]
)
@pytest.mark.parametrize("theirs", [b"2020-09-13 12:26,boot\n", b"2020-09-13 12:26,row 0000?\n"])
async def test_rows_follow_the_line_that_a_terminal_adds_as_it_boots(
    autojump_clock, farm, spool, keep, cut_at, theirs
):
    tractor = await farm.tractor(usb(NORTH | {"LOG.CSV": HEADER}))
    ours = rows(301)

    async def boot():
        tractor.append("LOG.CSV", theirs)
        await trio.sleep(3)
        await tractor.power_on()

    def cut_the_power(request, answer):
        if request.command == cut_at and tractor.count("write"):
            tractor.after = None
            tractor.power_off(keep)
            nursery.start_soon(boot)
        return answer

    async with farm.mount(spool=spool) as sh, trio.open_nursery() as nursery:
        await sh.look_around()
        tractor.after = cut_the_power
        async with sh.open("LOG.CSV", APPEND) as file:
            for row in ours:
                await file.write(0, row)
        await sh.deliver()
    log = tractor.stick.get("LOG.CSV")
    assert log.count(theirs) == 1
    assert log.replace(theirs, b"") == HEADER + b"".join(ours)


async def mv_and_rm(sh):
    await sh.mv("IN/A.TXT", "IN/B.TXT")
    await sh.rm("IN/B.TXT")


async def mv_and_overwrite(sh):
    await sh.mv("IN/A.TXT", "B.TXT")
    await sh.cp("B.TXT", b"ours")


async def mv_the_folder_and_rm(sh):
    await sh.mv("IN", "OLD")
    await sh.rm("OLD/A.TXT")


async def chmod_and_overwrite(sh):
    await sh.chmod("IN/A.TXT", 0o600)
    await sh.cp("IN/A.TXT", b"ours")


async def touch_and_rsync(sh):
    await sh.touch("IN/A.TXT", 12345)
    await sh.rsync("IN/A.TXT", b"ours")


async def chmod_and_truncate(sh):
    await sh.chmod("IN/A.TXT", 0o600)
    await sh.truncate("IN/A.TXT", 2)


async def append_and_rm(sh):
    await sh.append("IN/A.TXT", b"ours")
    await sh.rm("IN/A.TXT")


async def overwrite_twice(sh):
    await sh.cp("IN/A.TXT", b"first")
    await sh.cp("IN/A.TXT", b"second")


async def rm_and_create(sh):
    await sh.rm("IN/A.TXT")
    await sh.cp("IN/A.TXT", b"ours")


async def rm(sh):
    await sh.rm("IN/A.TXT")


DESTROYERS = [
    *(rm, mv_and_rm, mv_and_overwrite, mv_the_folder_and_rm, chmod_and_overwrite),
    *(touch_and_rsync, chmod_and_truncate, append_and_rm, overwrite_twice, rm_and_create),
]


@pytest.mark.parametrize("work", DESTROYERS)
@pytest.mark.parametrize("edited", [True, False], ids=["edited", "untouched"])
async def test_an_edit_that_keeps_the_size_is_a_conflict(autojump_clock, farm, work, edited):
    tractor = await farm.tractor(usb(NORTH | {"IN/A.TXT": b"rate=100"}))
    async with offline(farm) as sh:
        await work(sh)
        await sh.append("LOG.CSV", b"row\n")
        if edited:
            tractor.stick.put("IN/A.TXT", b"rate=200")
        await farm.ignition_on()
        await sh.settle()
        assert bool(sh.fs.report().set_aside) == edited
    left = [data[:8] for data in files_on(tractor.stick).values() if data.startswith(b"rate=")]
    assert left == [b"rate=200"] * edited
    assert tractor.stick.get("LOG.CSV") == b"row\n"


async def test_a_folder_is_not_removed_with_what_the_terminal_has_put_in_it(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"IN/A.TXT": b"old"}))
    async with offline(farm) as sh:
        await sh.mv("IN", "OLD")
        await sh.rm("OLD")
        tractor.stick.put("IN/NEW.TXT", b"today's work")
        await farm.ignition_on()
        await sh.settle()
    assert b"today's work" in tractor.stick.tree().values()


REMEDIES = {
    "rm": (lambda sh: sh.rm("BIG.BIN"), {}),
    "overwrite": (lambda sh: sh.cp("BIG.BIN", b"small"), {"BIG.BIN": b"small"}),
    "rsync": (lambda sh: sh.rsync("BIG.BIN", b"small"), {"BIG.BIN": b"small"}),
}


@pytest.mark.parametrize(("remedy", "left"), REMEDIES.values(), ids=REMEDIES)
@pytest.mark.parametrize("remount", [False, True], ids=["running", "remounted"])
async def test_delivery_goes_on_once_a_file_too_large_is_gone(
    autojump_clock, farm, remedy, left, remount
):
    tractor = await farm.tractor(usb(NORTH, capacity=60_000))
    async with contextlib.AsyncExitStack() as mounted:
        sh = await mounted.enter_async_context(offline(farm))
        await sh.cp("BIG.BIN", noise(150_000))
        await sh.append("LOG.CSV", b"before\n")
        await farm.ignition_on()
        await trio.sleep(10)
        await sh.sync_fails()
        assert sh.fs.report().waiting
        if remount:
            await mounted.aclose()
            sh = await mounted.enter_async_context(farm.mount(spool=True))
        await remedy(sh)
        await sh.append("LOG.CSV", b"after\n")
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH | left | {"LOG.CSV": b"before\nafter\n"}


async def test_delivery_goes_on_once_an_old_file_has_made_room(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"OLD/1.BIN": bytes(15_000)}, capacity=20_000))
    async with offline(farm) as sh:
        await sh.cp("NEW.BIN", noise(10_000))
        await farm.ignition_on()
        await trio.sleep(10)
        await sh.rm("OLD")
        await sh.deliver()
    assert files_on(tractor.stick) == NORTH | {"NEW.BIN": noise(10_000)}


@pytest.mark.parametrize(("program", "remount"), [("cp", False), ("rsync", True)])
async def test_only_what_still_exists_crosses_the_bus(autojump_clock, farm, program, remount):
    tractor = await farm.tractor(usb(NORTH))
    async with contextlib.AsyncExitStack() as mounted:
        sh = await mounted.enter_async_context(offline(farm))
        await sh.mkdir("TMP")
        await sh.cp("TMP/PART.BIN", noise(200_000))
        await sh.mv("TMP/PART.BIN", "TMP/WHOLE.BIN")
        for turn in range(100):
            await getattr(sh, program)("STATUS.TXT", noise(1000 - turn % 2, turn))
            await sh.append("LOG.CSV", b"row\n")
        if remount:
            await mounted.aclose()
            sh = await mounted.enter_async_context(farm.mount(spool=True))
        await sh.rm("TMP/WHOLE.BIN")
        await farm.ignition_on()
        await sh.deliver()
    expected = {"STATUS.TXT": noise(999, 99), "LOG.CSV": b"row\n" * 100}
    assert files_on(tractor.stick) == NORTH | expected
    assert bytes_written(tractor) < 3000
    assert len(tractor.requests) < 150


async def test_rewrites_of_one_file_do_not_fill_the_spool(autojump_clock, farm):
    await farm.tractor(usb(NORTH))
    async with offline(farm, spool_limit=2_000_000) as sh:
        for turn in range(40):
            await sh.cp("PHOTO.JPG", noise(100_000, turn))
            await trio.sleep(1)
        assert sh.fs.report().pending_bytes < 200_000


@pytest.mark.parametrize("busy", [False, True], ids=["idle", "in-mid-delivery"])
async def test_a_spool_lets_go_at_once_of_a_terminal_that_just_went_off(autojump_clock, farm, busy):
    tractor = await farm.tractor(usb(NORTH), bus=wire())
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        if not busy:
            tractor.power_off()
        await sh.cp("MAP.BIN", noise(30_000))
        while busy and not tractor.count("write"):
            await trio.sleep(0.1)
        tractor.power_off()
        await trio.sleep(0.5)
        stopping = trio.current_time()
    assert trio.current_time() - stopping < 4.5
    async with farm.mount(spool=True) as sh:
        await farm.ignition_on()
        await sh.deliver()
    assert tractor.stick.get("MAP.BIN") == noise(30_000)


async def test_the_cache_gives_way_to_the_logger(autojump_clock, farm):
    maps = {f"MAPS/{number}.BIN": noise(250_000, number) for number in range(2)}
    tractor = await farm.tractor(usb(NORTH | maps))
    with (card := SmallDisk(farm.home)).patch():
        async with farm.mount(spool=True) as sh:
            await sh.cp("PROOF.TXT", b"the clock works")
            await sh.deliver()
            card.fill(leaving=2**20 + 400_000)
            for path, data in maps.items():
                assert await sh.cat(path) == data
            await farm.ignition_off()
            for row in rows(20):
                await sh.append("LOG.CSV", row)
            await sh.cp("PHOTO.JPG", noise(100_000))
            await farm.ignition_on()
            await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == b"".join(rows(20))


@pytest.mark.parametrize("remount", [False, True], ids=["running", "remounted"])
async def test_delivery_goes_on_with_a_full_card_and_frees_room(autojump_clock, farm, remount):
    tractor = await farm.tractor(usb(NORTH))
    photos = {f"{number}.JPG": noise(6000, number) for number in range(50)}
    with (card := SmallDisk(farm.home)).patch():
        async with contextlib.AsyncExitStack() as mounted:
            sh = await mounted.enter_async_context(offline(farm))
            for path, data in photos.items():
                await sh.cp(path, data)
            await trio.sleep(6)
            card.fill()
            if remount:
                await mounted.aclose()
                card.fill()
                sh = await mounted.enter_async_context(farm.mount(spool=True))
            await farm.ignition_on()
            await sh.deliver()
            await trio.sleep(10)
            assert card.free > 100_000
    assert files_on(tractor.stick) == NORTH | photos


async def test_what_a_full_card_refuses_is_refused_whole(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH))
    taken = b""
    with (card := SmallDisk(farm.home)).patch():
        async with offline(farm) as sh:
            await sh.append("LOG.CSV", HEADER)
            card.fill()
            with fails(errno.ENOSPC):
                for number in range(1000):
                    await sh.append("LOG.CSV", row := noise(5000, number))
                    taken += row
            card.fill(leaving=10**8)
            await sh.append("LOG.CSV", b"room again\n")
            await farm.ignition_on()
            await sh.deliver()
    assert tractor.stick.get("LOG.CSV") == HEADER + taken + b"room again\n"


def filesystem_of(folder):
    lines = [line.split() for line in pathlib.Path("/proc/self/mounts").read_text().splitlines()]
    above = [line for line in lines if folder.is_relative_to(line[1])]
    return max(reversed(above), key=lambda line: len(line[1]))[2]


async def test_a_spool_in_memory_is_warned_of(autojump_clock, farm, caplog):
    need(filesystem_of(pathlib.Path("/dev/shm")) == "tmpfs", "/dev/shm is no tmpfs")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        (farm.home / "link").symlink_to(folder)
        async with farm.mount(spool=True, spool_dir=farm.home / "link" / "spool") as sh:
            (warning,) = sh.fs.report().warnings
    assert (warning, logging.WARNING) in [(text, level) for _, level, text in caplog.record_tuples]


async def test_a_spool_on_a_disk_is_not(autojump_clock, farm):
    async with farm.mount(spool=True) as sh:
        kind = filesystem_of(farm.home)
        assert bool(sh.fs.report().warnings) == (kind == "tmpfs") or kind == "overlay"


@pytest.mark.parametrize("state", ["plain", "online", "offline"])
async def test_listings_and_folder_times_show_a_change_at_once(autojump_clock, farm, state):
    await farm.tractor(usb(NORTH | {"IN/A": b"a", "IN/B": b"b", "OUT/C": b"c"}))
    steps = [
        (lambda: sh.cp("IN/NEW", b"new"), "IN", {"A": 1, "B": 1, "NEW": 3}),
        (lambda: sh.rm("IN/A"), "IN", {"B": 1, "NEW": 3}),
        (lambda: sh.mv("IN/B", "OUT/B"), "IN", {"NEW": 3}),
        (lambda: sh.mv("IN/NEW", "OUT/C"), "OUT", {"B": 1, "C": 3}),
        (lambda: sh.mkdir("IN/SUB"), "IN", {"SUB": 0}),
        (lambda: sh.rm("README.TXT"), "", {"MAPS": 0, "IN": 0, "OUT": 0}),
    ]
    async with farm.mount(spool=state != "plain") as sh:
        await sh.look_around()
        if state == "offline":
            await farm.ignition_off()
        for change, folder, sizes in steps:
            before = (await sh.stat(folder)).mtime_ns
            await trio.sleep(0.1)
            await change()
            assert (await sh.stat(folder)).mtime_ns > max(before, LAST_WEEK * 10**9)
            listed = await sh.fs.list((folder,) if folder else ())
            assert {stat.name: stat.size for stat in listed} == sizes


async def test_a_database_whose_rename_fails_is_not_parted_from_its_journal(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {"a.db": b"whole"}))
    async with offline(farm) as sh:
        await sh.mv("a.db", "b.db")
        await sh.cp("b.db-journal", b"how to undo it")
        async with sh.open("b.db", os.O_RDWR) as file:
            await file.write(0, b"half")
        tractor.stick.put("b.db", b"theirs")
        await farm.ignition_on()
        await sh.settle()
    assert files_on(tractor.stick) == NORTH | {"a.db": b"whole", "b.db": b"theirs"}
