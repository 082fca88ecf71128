import contextlib
import errno

import trio

from tests.simulation.model import Violation
from tests.support.field_data import time_log

_SHRINKABLE = time_log(30_000)


def at(path):
    return tuple(path.split("/"))


class Program:
    """Outlives the mount's crashes, as a service that is started again would."""

    works_at_night = False

    def __init__(self, world, name, turns):
        self.world = world
        self.prefix = name.partition("/")[0]
        """All of its paths start so."""
        self.random = world.dice(name)
        self.turns = self.random.randint(*turns)
        self.files = [{} for _ in range(world.stick_count)]
        """What each stick holds for it at first."""
        self.life = None

    async def run(self, life):
        self.life, self.call, self.fs = life, life.call, life.fs
        while self.turns and not life.is_ending:
            self.turns -= 1
            await trio.sleep(self.random.choice([0, 0, 0.1, 1, 3]) * self.random.random())
            self.began = self.world.circumstances.now()
            try:
                await self.turn()
            except OSError as error:
                self.world.note(f"{type(self).__name__} got {error!r}")
                self.world.judge(error, self.began, may_be_unknown=self.may_be_unknown())
                if self.world.spooled and error.errno == errno.ENOSPC:
                    await self._check_that_delivery_goes_on()

    async def _check_that_delivery_goes_on(self):
        try:
            await self.call(self.fs.sync, may_wait=True)
        except OSError as error:
            needs_room = self.world.stick_was_full or "set-aside" in error.strerror
            if error.errno == errno.ENOSPC and not needs_room:
                raise Violation(f"a full local disk stops delivery: {error}") from error

    @property
    def is_calm(self):
        """Throughout this turn."""
        return self.world.circumstances.is_calm(self.began)

    @property
    def sticks(self):
        """Those that this turn may have meant, once a call of it has returned."""
        return self.world.circumstances.sticks_since(self.began)

    def may_be_unknown(self):
        """Whether a spool without its server need not know of the file that was asked for."""
        return False

    def may_set_aside(self, path):
        return False

    def as_machine_boots(self, stick):
        pass

    def content(self, size):
        if self.random.random() < 0.5 or size < 100:
            return self.random.randbytes(size)
        start = self.random.randrange(len(_SHRINKABLE) - size)
        return (
            self.random.randbytes(8) + _SHRINKABLE[start:][: size - 16] + self.random.randbytes(8)
        )

    def edited(self, data):
        """Of the same size, and with every byte of a few changed."""
        start = self.random.randrange(max(1, len(data)))
        return data[:start] + bytes(b ^ 0x55 for b in data[start : start + 8]) + data[start + 8 :]

    @contextlib.asynccontextmanager
    async def open(self, path, flags):
        file = await self.call(self.fs.open, at(path), flags)
        try:
            yield file
        finally:
            await self.call(file.release, may_wait=True)

    async def read(self, file, offset=0):
        return await self.call(file.read, offset, 2**17, may_wait=True)
