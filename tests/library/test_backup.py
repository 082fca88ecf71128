"""The bus is unpaced, and the client paces itself to a tenth of it: 1.2 kB/s for little CPU."""

import errno
import itertools
import os
import time
from contextlib import asynccontextmanager, suppress
from functools import partial

import pytest
import trio

from canfs import backends
from canfs.catch_up import Patterns
from canfs.library.backup.folder import open_folder
from canfs.library.backup.run import BackupChoices, back_up
from canfs.library.backup.watch import watch
from tests.support.library import Watcher, local_tree, open_can0
from tests.support.stores import noise
from tests.support.terminal import Listed, Stick, Terminal

LOG, OTHER = noise(9000), noise(7000)
LONG_AGO, HOUR, DAY = 1_700_000_000, 3600, 86_400
LOGS = Patterns(["*.bin"])

open_source = partial(
    backends.open_source, "can0", backends.ClientOptions(max_load=10, max_message=1000, timeout=3)
)


class Farm:
    """A terminal, and a folder that it is backed up to."""

    def __init__(self, top):
        self.top = top

    @asynccontextmanager
    async def running(self, kind="v4", files=None, **how):
        self.terminal = Terminal(kind, **how)
        for number, (path, data) in enumerate((files or {}).items()):
            self.terminal.stick.put(path, data, stamp=LONG_AGO + 10 * number)
        async with open_can0(self.terminal) as self.rig:
            yield self.terminal

    async def back_up(self, on_moved=None, **how):
        self.watcher, choices = Watcher(on_moved), BackupChoices(**how)
        with open_folder(str(self.top), read_only=choices.dry_run) as folder:
            try:
                async with open_source() as source:
                    await source.connect()
                    return await back_up(source, folder, self.watcher, choices)
            except ExceptionGroup as group:
                while isinstance(group, ExceptionGroup):
                    group = group.exceptions[0]
                raise group from None

    async def lose_power_after(self, size, **how):
        with pytest.raises(ConnectionError):
            await self.back_up(lambda done: done >= size and self.terminal.power_off(), **how)
        await self.terminal.power_on()

    @property
    def latest(self):
        return local_tree(self.top / "latest")

    @property
    def replaced(self):
        """(path, content) of each file, whichever run put it there."""
        found = local_tree(self.top / "replaced").items()
        return sorted((path.split("/", 1)[1], data) for path, data in found if data is not None)


@pytest.fixture
def farm(tmp_path):
    return Farm(tmp_path / "backup")


def counts(outcome):
    return len(outcome.new), len(outcome.changed), len(outcome.kept), outcome.unchanged


async def test_every_version_outlives_the_ignition_a_grown_log_and_another_stick(
    farm, autojump_clock
):
    async with farm.running(files={"T/A.XML": b"first", "T/LOG.BIN": LOG[:6000]}) as terminal:
        await farm.lose_power_after(4005, append_only=LOGS)
        assert farm.latest == {"T": None, "T/A.XML": b"first"}
        assert not (farm.top / "last-complete").exists()

        terminal.stick.put("T/LOG.BIN", LOG)
        outcome = await farm.back_up(append_only=LOGS)
        assert (counts(outcome), outcome.fetched_bytes) == ((1, 0, 0, 1), 5000)
        assert farm.latest == terminal.stick.tree()

        terminal.swap(Stick(files={"T/LOG.BIN": OTHER + LOG[:3000], "B": b"b"}))
        assert counts(await farm.back_up(append_only=LOGS)) == (1, 1, 2, 0)
    assert farm.latest == terminal.stick.tree()
    assert farm.replaced == [("T/A.XML", b"first"), ("T/LOG.BIN", LOG)]
    assert sorted(os.listdir(farm.top / ".canfs")) == ["lock", "state.json"]
    assert not terminal.count("write", "delete", "move", "set_attributes")


async def test_what_vanished_or_was_rewritten_is_kept_and_what_only_grew_is_not(
    farm, autojump_clock
):
    files = dict.fromkeys(("SAME", "GROWS", "EDITED", "TOUCHED", "D/E/GONE", "KIND", "F/X"), b"1")
    async with farm.running(files=files) as terminal:
        await farm.back_up()
        for name in ("D", "KIND", "F"):
            terminal.stick.delete(name)
        changes = {"GROWS": b"12", "EDITED": b"2", "TOUCHED": b"1", "KIND/X": b"2", "F": b"2"}
        for name, data in changes.items():
            terminal.stick.put(name, data, stamp=LONG_AGO + 100)
        assert counts(await farm.back_up()) == (2, 2, 4, 2)
        assert farm.latest == terminal.stick.tree()
        assert (await farm.back_up()).fetched_bytes == 0
    assert farm.replaced == [(name, b"1") for name in ("D/E/GONE", "EDITED", "F/X", "KIND")]
    assert {(farm.top / "latest" / name).stat().st_mtime for name in changes} == {LONG_AGO + 100}


