"""The mount, from its start to its end or its crash."""

import contextlib
import errno

import trio

from canfs.vfs.errors import SpoolError
from tests.simulation.model import Violation
from tests.support.mounting import open_mount

TIMEOUT = 15
ENDS_WITHIN = 300
"""Simulated seconds after which an operation counts as hanging."""
SPOOL_ANSWERS_WITHIN = 30
_SILENCE_AFTER_A_CRASH = 16
"""The longest until the next mount has had the server close the last one's files."""


class Life:
    def __init__(self, world):
        self.world = world
        self.fs = None
        self.is_ending = self.has_crashed = self.lost_power = False
        """With `is_ending`, programs finish their turn, and a clean unmount follows."""
        self._scope = trio.CancelScope()
        self._is_over = self._programs_have_ended = False

    @property
    def is_idle(self):
        is_last = self._programs_have_ended and not (self.is_ending or self.has_crashed)
        return is_last and not self.fs.report().pending_operations

    @property
    def has_fresh_mark(self):
        """A power cut may leave the journal's mark behind, until a mount has got under way."""
        return self.fs is not None and not self.lost_power

    def crash(self, power_cut):
        world = self.world
        if not (self.has_crashed or self._is_over):
            self.has_crashed, self.lost_power = True, power_cut
            world.note("power cut" if power_cut else "kill -9")
            world.cable.kill_client()
            self._scope.cancel()
            world.disk.crash(power_cut)
            world.circumstances.hide_server(_SILENCE_AFTER_A_CRASH)
            world.lose_mount(power_cut)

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
                error.waited = may_wait
                raise
            finally:
                if self.has_crashed:
                    await trio.lowlevel.checkpoint()
        raise Violation(f"{function.__name__} {shown} does not end")

    async def fsync(self, file, promises):
        earlier = [*self.world.promises, *promises]
        await self.call(file.fsync)
        self.world.promise(*promises)
        for promise in earlier:
            promise.durable = True

    @contextlib.contextmanager
    def _unless_no_room_for_a_new_spool(self):
        try:
            yield
        except SpoolError as error:
            if (
                self.fs
                or error.errno != errno.ENOSPC
                or (self.world.disk.spool / "format").exists()
            ):
                raise
            self.world.note("the mount fails for lack of room")

    async def run(self):
        """Returns whether it was the last."""
        world = self.world
        world.life, finished = self, False
        world.note("mount")
        world.circumstances.mount()
        world.circumstances.hide_server(2 if world.cable.loss else -99)
        with self._scope, self._unless_no_room_for_a_new_spool():
            async with contextlib.AsyncExitStack() as stack:
                enter = stack.enter_async_context
                source = await enter(world.cable.open_client(TIMEOUT))
                self.fs = await enter(open_mount(source, world.disk.home, **world.mount_options))
                async with trio.open_nursery() as programs:
                    for program in world.programs:
                        programs.start_soon(program.run, self)
                self._programs_have_ended = True
                finished = await world.finish(source, self)
                world.note("unmount")
        self._is_over = True
        world.circumstances.unmount(crashed=self.has_crashed)
        return finished and not self.has_crashed
