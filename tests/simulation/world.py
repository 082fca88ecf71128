"""One seed's run: machines, a mount that may crash, programs on it, and faults in between."""

import contextlib
import errno
import itertools
import pathlib
import random
import tempfile
from unittest import mock

import trio
import trio.testing

from canfs.tasks import open_service_nursery
from canfs.vfs.pending import journal, spool
from tests.simulation.circumstances import AFTERMATH, Circumstances
from tests.simulation.faults import Faults
from tests.simulation.life import ENDS_WITHIN, Life
from tests.simulation.local_disk import LocalDisk
from tests.simulation.model import Violation, sizes
from tests.simulation.programs import choose_programs
from tests.simulation.psions import Psion, SerialCable
from tests.simulation.tractors import CanCable, OtherMake, OurServer
from tests.support.inline_disk import disk_work_inline
from tests.support.message_bus import sending_whole_messages
from tests.support.scheduling import scheduled_by
from tests.support.terminal import KINDS
from tests.support.tractors import wall_clock_following

SYNC_WITHIN = 5
"""What a power cut may take of a spool, in seconds."""
FLASH = {"SETUP.INI": b"units=metric\n"}
_IN_MEMORY = "/dev/shm" if pathlib.Path("/dev/shm").is_dir() else None


def simulate(seed, tell=None, crash=None, take=0):
    """Run a seed, and return its `World`. Raises `Violation` if a promise is broken.

    `crash` is (step, power_cut): one crash at that step of the spool, in place of the seed's own.
    Each `take` has the same world and kinds of fault, with other timing.
    """
    clock = trio.testing.MockClock(autojump_threshold=0)
    with contextlib.ExitStack() as stack:
        for patch in (
            scheduled_by(seed + take),
            wall_clock_following(clock),
            # Small, so that these small files are parked, and start and delete segments, too.
            mock.patch("canfs.vfs.deliver.naming.DOWNLOAD_LIMIT", 2000),
            mock.patch.object(journal, "SEGMENT_SIZE", 6000),
            mock.patch.object(spool, "WORTH_FREEING", 1500),
            disk_work_inline(),
            sending_whole_messages(),
        ):
            stack.enter_context(patch)
        root = stack.enter_context(tempfile.TemporaryDirectory(prefix="canfs-", dir=_IN_MEMORY))
        world = World(seed, pathlib.Path(root).resolve(), tell, crash)
        if take:
            world.faults.dice.seed(take)
        for patch in itertools.chain(world.machine.patches(), world.disk.patches()):
            stack.enter_context(patch)
        trio.run(world.run, clock=clock)
    return world


