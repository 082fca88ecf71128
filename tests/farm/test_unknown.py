"""Unknown is never shown as missing, empty, zero or unchanged."""

import contextlib
import errno
import os

import pytest
import trio

from tests.farm.farm import (
    APPEND,
    CHANGES,
    LAST_WEEK,
    at,
    both_queues,
    fails,
    files_on,
    noise,
    read_to_end,
    usb,
    wire,
)
from tests.support.tractors import HOUR, Y2K

MB = 10**6


@pytest.mark.parametrize("used_before", [False, True], ids=["first-mount", "new-since-the-last"])
@pytest.mark.parametrize("phase", [0, 1.2])
async def test_a_file_is_found_as_soon_as_the_spool_is_mounted(
    autojump_clock, farm, used_before, phase
):
    tractor = await farm.tractor(usb({"README.TXT": b"north"}))
    if used_before:
        await farm.visit(spool=True)
    tractor.stick.put("LOG.CSV", b"old rows\n")
    await trio.sleep(10 + phase)
    async with farm.mount(spool=True) as sh:
        assert (await sh.stat("LOG.CSV")).size == 9


async def test_the_other_first_calls_of_a_spool_mount_get_true_answers(autojump_clock, farm):
    await farm.tractor(usb({"LOGS/LOG.CSV": b"old rows\n"}, capacity=50 * MB))

    async def first_call(call):
        farm.home /= "afresh"
        async with farm.mount(spool=True) as sh:
            return await call(sh.fs)

    assert [stat.name for stat in await first_call(lambda fs: fs.list(()))] == ["LOGS"]
    assert 49 * MB < (await first_call(lambda fs: fs.space())).free <= 50 * MB
    with fails(errno.EEXIST):
        await first_call(lambda fs: fs.mkdir(("LOGS",)))
    with fails(errno.EEXIST):
        await first_call(lambda fs: fs.open(at("LOGS/LOG.CSV"), APPEND | os.O_EXCL))
    with fails(errno.ENOTEMPTY):
        await first_call(lambda fs: fs.rmdir(("LOGS",)))


@both_queues
@pytest.mark.parametrize("seconds", [1.2, 7])
async def test_a_slow_answer_is_waited_for(autojump_clock, farm, spool, seconds):
    tractor = await farm.tractor(usb({"IN/FIRST.XML": b"x"}))
    async with farm.mount(spool=spool) as sh:
        await sh.look_around()
        for number in range(12):
            tractor.stick.put(f"IN/{number}.XML", b"%d" % number)
        await trio.sleep(6)
        tractor.stall = seconds
        for number in range(12):
            assert await sh.cat(f"IN/{number}.XML") == b"%d" % number


async def test_a_file_is_found_while_the_spool_has_much_to_deliver(autojump_clock, farm):
    tractor = await farm.tractor(usb({"IN/FIRST.XML": b"x"}), bus=wire())
    async with farm.mount(spool=True) as sh:
        await sh.cp("MAP.BIN", noise(200_000))
        for number in range(2):
            tractor.stick.put(f"IN/{number}.XML", b"new")
            await trio.sleep(1)
            assert await sh.cat(f"IN/{number}.XML") == b"new"


@both_queues
async def test_a_folder_that_cannot_be_listed_is_not_shown_empty(autojump_clock, farm, spool):
    await farm.tractor(usb({"LOGS/OLD.CSV": b"old"}))
    async with farm.mount(spool=spool) as sh:
        await sh.stat("LOGS")
        await farm.ignition_off()
        with fails():
            await sh.ls("LOGS")
        if spool:
            await sh.append("LOGS/NEW.CSV", b"row\n")
            with contextlib.suppress(ConnectionError):
                assert await sh.ls("LOGS") == ["NEW.CSV", "OLD.CSV"]


@pytest.mark.parametrize("asked_before", [True, False], ids=["after-df", "without-df"])
async def test_free_space_is_the_last_known_less_what_is_pending(
    autojump_clock, farm, asked_before
):
    await farm.tractor(usb({"OLD.CSV": bytes(MB)}, capacity=50 * MB))
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        if asked_before:
            await sh.fs.space()
    await farm.ignition_off()
    async with farm.mount(spool=True) as sh:
        space = await sh.fs.space()
        assert (space.total, space.free) == pytest.approx((50 * MB, 49 * MB), abs=10_000)
        await sh.cp("MAP.BIN", bytes(2 * MB))
        assert (await sh.fs.space()).free == pytest.approx(47 * MB, abs=50_000)


async def test_free_space_that_was_never_known_is_the_spools_own(autojump_clock, farm):
    async with farm.mount(spool=True, spool_limit=30 * MB) as sh:
        await sh.cp("MAP.BIN", bytes(2 * MB))
        space = await sh.fs.space()
        assert 27 * MB < space.free <= 28 * MB <= space.total


async def test_a_plain_mount_without_its_server_does_not_call_the_stick_full(autojump_clock, farm):
    async with farm.mount() as sh:
        with contextlib.suppress(OSError):
            space = await sh.fs.space()
            assert space.free or not space.total


