"""To any terminal only what changed is sent, and no shortcut leaves a wrong byte."""

import contextlib
import errno
import os
import shutil

import pytest
import trio

from tests.farm.farm import (
    KEEP,
    LAST_WEEK,
    REPLACE,
    both_queues,
    bytes_written,
    fails,
    files_on,
    noise,
    usb,
    wire,
)
from tests.support.terminal.commands import COPY
from tests.support.terminal.paths import ACCESS_DENIED, FULL, NOT_SUPPORTED

NORTH = {"README.TXT": b"north", "MAPS/NORTH.SHP": b"a field"}
OLD = noise(12_000)
GROWN = OLD + noise(600)

both_programs = pytest.mark.parametrize("program", ["cp", "rsync"])


def edited(data, patch=b"8 bytes!", where=0.5):
    start = int(len(data) * where)
    return data[:start] + patch + data[start + len(patch) :]


async def send(sh, program, path, data):
    """The source is newer each time."""
    if program == "cp":
        await sh.cp(path, data)
    else:
        assert await sh.rsync(path, data, LAST_WEEK + int(trio.current_time()))


def is_copy(request):
    return request.command == "move" and request.data[2] & COPY


@both_queues
@both_programs
async def test_frame_budgets_night_after_night(autojump_clock, farm, spool, program):
    tractor = await farm.tractor(usb(NORTH), bus=wire())
    logs = {f"TLG{number:05}.BIN": noise(40_000, number) for number in range(5)}
    nights = [
        (lambda data: data, 1.1),
        (lambda data: data + noise(2000), 0.1),
        (edited, 0.1),
        (lambda data: data, 0.05),
    ]
    for change, budget in nights:
        logs = {path: change(data) for path, data in logs.items()}
        frames = tractor.bus.frames
        async with farm.mount(spool=spool) as sh:
            for path, data in logs.items():
                await send(sh, program, path, data)
            await sh.sync()
        assert tractor.bus.frames - frames <= budget * sum(map(len, logs.values())) / 7
        assert files_on(tractor.stick) == NORTH | logs
        await farm.next_day()


@contextlib.asynccontextmanager
async def with_a_base(farm, spool, program, *, capacity=None, terminal=(), **options):
    """Yields a shell and its tractor, some time after DATA.BIN was sent."""
    tractor = await farm.tractor(usb(NORTH, capacity=capacity), **dict(terminal))
    async with farm.mount(spool=spool, **options) as sh:
        await sh.look_around()
        for path, data in [("FIRST.TXT", b"the clock works"), ("DATA.BIN", OLD)]:
            await send(sh, program, path, data)
            await sh.sync()
            await trio.sleep(6)
        yield sh, tractor
    assert files_on(tractor.stick).keys() == {*NORTH, "FIRST.TXT", "DATA.BIN"}


async def resend(sh, tractor, program, data):
    """Returns how many of its bytes crossed the bus."""
    since = len(tractor.requests)
    await send(sh, program, "DATA.BIN", data)
    await sh.deliver()
    assert tractor.stick.get("DATA.BIN") == data
    assert await sh.cat("DATA.BIN") == data
    return bytes_written(tractor, since)


@both_queues
@both_programs
@pytest.mark.parametrize("quirks", ["8.3", "open-files-stay", "two-handles"])
async def test_little_is_sent_to_any_terminal(autojump_clock, farm, spool, program, quirks):
    async with with_a_base(farm, spool, program, terminal={"quirks": quirks}) as (sh, tractor):
        assert await resend(sh, tractor, program, edited(GROWN)) < 2000


@both_programs
async def test_little_is_sent_of_what_was_spooled_offline(autojump_clock, farm, program):
    async with with_a_base(farm, True, program) as (sh, tractor):
        await farm.ignition_off()
        await send(sh, program, "DATA.BIN", GROWN)
        since = len(tractor.requests)
        await farm.ignition_on()
        await sh.deliver()
        assert tractor.stick.get("DATA.BIN") == GROWN
        assert bytes_written(tractor, since) < 2000


@both_queues
@both_programs
async def test_one_flag_has_it_all_sent(autojump_clock, farm, spool, program):
    async with with_a_base(farm, spool, program, shortcuts=False) as (sh, tractor):
        assert await resend(sh, tractor, program, GROWN) == len(GROWN)
        assert not any(map(is_copy, tractor.requests))


@both_queues
@both_programs
async def test_any_new_content_arrives(autojump_clock, farm, spool, program):
    async with with_a_base(farm, spool, program) as (sh, tractor):
        shorter = [OLD[:-1], edited(OLD)[:9000], OLD[:9000], b""]
        for data in [*shorter, OLD, edited(OLD, where=0), b"!" + OLD, OLD]:
            await resend(sh, tractor, program, data)
            await trio.sleep(3)