class World:
    def __init__(self, seed, root, tell, crash):
        self.seed = seed
        self._tell = tell
        dice = self.dice("world")
        self.spooled = dice.random() < 0.6 or crash is not None
        self.stick_count = dice.choice([1, 1, 2])
        self.programs = choose_programs(self, dice)
        self.kind = dice.choices(
            ["canfs", "epoc", "sibo", dice.choice(sorted(KINDS))], [4, 1, 1, 14]
        )[0]
        self.machines = self._make_machines(root, dice)
        self.machine = self.machines[0]
        """The one that the cable goes to."""
        self.sticks = [stick for machine in self.machines for stick in machine.sticks]
        cable = SerialCable if isinstance(self.machine, Psion) else CanCable
        self.cable = cable(self.machines, self.dice("cable"))
        self.mount_options = {
            "spool": self.spooled,
            "unattended": True,
            "cache": dice.random() < 0.8,
            "volume": self.machine.volume,
            "append_only": ("tlg*.bin",) * (dice.random() < 0.7),
        }
        self.disk = LocalDisk(root, self.dice("disk"))
        self.circumstances = Circumstances(self.sticks)
        self.faults = Faults(self, crash)
        self.life = None
        self.promises = []
        """Those that a power cut may still take back."""
        self.stick_was_full = False
        self.cuts = 0
        self.set_aside = {}
        """At the end, the content of each item by its path."""
        self.told_of_loss = False
        self.times_vouched = 0
        self._given, self._given_before_a_cut = [], []
        self._may_cut = self.spooled and crash is None
        self._fsck = self.dice("fsck")

    def _make_machines(self, root, dice):
        sticks = []
        for number, label in enumerate("AB"[: self.stick_count]):
            files = {f"ID-{label}.TXT": label.encode()}
            for program in self.programs:
                files |= program.files[number]
            sticks.append((label, "USB" if not number or dice.random() < 0.7 else "OTHER", files))
        if self.kind in ("epoc", "sibo"):
            return [Psion(self.kind, sticks)]
        others = []
        if len(sticks) > 1 and dice.random() < 0.35:
            kind = self.kind if self.kind in KINDS else "v4"
            address = dice.choice([0xF8, 0x90])
            others = [OtherMake(kind, [sticks.pop()], dice, identity=1201, address=address)]
        if self.kind == "canfs":
            return [OurServer(root, sticks), *others]
        fixed = FLASH if KINDS[self.kind].version >= 3 and dice.random() < 0.2 else None
        return [OtherMake(self.kind, sticks, dice, fixed=fixed), *others]

    def dice(self, purpose):
        return random.Random(f"{self.seed} {purpose}")

    def note(self, text):
        if self._tell:
            self._tell(f"{trio.current_time():8.3f} {text}")

    def promise(self, *promises):
        for promise in promises:
            if not promise.holds:
                promise.given_at = trio.current_time()
                self.promises.append(promise)
                self._given.append(promise)

    def lose_mount(self, power_cut):
        """A spool syncs by itself, but only while it runs."""
        now = trio.current_time()
        for promise in self.promises:
            synced = self.life.fs is not None and promise.given_at < now - SYNC_WITHIN
            promise.durable |= synced or not self.spooled
            if power_cut and not promise.durable:
                promise.given_at = None
        self.promises = [p for p in self.promises if p.holds and not p.durable]

    def judge(self, error, since, *, may_be_unknown=False):
        """Faults that canfs promises to ride out must cause no error."""
        had, calm = self.circumstances.had, self.circumstances.is_calm(since)
        harsh = had("harsh", since) or not self.circumstances.noticed
        if isinstance(error, FileNotFoundError):
            is_unknown = self.spooled and may_be_unknown and not calm
            excused = self.circumstances.swapped or self.cuts or is_unknown
        elif not self.spooled:
            # The terminal may write to a new file while its handle is lost.
            excused = harsh or (error.errno == errno.EEXIST and not calm)
        elif error.errno == errno.ESTALE:
            excused = self.cuts
        elif error.errno == errno.ENOSPC:
            excused = had("full disk", since)
        else:
            excused = harsh and error.errno == errno.EIO and error.waited
        if not excused:
            raise Violation(f"a program got {error!r} for no good reason") from error

    async def run(self):
        self.cable.lay()
        self.note(
            f"{self.kind}, clock {self.machine.clock}, loss {self.cable.loss}, {self.mount_options}"
        )
        async with open_service_nursery() as nursery:
            nursery.start_soon(self._limit_time)
            for machine in self.machines:
                await machine.start(nursery)
            await nursery.start(self.faults.run)
            while not await Life(self).run():
                await self._between_mounts()
            for machine in self.machines:
                await machine.power_off("nothing")
        self._check()

    async def _limit_time(self):
        await trio.sleep(4 * ENDS_WITHIN)
        raise Violation("the run does not end")

    async def _between_mounts(self):
        dice = self.faults.dice
        if not self.life.has_crashed:
            for promise in self.promises:
                promise.durable = True
            if self._may_cut and dice.random() < 0.4:
                self._cut_journal()
        elif self._may_cut and self.life.has_fresh_mark and self._fsck.random() < 0.2:
            # The power went as well, once the kernel had written the mark out.
            for promise in self.promises:
                promise.given_at = None
            self.promises = []
            self._cut_journal()
        await trio.sleep(dice.choice([0, 0.5, 8]))

    def _cut_journal(self):
        self.note(f"fault: {self.disk.cut_journal()}")
        self.cuts += 1
        self.circumstances.forget(self.sticks)
        self._given_before_a_cut = [*self._given]

    def _check(self):
        if self.told_of_loss:
            for promise in self._given_before_a_cut:
                promise.given_at = None
        # Too few known files cannot tell summer time from an edit, so the spool keeps both.
        is_unsure = self.circumstances.glimpsed and any(m.has_shifted for m in self.machines)
        for path in () if self.cuts or is_unsure else self.set_aside:
            if not any(each.may_set_aside(path) for each in self.programs):
                raise Violation(f"{path} was set aside for no good reason: {self.set_aside[path]}")
        if self.machines[0].fixed and self.machines[0].fixed.tree() != FLASH:
            raise Violation(f"the fixed volume holds {list(self.machines[0].fixed.tree())}")
        trees = {stick: stick.tree() for stick in self.sticks}
        for stick, tree in trees.items():
            self.note(f"stick {stick.label} holds {sizes(tree)}")
        for program in self.programs:
            program.check(trees)
        for stick, tree in trees.items():
            for path in tree.keys() - {f"ID-{stick.label}.TXT"}:
                is_forgotten = path.startswith("_") and stick in self.circumstances.glimpsed
                if not (is_forgotten or any(path.startswith(p.prefix) for p in self.programs)):
                    raise Violation(f"{path} is left on stick {stick.label}")

    async def finish(self, source, life):
        """Once the faults are over, all that is pending must arrive, each on its own stick.

        Returns False instead if the mount is to be started anew first.
        """
        if not life.is_ending:
            await self.faults.end()
        if life.is_ending:
            return False
        for turn in range(3):
            with trio.move_on_after(ENDS_WITHIN):
                await source.wait_online()
            if not source.online:
                raise Violation("the mount does not find its server again")
            await self._deliver(life.fs)
            if not self._is_work_left(life.fs):
                break
            if self.circumstances.swapped and turn < 2:
                await self.faults.swap()
                await trio.sleep(AFTERMATH)
        else:
            doubtful = self.circumstances.glimpsed | self.circumstances.thinned
            for stick in self.sticks:
                if stick in doubtful and _is_awaited(stick, life.fs):
                    await self._vouch_for(stick, life.fs)
            if life.fs.report().pending_operations or life.fs.report().held:
                raise Violation(f"never delivered: {life.fs.report()}")
        for item in life.fs.report().set_aside:
            content = pathlib.Path(item.file).read_bytes()
            self.set_aside.setdefault(item.path.strip("/"), []).append(content)
        self.told_of_loss = bool(self.cuts and self.set_aside)
        try:
            await life.call(life.fs.sync, may_wait=True)
        except OSError as error:
            if self.spooled and not (self.cuts or self.set_aside):
                raise Violation(f"sync fails with nothing amiss: {error}") from error
        return True

    async def _vouch_for(self, stick, fs):
        """`canfs sync --here`, as the user does when canfs is in doubt of a stick."""
        if stick is not self.circumstances.stick:
            await self.faults.swap()
            await trio.sleep(AFTERMATH)
        self.times_vouched += len(fs.report().held)
        await self.life.call(fs.deliver_here, may_wait=True)
        await self._deliver(fs)

    async def _deliver(self, fs):
        """All that is for the stick that is there."""
        for attempt in range(10):
            with contextlib.suppress(OSError):
                await self.life.call(fs.list, (), may_wait=True)
                await self.life.call(fs.sync, may_wait=True)
            report = fs.report()
            if not self._has_temporaries(self.circumstances.stick) and (
                not report.pending_operations or (report.held and attempt > 1)
            ):
                return
            await trio.sleep(2)

    def _is_work_left(self, fs):
        report = fs.report()
        return (
            report.pending_operations or report.held or any(map(self._has_temporaries, self.sticks))
        )

    def _has_temporaries(self, stick):
        return any(path.rpartition("/")[2].startswith("_") for path in stick.tree())


def _is_awaited(stick, fs):
    """Whether all that is held is for it."""
    mirrors = [medium.mirror for medium in fs._held()]
    records = [mirror.record(mirror.locate((f"ID-{stick.label}.TXT",)).key) for mirror in mirrors]
    return bool(records) and all(record and record.entry for record in records)