BAD_CLOCKS = {
    "still": {"stopped_at": Y2K},
    "still-at-a-likely-date": {"stopped_at": LAST_WEEK},
    "missing": {"quirks": "no-clock"},
}


@both_queues
@pytest.mark.parametrize("clock", BAD_CLOCKS.values(), ids=BAD_CLOCKS)
@pytest.mark.parametrize("another_grows", [True, False], ids=["another-grows", "alone"])
async def test_an_edit_is_seen_whatever_the_clock(
    autojump_clock, farm, spool, clock, another_grows
):
    tractor = await farm.tractor(usb(), **clock)
    tractor.stick.put("LOG.CSV", b"")
    for rate in (100, 200, 300):
        tractor.stick.put("RATE.TXT", b"rate=%d" % rate)
        if another_grows:
            tractor.append("LOG.CSV", b"row\n")
        await farm.next_day()
        async with farm.mount(spool=spool) as sh:
            assert await sh.cat("RATE.TXT") == b"rate=%d" % rate
            await sh.look_around()


async def test_an_edit_is_seen_by_a_clock_that_starts_from_one_date_at_each_boot(
    autojump_clock, farm
):
    tractor = await farm.tractor(usb())
    for rate in (100, 200, 300):
        await farm.next_day()
        tractor.clock_offset -= tractor.now() - Y2K
        tractor.stick.put("RATE.TXT", b"rate=%d" % rate)
        await trio.sleep(10)
        async with farm.mount() as sh:
            assert await sh.cat("RATE.TXT") == b"rate=%d" % rate


@both_queues
async def test_an_edit_is_seen_once_a_clock_that_worked_has_stopped(autojump_clock, farm, spool):
    tractor = await farm.tractor(usb({"LOG.CSV": b""}))
    async with farm.mount(spool=spool) as sh:
        for _ in range(2):
            await sh.append("OURS.CSV", b"row\n")
            await sh.sync()
            await trio.sleep(10)
    tractor.stopped_at = tractor.now()
    for rate in (100, 200, 300):
        tractor.stick.put("RATE.TXT", b"rate=%d" % rate)
        tractor.append("LOG.CSV", b"row\n")
        await farm.next_day()
        async with farm.mount(spool=spool) as sh:
            await sh.look_around()
            assert await sh.cat("RATE.TXT") == b"rate=%d" % rate


@both_queues
@pytest.mark.parametrize("lag", [0, 7, -300])
async def test_two_edits_within_one_stamp_are_both_seen(autojump_clock, farm, spool, lag):
    tractor = await farm.tractor(usb(), clock_offset=-lag)
    async with farm.mount(spool=spool) as sh:
        await sh.ls()
        await trio.sleep(6.05 - tractor.now() % 2)
        tractor.stick.put("RATE.TXT", b"rate=100")
        assert await sh.cat("RATE.TXT") == b"rate=100"
        await trio.sleep(1)
        tractor.stick.put("RATE.TXT", b"rate=200")
        await trio.sleep(10)
        assert await sh.cat("RATE.TXT") == b"rate=200"


SEASON = {f"TASKDATA/TLG{n:05}.BIN": noise(300 + n) for n in range(4)}


@both_queues
@pytest.mark.parametrize("hours", [1, -1])
async def test_summer_time_changes_no_file(autojump_clock, farm, spool, hours):
    tractor = await farm.tractor(usb(SEASON))
    async with farm.mount(spool=spool) as sh:
        for name in ("A.XML", "B.XML", "C.XML"):
            await sh.rsync(name, noise(500, name))
            await sh.sync()
            await trio.sleep(5)
        await sh.look_around()
    tractor.shift_stamps(hours * HOUR)
    await farm.next_day()
    tractor.stick.put("C.XML", noise(500, "edited"))
    async with farm.mount(spool=spool) as sh:
        assert not await sh.rsync("A.XML", noise(500, "A.XML"))
        assert not await sh.rsync("B.XML", noise(500, "B.XML"))
        assert await sh.cat("C.XML") == noise(500, "edited")
        assert await sh.rsync("C.XML", noise(500, "C.XML"))


async def test_summer_time_is_no_conflict_and_no_other_stick(autojump_clock, farm):
    tractor = await farm.tractor(usb(SEASON))
    removed, replaced, *others = SEASON
    async with farm.mount(spool=True) as sh:
        await sh.look_around()
        await farm.ignition_off()
        await sh.rm(removed)
        await sh.cp(replaced, b"new")
        tractor.shift_stamps(HOUR)
        await farm.ignition_on()
        await sh.deliver()
    assert files_on(tractor.stick) == {replaced: b"new"} | {path: SEASON[path] for path in others}


@both_queues
async def test_an_edit_just_one_hour_later_is_not_taken_for_summer_time(
    autojump_clock, farm, spool
):
    tractor = await farm.tractor(usb(SEASON))
    path = next(iter(SEASON))
    async with farm.mount(spool=spool) as sh:
        await sh.cp("PROOF.TXT", b"the clock works")
        await sh.sync()
        await sh.look_around()
        assert await sh.cat(path) == SEASON[path]
        tractor.stick.put(path, SEASON[path][::-1], stamp=tractor.stick.find(path).stamp + HOUR)
        await trio.sleep(6)
        assert await sh.cat(path) == SEASON[path][::-1]


