"""One seed's run: a tractor, a mount that may crash, programs on it, and faults in between."""

import contextlib
import errno
import pathlib
import random
import tempfile
import time
import zlib
from unittest import mock

import trio
import trio.testing
from canfs.vfs.spool import open_spool
from canfs.vfs.spool.lanes import SYNC_WITHIN

from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.sim.bus import SimBus
from canfs.store import Unreachable
from canfs.tasks import open_service_nursery
from canfs.vfs.filesystem import open_filesystem
from tests.simulation.faults import Faults
from tests.simulation.local_disk import LocalDisk
from tests.simulation.model import Violation
from tests.simulation.programs import Clerk, Logger
from tests.simulation.tractors import OtherTerminal, OurServer
from tests.support.inline_disk import disk_work_inline
from tests.support.terminal import KINDS

EPOCH = 1_600_000_000
TIMEOUT = 15
ENDS_WITHIN = 300
"""Simulated seconds after which an operation counts as hanging."""
SPOOL_ANSWERS_WITHIN = 30
_IN_MEMORY = "/dev/shm" if pathlib.Path("/dev/shm").is_dir() else None


def simulate(seed, tell=lambda line: None, crash=None):
    """Run a seed, and return its `World`. Raises `Violation` if a promise is broken.

    `crash` is (step, power_cut): one crash at that step of the spool, in place of the seed's own.
    """
    clock = trio.testing.MockClock(autojump_threshold=0)
    scheduler = trio._core._run  # the switch that trio keeps for Hypothesis
    with contextlib.ExitStack() as stack:
        for patch in (
            mock.patch.multiple(
                scheduler, _ALLOW_DETERMINISTIC_SCHEDULING=True, _r=random.Random(seed)
            ),
            mock.patch.multiple(
                time,
                time=lambda: EPOCH + clock.current_time(),
                time_ns=lambda: int((EPOCH + clock.current_time()) * 1e9),
            ),
            # Small, so that these small files start and delete segments too.
            mock.patch.multiple("canfs.vfs.spool.ledger", SEGMENT_SIZE=6000, _IDLE_SIZE=3000),
            disk_work_inline(),
        ):
            stack.enter_context(patch)
        root = stack.enter_context(tempfile.TemporaryDirectory(prefix="canfs-", dir=_IN_MEMORY))
        world = World(seed, pathlib.Path(root).resolve(), tell, crash)
        for patch in (*world.tractor.patches(), *world.disk.patches()):
            stack.enter_context(patch)
        trio.run(world.run, clock=clock)
    return world