async def test_an_interrupted_file_goes_on_and_the_old_one_stays_until_then(farm, autojump_clock):
    async with farm.running(files={"F": b"old"}) as terminal:
        await farm.back_up()
        terminal.stick.put("F", OTHER)
        await farm.lose_power_after(5000)
        assert farm.latest == {"F": b"old"}
        assert (await farm.back_up()).fetched_bytes == 2000
    assert (farm.latest, farm.replaced) == ({"F": OTHER}, [("F", b"old")])


@pytest.mark.parametrize("successor", [{}, {"F": OTHER[:3000]}, {"F": LOG[:4000]}])
async def test_half_a_file_is_kept_unless_its_successor_begins_with_it(
    successor, farm, autojump_clock
):
    async with farm.running(files={"F": LOG}) as terminal:
        await farm.lose_power_after(2000)
        terminal.swap(Stick(files=successor))
        await farm.back_up()
    assert farm.latest == successor
    assert farm.replaced == (
        [] if LOG[:4000] in successor.values() else [("F.partial", LOG[:2000])]
    )


@pytest.mark.parametrize("successor", [b"fresh", OTHER[:2000] + LOG[2000:]], ids=["cut", "edited"])
async def test_what_was_fetched_of_a_file_that_changes_meanwhile_is_kept(
    successor, farm, autojump_clock
):
    async with farm.running(files={"F": LOG}) as terminal:
        await farm.back_up(lambda done: done == 2000 and terminal.stick.put("F", successor))
    assert farm.latest == {"F": successor}
    assert farm.replaced == [("F.partial", LOG[: 2000 if successor == b"fresh" else None])]


async def test_a_file_that_never_rests_leaves_its_parts_where_keep_prunes(farm, autojump_clock):
    async with farm.running(files={"F": LOG[:3000]}) as terminal:
        outcome = await farm.back_up(lambda done: terminal.stick.put("F", LOG[done:][:3000]))
    assert (outcome.failed, len(outcome.kept), farm.latest) == (1, 2, {})
    assert [name for name, _ in farm.replaced] == ["F.partial"] * 2
    assert sorted(os.listdir(farm.top / ".canfs")) == ["lock", "state.json"]


async def test_a_stick_that_is_swapped_in_mid_file_is_not_mixed_with_the_first(
    farm, autojump_clock
):
    second = {"B": OTHER[:4000], "C": b"c"}

    def swap(done):
        if done == 2001:
            farm.rig.nursery.start_soon(terminal.restart)
            terminal.swap(Stick(files=second), announce=False)

    async with farm.running("no-clock", {"A": b"a", "B": LOG[:4000], "D": b"d"}) as terminal:
        assert (await farm.back_up(swap)).failed == 0
    assert farm.latest == second
    assert farm.replaced == [("A", b"a"), ("B.partial", LOG[:2000])]


async def test_a_fixed_volume_never_stands_in_for_the_stick(farm, autojump_clock):
    flash = Stick("FLASH", {"SYSTEM": b"s"}, removable=False)
    async with farm.running(files={"F": b"f"}, sticks=[Stick("USB"), flash]) as terminal:
        await farm.back_up()
        usb = terminal.pull()
        with pytest.raises(ConnectionError, match="is out; put it in, or choose among FLASH"):
            await farm.back_up()
        terminal.insert(usb)
        assert counts(await farm.back_up()) == (0, 0, 0, 1)
        await farm.back_up(volume="FLASH")
    assert (farm.latest, farm.replaced) == ({"SYSTEM": b"s"}, [("F", b"f")])


async def test_a_stick_that_is_passed_over_is_named(farm, caplog, autojump_clock):
    async with farm.running(sticks=[Stick("FLASH", {"S": b"s"}, removable=False), Stick("USB")]):
        await farm.back_up()
    assert (farm.latest, "FLASH and not USB" in caplog.text) == ({"S": b"s"}, True)


@pytest.mark.parametrize(
    ("kind", "stamp", "others"),
    [
        ("no-clock", None, {}),
        ("v4", 946_684_800, {}),
        ("v4", LONG_AGO + DAY, {}),
        ("v4", LONG_AGO + DAY, {"OLDER": b"from a PC"}),
    ],
    ids=["no clock", "never set", "stopped", "stopped, beside other stamps"],
)
async def test_a_rewrite_that_keeps_size_and_stamp_is_fetched(
    kind, stamp, others, farm, autojump_clock
):
    async with farm.running(kind, others) as terminal:
        for content in (b"rate=100", b"rate=200", b"rate=200", b"rate=300"):
            terminal.stick.put("RATE", content, stamp=stamp)
            await farm.back_up()
            assert farm.latest["RATE"] == content
    assert farm.replaced == [("RATE", b"rate=100"), ("RATE", b"rate=200")]


