"""With `--append-only`, only the tail of a log that grew is fetched."""

import pytest
import trio

from tests.farm.farm import both_queues, noise, usb, wire
from tests.support.tractors import Y2K

NORTH = {"README.TXT": b"north", "MAPS/NORTH.SHP": b"a field"}
LOGS = {"append_only": ("*.CSV", "tlg*.bin")}
LOG = "TASKDATA/TLG00001.BIN"
OLD, TAIL = noise(12_000), noise(600)
EDITED_MIDWAY = OLD[:6000] + b"8 bytes!" + OLD[6008:] + TAIL


@pytest.mark.parametrize(
    ("spool", "clock"),
    [(False, {}), (True, {}), (False, {"quirks": "no-clock"}), (False, {"stopped_at": Y2K})],
    ids=["plain", "spool", "no-clock", "still-clock"],
)
async def test_frame_budget_night_after_night(autojump_clock, farm, spool, clock):
    logs = {f"TASKDATA/TLG{number:05}.BIN": noise(40_000, number) for number in range(5)}
    tractor = await farm.tractor(usb(NORTH | logs), bus=wire(paced=False), **clock)
    for budget in (1.1, 0.1, 0.1):
        frames = tractor.bus.frames
        async with farm.mount(spool=spool, **LOGS) as sh:
            await sh.look_around()
            for path in logs:
                assert await sh.cat(path) == tractor.stick.get(path)
        size = sum(len(tractor.stick.get(path)) for path in logs)
        assert tractor.bus.frames - frames <= budget * size / 7
        for path in logs:
            tractor.append(path, noise(2000, path))
        await farm.next_day()


OTHER_FILES = {
    "replaced": noise(13_000),
    "replaced-at-the-same-size": OLD[::-1],
    "written-but-no-longer": EDITED_MIDWAY[: len(OLD)],
    "another-start": b"!" + OLD[1:] + TAIL,
    "another-seam": OLD[:-1] + b"!" + TAIL,
    "shorter": OLD[:9000],
    "shorter-and-edited": EDITED_MIDWAY[:9000],
    "emptied": b"",
}


@pytest.mark.parametrize("data", OTHER_FILES.values(), ids=OTHER_FILES)
async def test_a_log_that_did_not_just_grow_is_fetched_whole(autojump_clock, farm, data):
    tractor = await farm.tractor(usb(NORTH | {LOG: OLD}))
    async with farm.mount(**LOGS) as sh:
        assert await sh.cat(LOG) == OLD
        tractor.replace(LOG, data)
        await trio.sleep(6)
        assert await sh.cat(LOG) == data


@pytest.mark.parametrize(
    ("path", "options"),
    [("TASKDATA/GRD00001.BIN", LOGS), (LOG, {}), (LOG, LOGS | {"shortcuts": False})],
    ids=["another-name", "not-asked-for", "no-shortcuts"],
)
async def test_without_the_users_word_an_edit_midway_is_seen(autojump_clock, farm, path, options):
    tractor = await farm.tractor(usb(NORTH | {path: OLD}))
    async with farm.mount(**options) as sh:
        assert await sh.cat(path) == OLD
        tractor.stick.put(path, EDITED_MIDWAY)
        await trio.sleep(6)
        assert await sh.cat(path) == EDITED_MIDWAY


async def test_the_users_word_holds_only_for_the_mount_that_was_given_it(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {LOG: OLD}))
    async with farm.mount(**LOGS) as sh:
        await sh.cp("PROOF.TXT", b"the clock works")
        await sh.cat(LOG)
        tractor.stick.put(LOG, EDITED_MIDWAY)
        await trio.sleep(6)
        await sh.cat(LOG)
    async with farm.mount(shortcuts=False) as sh:
        assert await sh.cat(LOG) == EDITED_MIDWAY


@pytest.mark.parametrize("size", [len(OLD), 9000])
async def test_a_log_that_was_seen_to_be_rewritten_is_fetched_whole(autojump_clock, farm, size):
    tractor = await farm.tractor(usb(NORTH | {LOG: OLD}))
    async with farm.mount(**LOGS) as sh:
        assert await sh.cat(LOG) == OLD
        tractor.stick.put(LOG, EDITED_MIDWAY[:size])
        await trio.sleep(6)
        await sh.look_around()
    tractor.stick.put(LOG, EDITED_MIDWAY)
    async with farm.mount(**LOGS) as sh:
        assert await sh.cat(LOG) == EDITED_MIDWAY


async def test_a_log_on_another_stick_is_fetched_whole(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {LOG: OLD}))
    async with farm.mount(**LOGS) as sh:
        await sh.look_around()
        assert await sh.cat(LOG) == OLD
        tractor.swap(usb({"NOTES.TXT": b"south", LOG: EDITED_MIDWAY}))
        await trio.sleep(6)
        assert await sh.cat(LOG) == EDITED_MIDWAY


async def test_a_log_that_was_read_in_part_comes_whole(autojump_clock, farm):
    tractor = await farm.tractor(usb(NORTH | {LOG: (old := noise(60_000))}))
    async with farm.mount(**LOGS) as sh:
        async with sh.open(LOG) as file:
            await file.read(0, 100)
            await file.read(59_900, 100)
        tractor.append(LOG, TAIL)
        await trio.sleep(6)
        assert await sh.cat(LOG) == old + TAIL


@both_queues
async def test_our_own_edit_of_such_a_log_is_not_forgotten(autojump_clock, farm, spool):
    tractor = await farm.tractor(usb(NORTH | {LOG: OLD}))
    async with farm.mount(spool=spool, **LOGS) as sh:
        assert await sh.cat(LOG) == OLD
        await sh.cp(LOG, EDITED_MIDWAY)
        await sh.sync()
        await trio.sleep(6)
        tractor.append(LOG, TAIL)
        await trio.sleep(6)
        assert await sh.cat(LOG) == EDITED_MIDWAY + TAIL