TERMINALS_WORK = {
    "edits": lambda tractor: tractor.stick.put("DATA.BIN", edited(OLD, b"theirs", 0.3)),
    "appends": lambda tractor: tractor.append("DATA.BIN", b"theirs"),
    "shortens": lambda tractor: tractor.stick.put("DATA.BIN", OLD[:5000]),
    "deletes": lambda tractor: tractor.stick.delete("DATA.BIN"),
    "brings-an-older-one": lambda t: t.stick.put("DATA.BIN", OLD[::-1], stamp=LAST_WEEK),
}


@both_queues
@both_programs
@pytest.mark.parametrize("work", TERMINALS_WORK.values(), ids=TERMINALS_WORK)
async def test_a_base_that_the_terminal_has_changed_is_no_base(
    autojump_clock, farm, spool, program, work
):
    async with with_a_base(farm, spool, program) as (sh, tractor):
        work(tractor)
        await trio.sleep(6)
        await resend(sh, tractor, program, GROWN)


@both_programs
async def test_nor_is_one_changed_since_it_was_just_listed(autojump_clock, farm, program):
    async with with_a_base(farm, False, program) as (sh, tractor):
        await sh.look_around()
        TERMINALS_WORK["edits"](tractor)
        await resend(sh, tractor, program, GROWN)


@both_queues
@pytest.mark.parametrize("path", ["DATA.BIN", ".DATA.BIN.Ab3xYz"], ids=["cp", "rsync"])
async def test_nor_is_one_changed_while_bytes_are_held_back(autojump_clock, farm, spool, path):
    async with with_a_base(farm, spool, "cp") as (sh, tractor):
        with contextlib.suppress(OSError):
            async with sh.open(
                path, REPLACE if path == "DATA.BIN" else REPLACE | os.O_EXCL
            ) as file:
                await file.write(0, OLD[:8000])
                await trio.sleep(1)
                theirs = edited(OLD, b"theirs", 0.3)
                if not any(each.writes for each in tractor.handles.values()):
                    tractor.stick.put("DATA.BIN", theirs)
                await file.write(8000, GROWN[8000:])
            await sh.mv(path, "DATA.BIN")
            await sh.sync()
            theirs = GROWN
        assert tractor.stick.get("DATA.BIN") == theirs
        await sh.settle()
        tractor.stick.root.children.pop(".DATA.BIN.AB3XYZ", None)  # what a conflict may leave


BAD_CLOCKS = {
    "still": {"stopped_at": LAST_WEEK + 86400},
    "missing": {"quirks": "no-clock"},
}


@both_queues
@both_programs
@pytest.mark.parametrize("clock", BAD_CLOCKS.values(), ids=BAD_CLOCKS)
async def test_no_base_rests_on_a_bad_clock(autojump_clock, farm, spool, program, clock):
    async with with_a_base(farm, spool, program, terminal=clock) as (sh, tractor):
        TERMINALS_WORK["edits"](tractor)
        await resend(sh, tractor, program, GROWN)


@both_programs
async def test_nor_on_one_write_to_a_clock_that_stands_still(autojump_clock, farm, program):
    tractor = await farm.tractor(usb(NORTH), stopped_at=LAST_WEEK + 86400)
    async with farm.mount() as sh:
        await send(sh, program, "DATA.BIN", OLD)
    await farm.next_day()
    TERMINALS_WORK["edits"](tractor)
    async with farm.mount() as sh:
        await resend(sh, tractor, program, GROWN)


@both_programs
async def test_nor_on_another_stick(autojump_clock, farm, program):
    async with with_a_base(farm, False, program) as (sh, tractor):
        stamp = tractor.stick.find("DATA.BIN").stamp
        first = tractor.swap(usb({"DATA.BIN": OLD[::-1], "NOTES.TXT": b"south"}, stamp=stamp))
        await trio.sleep(1)
        await resend(sh, tractor, program, GROWN)
        tractor.swap(first)


@both_queues
@pytest.mark.parametrize("error", [NOT_SUPPORTED, ACCESS_DENIED, FULL])
async def test_a_server_that_will_not_copy_gets_it_all(autojump_clock, farm, spool, error):
    async with with_a_base(farm, spool, "rsync") as (sh, tractor):
        tractor.before = lambda request: error if is_copy(request) else 0
        assert await resend(sh, tractor, "rsync", GROWN) == len(GROWN)


@both_queues
async def test_a_copy_that_fails_halfway_is_not_built_on(autojump_clock, farm, spool):
    def fail_halfway(request, answer):
        if not is_copy(request):
            return answer
        for path, data in files_on(tractor.stick).items():
            if data == OLD and path != "DATA.BIN":
                tractor.stick.put(path, OLD[:4096].ljust(len(OLD), b"\0"))
        return answer[:2] + bytes([FULL]) + answer[3:]

    async with with_a_base(farm, spool, "rsync") as (sh, tractor):
        tractor.after = fail_halfway
        await resend(sh, tractor, "rsync", GROWN)