async def test_growth_under_one_stamp_puts_its_fellows_in_doubt(farm, autojump_clock):
    edited = LOG[:500] + b"edit" + LOG[504:1000]
    async with farm.running(files={"OLDER": b"o"}) as terminal:
        for files in ({"LOG": b"1", "F": LOG[:1000]}, {"LOG": b"12", "F": edited}):
            for name, data in files.items():
                terminal.stick.put(name, data, stamp=LONG_AGO + DAY)
            await farm.back_up()
    assert (farm.latest["F"], farm.watcher.names) == (edited, ["/LOG", "/F"])


@pytest.mark.parametrize("other", [{"name": "OTHER"}, {"capacity": 10**6}])
async def test_nothing_known_of_one_stick_is_applied_to_another(other, farm, autojump_clock):
    edited = LOG[:500] + b"edit" + LOG[504:]
    async with farm.running(files={"A": LOG[:1000], "L.BIN": LOG[:1000]}) as terminal:
        await farm.back_up(append_only=LOGS)
        terminal.swap(Stick(**other))
        terminal.stick.put("A", edited[:1000], stamp=LONG_AGO)
        terminal.stick.put("L.BIN", edited[:2000])
        await farm.lose_power_after(1, append_only=LOGS)
        await farm.back_up(append_only=LOGS)
    assert farm.latest == terminal.stick.tree()


async def test_summer_time_is_no_change(farm, autojump_clock):
    async with farm.running(files={"A": b"a", "B": b"b"}) as terminal:
        await farm.back_up()
        for name in "AB":
            terminal.stick.find(name).stamp += HOUR
        assert (await farm.back_up()).fetched_bytes == 0
    assert (farm.top / "latest/A").stat().st_mtime == LONG_AGO + HOUR


async def test_grown_logs_cost_a_tenth_of_their_frames_and_no_change_a_fiftieth(
    farm, autojump_clock
):
    logs = {f"TLG0000{n}.BIN": noise(42_000 + n) for n in range(5)}
    async with farm.running() as terminal:
        await farm.back_up()
        for name, data in logs.items():
            (farm.top / "latest" / name).write_bytes(data[:40_000])
            os.utime(farm.top / "latest" / name, (LONG_AGO, LONG_AGO))
            terminal.stick.put(name, data)
        for share in (10, 50):
            before = farm.rig.bus.frames
            await farm.back_up(append_only=LOGS)
            assert farm.rig.bus.frames - before <= 5 * 40_000 / 7 / share
    assert (farm.latest, farm.replaced) == (logs, [])


async def test_what_is_excluded_or_cannot_be_read_stays_as_it_is(farm, autojump_clock):
    files = {"A.TMP": b"1", "BUSY": b"1", "LOCKED/F": b"1", "OK": b"1"}

    def refuse(request):
        return request.command == "open" and (b"BUSY" in request.data or b"LOCKED" in request.data)

    async with farm.running(files=files) as terminal:
        await farm.back_up()
        (farm.top / "last-complete").unlink()
        for name in files:
            terminal.stick.put(name, b"22")
        terminal.before = lambda request: int(refuse(request))
        await farm.back_up(exclude=Patterns(["*.tmp"]))
    assert [error.filename for error in farm.watcher.failures] == ["/LOCKED", "/BUSY"]
    assert farm.latest == {**files, "LOCKED": None, "OK": b"22"}
    assert not (farm.top / "last-complete").exists()


async def test_a_file_that_is_deleted_meanwhile_is_no_failure(farm, autojump_clock):
    async with farm.running(files={"A": b"a", "B": b"b"}) as terminal:
        assert not (await farm.back_up(lambda done: terminal.stick.delete("B"))).failed
    assert farm.latest == {"A": b"a"}


async def test_nothing_lands_outside_and_a_local_edit_is_kept(farm, tmp_path, autojump_clock):
    outside = tmp_path / "outside"
    outside.mkdir()
    async with farm.running(files={"MINE": b"1"}) as terminal:
        await farm.back_up()
        (farm.top / "latest/MINE").write_bytes(b"2")
        (farm.top / "latest/D").symlink_to(outside)
        terminal.stick.put("D/F", b"f")
        odd = [Listed(name) for name in (b"..", b"../../outside/y", bytes(outside / "z"))]
        terminal.listing_hook = lambda path, entries: [*odd, *entries]
        assert (await farm.back_up()).failed == 2
    assert (farm.latest, local_tree(outside)) == (terminal.stick.tree(), {})
    assert farm.replaced == [("MINE", b"2")]


