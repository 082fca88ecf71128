import contextlib
import os
import re

import trio

from tests.simulation.model import Line, Log
from tests.simulation.programs.program import Program, at

APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


class Logger(Program):
    """Appends lines and rotates its log, to which the terminal may add lines of its own."""

    def __init__(self, world, name):
        super().__init__(world, name, turns=(2, 5))
        self._path = f"{name}.LOG"
        old = [b"old %d\n" % n * self.random.choice([0, 1, 200]) for n in range(len(self.files))]
        old[0] = old[0] and self.random.choice([b"", b"<head 0>\n"]) + old[0]
        self.files = [{self._path: data} if data else {} for data in old]
        self.log = Log(name, old)
        self._is_shared = self.random.random() < 0.4
        # After a swap, `>` would rightly empty the other stick's log.
        self._has_header = len(old) == 1 and self.random.random() < 0.4
        self._rotating = self._was_unsure = False

    def check(self, trees):
        world = self.world
        if world.told_of_loss:  # what builds on a loss is set aside with it
            aside = b"".join(item for items in world.set_aside.values() for item in items)
            for line in self.log.lines:
                line.promise.given_at = None if line.data in aside else line.promise.given_at
        whole_lines = world.spooled and not world.told_of_loss
        # What `sync --here` sends follows what was written since.
        self.log.check(trees, whole_lines, runs=1 + world.times_vouched)

    def may_be_unknown(self):
        return self._rotating

    def may_set_aside(self, path):
        """A header that met a log which nobody had shown, and that does not start with it.

        A power cut may have left just the empty file.
        """
        items = self.world.set_aside[path]
        is_header = all(re.fullmatch(rb"(<head \d+>\n)?|\{.*\}", item) for item in items)
        return path.startswith(self.log.name) and is_header and self._was_unsure

    def as_machine_boots(self, stick):
        self._let_terminal_append(stick)

    async def turn(self):
        call, fs, path = self.call, self.fs, self._path
        self._rotating = False
        if "/" in path:
            with contextlib.suppress(FileExistsError):
                await call(fs.mkdir, at(path)[:-1])
        if self._has_header:
            await self._start_with_header()
        async with self.open(path, APPEND) as file:
            unconfirmed = []
            for _ in range(self.random.choice([1, 1, 3, 6])):
                unconfirmed.append(await self._write(file))
                await trio.sleep(self.random.choice([0, 0, 0.3, 2]))
                if self.random.random() < 0.2:
                    await self.life.fsync(file, unconfirmed)
                if self.random.random() < 0.3:
                    self._let_terminal_append(self.world.circumstances.stick)
            await call(file.flush)
            self.world.promise(*unconfirmed)
        if self.random.random() < 0.25:
            self._rotating = True
            self.log.rotations += 1
            await call(fs.rename, at(path), at(f"{self.log.name}.{self.log.rotations}"))

    async def _start_with_header(self):
        """`[ -e f ] || echo header >f`"""
        try:
            await self.call(self.fs.stat, at(self._path))
        except FileNotFoundError:
            self._was_unsure |= not self.is_calm
            self.log.lines.append(header := Line(b"<head %d>\n" % len(self.log.lines)))
            async with self.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC) as file:
                await self.call(file.write, 0, header.data)
                await self.call(file.flush)

    async def _write(self, file):
        filler = self.random.randbytes(self.random.choice([2, 2, 10, 40, 400])).hex()
        line = Line(f"<{len(self.log.lines)} {filler}>\n".encode())
        self.log.lines.append(line)
        # A spool's open log moves on to the next stick.
        began = self.world.circumstances.now() if self.world.spooled else self.began
        await self.call(file.write, 0, line.data)
        line.sticks = self.world.circumstances.sticks_since(began)
        if self.world.spooled:
            self.world.promise(line.promise)
        return line.promise

    def _let_terminal_append(self, stick):
        if not self._is_shared or self.world.circumstances.is_out or stick.is_in_use(self._path):
            return
        if content := stick.tree().get(self._path):
            # It starts as the line of ours that may be on its way.
            waiting = (line.data for line in self.log.lines if line.data not in content)
            start = next(waiting, b"<")[: self.random.choice([1, 4])].rstrip(b">\n")
            line = start + b" terminal %d>\n" % len(self.log.theirs)
            self.world.note(f"the terminal appends {line}")
            self.log.theirs.append((stick, line))
            stick.put(self._path, content + line)