OLD = noise(70_000)
CLOCKS = {"works": {}, "still": {"stopped_at": Y2K}, "missing": {"quirks": "no-clock"}}


@both_queues
@pytest.mark.parametrize(
    ("size", "clock"), [(500, "works"), (80_000, "works"), *((70_000, clock) for clock in CLOCKS)]
)
async def test_a_reader_gets_one_files_bytes(autojump_clock, farm, spool, size, clock):
    tractor = await farm.tractor(usb(), **CLOCKS[clock])
    tractor.stick.put("LOG.BIN", OLD)
    async with farm.mount(spool=spool) as sh, sh.open("LOG.BIN") as file:
        start = await file.read(0, 1000)
        await trio.sleep(15)
        tractor.replace("LOG.BIN", noise(size, "new"))
        await trio.sleep(6)
        try:
            assert start + await read_to_end(file, 1000) == OLD
        except OSError as error:
            assert error.errno == errno.ESTALE  # noqa: PT017
        assert await sh.cat("LOG.BIN") == noise(size, "new")


@both_queues
@pytest.mark.parametrize(
    ("change", "size"), [("write", 500), ("write", 70_000), ("write", 80_000), ("truncate", 80_000)]
)
async def test_a_writer_keeps_out_of_a_file_that_took_the_name(
    autojump_clock, farm, spool, size, change
):
    tractor = await farm.tractor(usb({"DATA.BIN": OLD, "README.TXT": b"north"}))
    async with farm.mount(spool=spool) as sh:
        try:
            async with sh.open("DATA.BIN", os.O_RDWR) as file:
                await file.write(0, b"ours")
                await trio.sleep(15)
                tractor.replace("DATA.BIN", noise(size, "new"))
                await trio.sleep(6)
                await (file.write(4, b" too") if change == "write" else file.truncate(4))
        except OSError as error:
            assert error.errno == errno.ESTALE  # noqa: PT017
        else:
            assert spool
            await sh.sync_fails()
            assert sh.set_aside()
    assert tractor.stick.get("DATA.BIN") == noise(size, "new")


@both_queues
@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
async def test_a_file_that_only_grows_stays_open(autojump_clock, farm, spool, clock):
    tractor = await farm.tractor(usb({"LOG.CSV": b"old\n"}), **clock)
    async with (
        farm.mount(spool=spool) as sh,
        sh.open("LOG.CSV") as follower,
        sh.open("LOG.CSV", APPEND) as logger,
    ):
        seen = await read_to_end(follower)
        for _ in range(2):
            await logger.write(0, b"ours\n")
            await trio.sleep(15)
            tractor.append("LOG.CSV", b"theirs\n")
            await trio.sleep(6)
            seen += await read_to_end(follower, len(seen))
    assert seen == tractor.stick.get("LOG.CSV") == b"old\n" + b"ours\ntheirs\n" * 2


@pytest.mark.parametrize("read_only", [True, False], ids=["read-only", "writable"])
async def test_a_second_mount_spares_the_unlinked_file_of_the_first(
    autojump_clock, farm, read_only
):
    tractor = await farm.tractor(usb({"MAP.BIN": OLD, "README.TXT": b"north"}))
    async with farm.mount(cache=False) as sh:
        async with sh.open("MAP.BIN") as file:
            await sh.rm("MAP.BIN")
            await trio.sleep(5)
            before = tractor.stick.tree()
            async with farm.mount(identity=2, read_only=read_only) as second:
                assert await second.cat("README.TXT") == b"north"
                await trio.sleep(10)
            assert tractor.stick.tree() == before
            assert await read_to_end(file) == OLD
        await trio.sleep(5)
    assert tractor.stick.tree() == {"README.TXT": b"north"}


@both_queues
async def test_a_read_only_mount_changes_nothing_that_an_earlier_one_left(
    autojump_clock, farm, spool
):
    tractor = await farm.tractor(usb({"MAP.BIN": OLD, "README.TXT": b"north"}))
    async with farm.mount(spool=spool) as sh, sh.open("MAP.BIN"):
        await sh.rm("MAP.BIN")
        await trio.sleep(5)
        await farm.ignition_off()
        if spool:
            await sh.append("LOG.CSV", b"row\n")
    await farm.ignition_on()
    before, changes = tractor.stick.tree(), tractor.count(*CHANGES)
    async with farm.mount(spool=spool, read_only=True) as sh:
        assert await sh.cat("README.TXT") == b"north"
        for attempt in (sh.cp("NEW", b""), sh.rm("README.TXT"), sh.chmod("README.TXT", 0o400)):
            with fails(errno.EROFS):
                await attempt
        await trio.sleep(10)
    assert (tractor.stick.tree(), tractor.count(*CHANGES)) == (before, changes)
    async with farm.mount(spool=spool) as sh:
        await sh.ls()
        await trio.sleep(10)
    assert sorted(tractor.stick.tree()) == ["LOG.CSV"] * spool + ["README.TXT"]