async def test_a_local_edit_is_not_carried_into_a_log_that_grew(farm, autojump_clock):
    edited = LOG[:500] + b"edit" + LOG[504:1000]
    async with farm.running(files={"L.BIN": LOG[:1000]}) as terminal:
        await farm.back_up(append_only=LOGS)
        (farm.top / "latest/L.BIN").write_bytes(edited)
        terminal.stick.put("L.BIN", LOG[:2000])
        await farm.back_up(append_only=LOGS)
    assert (farm.latest, farm.replaced) == ({"L.BIN": LOG[:2000]}, [("L.BIN", edited)])


async def test_only_keep_prunes_and_only_our_own_old_runs(farm, autojump_clock):
    names = [
        time.strftime("%Y-%m-%dT%H%M%SZ", time.gmtime(time.time() - days * DAY)) for days in (9, 1)
    ]
    for name in (*names, names[0] + "-2", "mine"):
        (farm.top / "replaced" / name / "D").mkdir(parents=True)
    async with farm.running():
        await farm.back_up()
        await farm.back_up(keep=DAY, dry_run=True)
        assert len(os.listdir(farm.top / "replaced")) == 4
        await farm.back_up(keep=2 * DAY)
    assert sorted(os.listdir(farm.top / "replaced")) == [names[1], "mine"]


@pytest.mark.parametrize("boots", [[-200], [-200, -199.9], [-1, -200, -200.1]], ids=str)
async def test_a_clock_that_is_set_does_not_age_what_was_replaced(
    farm, autojump_clock, monkeypatch, boots
):
    today = time.time()

    async def back_up_on(day):
        monkeypatch.setattr(time, "time", lambda: today + day * DAY)
        await farm.back_up(keep=90 * DAY)
        return len(farm.replaced)

    async with farm.running(files={"F": b"first"}) as terminal:
        await back_up_on(boots[0])
        for number, day in enumerate(boots, 1):
            terminal.stick.put("F", b"%d" % number, stamp=LONG_AGO + 100 * number)
            await back_up_on(day)
        assert await back_up_on(0) == len(boots)
        assert await back_up_on(89) == len(boots)
        assert await back_up_on(91) == 0


async def test_a_disk_that_fails_for_good_at_any_step_loses_nothing(
    tmp_path, monkeypatch, autojump_clock
):
    steps_left = None

    def failing(call):
        def step(*arguments, **keywords):
            nonlocal steps_left
            if steps_left == 0:
                raise OSError(errno.ENOSPC, "full")
            steps_left = steps_left and steps_left - 1
            return call(*arguments, **keywords)

        return step

    for name in ("link", "rename", "replace", "unlink", "utime", "mkdir"):
        monkeypatch.setattr(os, name, failing(getattr(os, name)))
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    for steps in itertools.count():
        farm = Farm(tmp_path / str(steps))
        async with farm.running(files={"F": b"old", "GONE": b"gone"}) as terminal:
            await farm.back_up()
            terminal.stick.put("F", b"new")
            terminal.stick.delete("GONE")
            steps_left = steps
            with suppress(OSError):
                await farm.back_up()
            has_failed, steps_left = steps_left == 0, None
            assert farm.latest["F"] in (b"old", b"new")
            await farm.back_up()
        assert (farm.latest, set(farm.replaced)) == (
            {"F": b"new"},
            {("F", b"old"), ("GONE", b"gone")},
        )
        if not has_failed:
            break
    assert steps > 10


async def test_a_damaged_state_costs_only_frames_and_a_newer_one_is_left_alone(
    farm, autojump_clock
):
    state = farm.top / ".canfs/state.json"
    async with farm.running(files={"F": b"f"}):
        await farm.back_up()
        state.write_bytes(state.read_bytes()[:20])
        outcome = await farm.back_up()
        assert (counts(outcome), outcome.fetched_bytes) == ((0, 0, 0, 1), 1)
        state.write_text('{"format": 2}')
        with pytest.raises(OSError, match="newer canfs"):
            await farm.back_up()


async def test_watch_backs_up_when_the_terminal_comes_on_and_then_at_intervals(
    farm, autojump_clock
):
    runs, reports = [], []

    async def run(source):
        await back_up(source, folder, Watcher(), BackupChoices())
        runs.append(trio.current_time())

    async with farm.running(files={"F": b"1"}) as terminal:
        terminal.power_off()
        with open_folder(str(farm.top)) as folder:
            farm.rig.nursery.start_soon(watch, open_source, run, 100, reports.append)
            await trio.sleep(150)
            assert (len(runs), len(reports)) == (0, 1)
            for wait, expected in ((20, 1), (100, 2), (20, 3)):
                if expected != 2:
                    await terminal.restart(away=10)
                terminal.stick.put(f"F{expected}", b"x")
                await trio.sleep(wait)
                assert (len(runs), farm.latest) == (expected, terminal.stick.tree())
            farm.rig.nursery.cancel_scope.cancel()