@both_queues
@pytest.mark.parametrize("seconds", [3, 25])
async def test_a_slow_copy_is_waited_for(autojump_clock, farm, spool, seconds):
    async with with_a_base(farm, spool, "rsync") as (sh, tractor):
        take_time = tractor._take_time

        async def copy_slowly(request):
            tractor.stall = seconds if is_copy(request) else 0
            await take_time(request)

        tractor._take_time = copy_slowly
        await resend(sh, tractor, "rsync", GROWN)


@both_queues
@pytest.mark.parametrize(
    ("program", "after", "keep"),
    [
        *(("cp", "write", keep) for keep in KEEP),
        ("rsync", "move", "nothing"),
        ("rsync", "write", "clusters"),
        ("rsync", "close", "everything"),
    ],
)
async def test_a_restart_midway_leaves_no_wrong_byte(
    autojump_clock, farm, spool, program, keep, after
):
    def restart(request, answer):
        if request.command == after:
            tractor.after = None
            tractor.power_off(keep)
            nursery.start_soon(tractor.restart, None, 1)
        return answer

    async with with_a_base(farm, spool, program) as (sh, tractor), trio.open_nursery() as nursery:
        tractor.after = restart
        await resend(sh, tractor, program, edited(edited(GROWN), where=0.1))


@both_queues
@both_programs
async def test_a_stick_without_room_for_a_copy_takes_a_file_that_fits(
    autojump_clock, farm, spool, program
):
    async with with_a_base(farm, spool, program, capacity=20_000) as (sh, tractor):
        await resend(sh, tractor, program, GROWN if program == "cp" else OLD[:7000])


async def test_and_keeps_the_old_file_whole_if_it_does_not(autojump_clock, farm):
    async with with_a_base(farm, False, "rsync", capacity=20_000) as (sh, tractor):
        with fails(errno.ENOSPC):
            await send(sh, "rsync", "DATA.BIN", GROWN)
        assert tractor.stick.get("DATA.BIN") == OLD


@both_queues
async def test_bytes_that_are_held_back_are_no_less_written(autojump_clock, farm, spool):
    async with with_a_base(farm, spool, "cp") as (sh, tractor):
        async with sh.open("DATA.BIN", REPLACE) as file:
            await file.write(0, OLD[:5000])
            assert (await sh.stat("DATA.BIN")).size == 5000
            assert await sh.cat("DATA.BIN") == OLD[:5000]
            await file.fsync()
            await sh.sync()
            assert tractor.stick.get("DATA.BIN") == OLD[:5000]
            await file.write(6000, OLD[6000:])
        await sh.sync()
        assert tractor.stick.get("DATA.BIN") == OLD[:5000] + bytes(1000) + OLD[6000:]


@both_queues
async def test_a_temporary_file_that_gets_another_name_is_whole(autojump_clock, farm, spool):
    async with with_a_base(farm, spool, "rsync") as (sh, tractor):
        await sh.cp(".DATA.BIN.Ab3xYz", GROWN, REPLACE | os.O_EXCL)
        await sh.rm("DATA.BIN")
        await sh.mv(".DATA.BIN.Ab3xYz", "FIRST.TXT")
        await sh.cp("DATA.BIN", OLD[:100])
        await sh.deliver()
        assert (tractor.stick.get("FIRST.TXT"), tractor.stick.get("DATA.BIN")) == (GROWN, OLD[:100])


@pytest.mark.parametrize("shortcuts", [True, False])
async def test_a_base_does_not_outlast_a_power_cut_at_both_ends(autojump_clock, farm, shortcuts):
    """FAT stamps a file at Close, so overwritten bytes can lie under the old size and stamp."""
    crashed = farm.home.with_name("crashed")

    def cut_the_power(request, answer):
        if request.command == "write" and tractor.stick.get("DATA.BIN") != OLD:
            tractor.after = None
            shutil.copytree(farm.home, crashed)
        return answer

    async with with_a_base(farm, False, "cp") as (_, tractor):
        stamp = tractor.stick.find("DATA.BIN").stamp
    tractor.after = cut_the_power
    async with farm.mount(shortcuts=shortcuts) as sh:
        await sh.cp("DATA.BIN", edited(OLD, where=0), os.O_WRONLY)
    tractor.stick.find("DATA.BIN").stamp, farm.home = stamp, crashed
    await farm.next_day()
    async with farm.mount() as sh:
        await resend(sh, tractor, "cp", GROWN)


async def test_what_has_to_be_sent_after_all_does_not_count_as_saved(autojump_clock, farm):
    async with with_a_base(farm, False, "cp") as (sh, tractor):
        async with sh.open("DATA.BIN", REPLACE) as file:
            await file.write(0, OLD[:11_000])
            await trio.sleep(3)
        assert tractor.stick.get("DATA.BIN") == OLD[:11_000]
        assert sh.fs.saved_bytes == 0
        sent = await resend(sh, tractor, "cp", GROWN)
        assert sh.fs.saved_bytes == pytest.approx(len(GROWN) - sent, abs=2)