class World:
    def __init__(self, seed, root, tell, crash):
        self.seed = seed
        self._tell = tell
        dice = self.dice("world")
        self.spooled = dice.random() < 0.55 or crash is not None
        self.kind = "canfs" if dice.random() < 0.4 else dice.choice(sorted(KINDS))
        self.caches = dice.random() < 0.3
        self.paced = dice.random() < 0.25
        self.programs = [
            Logger(self, "L1", dice.randint(2, 5)),
            Clerk(self, "C", dice.randint(3, 8)),
        ]
        if dice.random() < 0.3:
            self.programs.append(Logger(self, "LOGS/L2", dice.randint(1, 4)))
        files = {path: data for program in self.programs for path, data in program.files.items()}
        ours = self.kind == "canfs"
        self.tractor = OurServer(root, files) if ours else OtherTerminal(self.kind, files)
        self.disk = LocalDisk(root, self.dice("disk"))
        self.faults = Faults(self, crash)
        self.life = None
        self.promises = []
        self.digest = 0
        """Of every frame and its time, to show that a seed replays."""
        self._first_stick = self.tractor.trees()[0]

    def dice(self, purpose):
        return random.Random(f"{self.seed} {purpose}")

    def note(self, text):
        self._tell(f"{trio.current_time():8.3f} {text}")

    def promise(self, *promises):
        for promise in promises:
            if not promise.holds:
                promise.given_at = trio.current_time()
                self.promises.append(promise)

    def lose_mount(self, power_cut):
        """A spool syncs by itself, but only while it runs."""
        now = trio.current_time()
        for promise in self.promises:
            synced = self.life.fs is not None and promise.given_at < now - SYNC_WITHIN
            promise.durable |= synced or not self.spooled
            if power_cut and not promise.durable:
                promise.given_at = None
        self.promises = [p for p in self.promises if p.holds and not p.durable]

    def is_bound_to_first_stick(self):
        """A spool binds to the first volume that it sees, which its first delivery proves."""
        if self.faults.swapped:
            return False
        if self._first_stick is not None and self.tractor.trees()[0] != self._first_stick:
            self._first_stick = None
        return not self.spooled or self._first_stick is None

    def judge(self, error, may_be_unknown):
        """Faults that canfs promises to ride out must cause no error."""
        if not self.spooled:
            excused = self.faults.harsh
        elif isinstance(error, FileNotFoundError):
            excused = self.faults.swapped or (may_be_unknown and self.faults.hid_server)
        else:
            excused = self.faults.harsh and error.errno == errno.EIO and hasattr(error, "waited")
        if not excused:
            raise Violation(f"a program got {error!r} for no good reason") from error

    async def run(self):
        self.bus = SimBus(paced=self.paced, queue=256, seed=self.seed)
        self.bus.taps.append(self._on_frame)
        self.note(f"{'spool' if self.spooled else 'plain'} on {self.kind}, paced: {self.paced}")
        async with open_service_nursery() as nursery:
            await self.tractor.server.start(nursery, self.bus)
            await nursery.start(self.faults.run)
            while not await Life(self).run():
                await trio.sleep(self.faults.dice.choice([0, 0.5, 8]))
            self.tractor.power_off("nothing")
        trees = self.tractor.trees()
        for program in self.programs:
            program.check(trees)

    async def finish(self, client, fs):
        """Once the faults are over, all that is pending must arrive, each on its own stick."""
        await self.faults.end()
        with trio.move_on_after(ENDS_WITHIN):
            await client.wait_online()
        if not client.online:
            raise Violation("the mount does not find its server again")
        for _ in range(3):
            with trio.move_on_after(ENDS_WITHIN):
                await self._sync(fs)
            if not self.spooled:
                return await self._show_each_stick(fs)
            report = fs.report()
            if report.set_aside:
                raise Violation(f"set aside for no good reason: {report.set_aside}")
            if not report.pending_operations:
                return None
            if self.faults.swapped:
                await self.faults.swap()
                await trio.sleep(10)
        raise Violation(f"never delivered: {report}")

    async def _show_each_stick(self, fs):
        """Temporary files can go only from a stick that comes back."""
        for _ in range(2 * self.faults.swapped):
            await self.faults.swap()
            await trio.sleep(10)
            with contextlib.suppress(OSError):
                await fs.list(())
            await trio.sleep(20)

    async def _sync(self, fs):
        while True:
            try:
                return await fs.sync()
            except OSError as error:
                if not self.spooled:
                    return self.judge(error, False)
                if isinstance(error, Unreachable) and "another volume" in error.strerror:
                    return None
            await trio.sleep(2)

    def _on_frame(self, when, frame):
        self.digest = hash((self.digest, when, frame.identifier, zlib.crc32(frame.data)))


class Life:
    """The mount, from its start to its end or its crash."""

    def __init__(self, world):
        self.world = world
        self.adapter = world.bus.adapter()
        self.fs = None
        self._scope = trio.CancelScope()

    def crash(self, power_cut):
        if not self._scope.cancel_called:
            self.world.note("power cut" if power_cut else "kill -9")
            self.adapter.unplug()
            self.adapter.plug_in = lambda: None
            self._scope.cancel()
            self.world.disk.crash(power_cut)
            self.world.lose_mount(power_cut)

    async def call(self, function, *arguments, may_wait=False):
        """One system call. What it returns after a crash, nobody hears."""
        world = self.world
        shown = [f"{len(a)} bytes" if isinstance(a, bytes) else a for a in arguments]
        limit = SPOOL_ANSWERS_WITHIN if world.spooled and not may_wait else ENDS_WITHIN
        world.note(f"{function.__name__} {shown}")
        with trio.move_on_after(limit):
            try:
                return await function(*arguments)
            except OSError as error:
                if may_wait:
                    error.waited = True
                raise
            finally:
                if self._scope.cancel_called:
                    await trio.lowlevel.checkpoint()
        raise Violation(f"{function.__name__} {shown} does not end")

    async def fsync(self, file, promises):
        earlier = [*self.world.promises, *promises]
        await self.call(file.fsync)
        self.world.promise(*promises)
        for promise in earlier:
            promise.durable = True

    async def run(self):
        """Returns whether it came to a good end."""
        world, home = self.world, self.world.disk.home
        world.life = self
        world.note("mount")
        options = ClientOptions(node=NodeOptions(max_load=100, identity=1), timeout=TIMEOUT)
        state, cache = home / "state", home / "cache" if world.caches else None
        with self._scope:
            async with contextlib.AsyncExitStack() as stack:
                enter = stack.enter_async_context
                client = await enter(open_client(self.adapter, options, wait=True))
                fs = await enter(open_filesystem(client, state_dir=state, cache_dir=cache))
                self.fs = (
                    await enter(open_spool(client, fs, home / "spool")) if world.spooled else fs
                )
                async with trio.open_nursery() as programs:
                    for program in world.programs:
                        programs.start_soon(program.run, self)
                await world.finish(client, self.fs)
        return not self._scope.cancel_called
