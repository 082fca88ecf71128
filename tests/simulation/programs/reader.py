import errno
import math
import os
from itertools import pairwise

import trio

from tests.simulation.circumstances import AFTERMATH
from tests.simulation.model import History, Violation, brief
from tests.simulation.programs.program import Program, at

ATTRIBUTES_LAST = 5.1


class Reader(Program):
    """Looks at files that only the terminal writes, and judges every answer."""

    def __init__(self, world, name):
        super().__init__(world, name, turns=(4, 9))
        sizes = {f"{name}/RATE.TXT": 8, f"{name}/MAP.BIN": 2500, f"{name}/TLG1.BIN": 3000}
        self.files = [{p: self.content(size) for p, size in sizes.items()} for _ in self.files]
        self._paths = self.random.choice([[*sizes], *([path] for path in sizes)])
        self._history = None
        self._is_held = False

    def check(self, trees):
        for stick, tree in trees.items():
            for path in self.files[0]:
                if [tree.get(path)] != self._history.since(1e99, [stick], path):
                    raise Violation(f"{path}, which was only read, has changed")

    def may_be_unknown(self):
        return True

    async def run(self, life):
        if self._history is None:
            self._history = History()
            for stick, files in zip(self.world.sticks, self.files, strict=True):
                for path, data in files.items():
                    self._history.record(stick, path, data, -math.inf)
        await super().run(life)

    def as_machine_boots(self, stick):
        if self._history:
            # A call that began at this very moment may have seen the older version.
            self._let_terminal_change(stick, self.random.choice(self._paths), delay=1e-6)

    async def turn(self):
        path = self.random.choice(self._paths)
        if self.random.random() < 0.6:
            self._let_terminal_change(self.random.choice(self.world.sticks), path)
            await trio.sleep(self.random.choice([0, 0, 1, 2.5, 6]))
            self.began = self.world.circumstances.now()
        looks = [self._cat] * 5 + [self._hold_open] * 2 + [self._stat, self._ls, self._ls_root]
        await self.random.choice([*looks, self._df])(path)

    def _versions(self, path, age=0):
        """Those that a program may be shown in this turn."""
        if self.world.spooled and not self.is_calm:
            return self._history.since(-math.inf, self.sticks, path)
        return self._history.since(self.began.time - age, self.sticks, path)

    def _judge(self, path, told, versions, as_told=lambda data: data):
        if told not in [None if data is None else as_told(data) for data in versions]:
            shown = brief(told) if as_told(b"") == b"" else told
            raise Violation(f"{path} is shown as {shown}, not as one of {[*map(brief, versions)]}")

    def _judge_missing(self, path, age=0):
        if self.is_calm or not self.world.spooled:
            self._judge(path, None, self._versions(path, age))

    async def _cat(self, path, meanwhile=None):
        try:
            async with self.open(path, os.O_RDONLY) as file:
                data = b""
                if meanwhile:
                    data = await self.call(file.read, 0, 4, may_wait=True)
                    await meanwhile()
                data += await self.read(file, len(data))
        except FileNotFoundError:
            return self._judge_missing(path, ATTRIBUTES_LAST)
        except OSError as error:
            steps = pairwise(self._versions(path))
            grew = all(old and new and new.startswith(old) for old, new in steps)
            if error.errno != errno.ESTALE or grew:
                raise
            return None
        return self._judge(path, data, self._versions(path))

    async def _hold_open(self, path):
        async def meanwhile():
            await trio.sleep(self.random.choice([0.01, 4, 8]))
            change = self.random.choice(["append", "replace", "replace", "delete"])
            self._let_terminal_change(self.world.circumstances.stick, path, change)
            await trio.sleep(self.random.choice([0, 6]))

        self._is_held = True
        try:
            await self._cat(path, meanwhile)
        finally:
            self._is_held = False

    async def _stat(self, path):
        try:
            size = (await self.call(self.fs.stat, at(path))).size
        except FileNotFoundError:
            return self._judge_missing(path, ATTRIBUTES_LAST)
        return self._judge(path, size, self._versions(path, ATTRIBUTES_LAST), len)

    async def _ls(self, _):
        stats = await self.call(self.fs.list, at(self.prefix), may_wait=True)
        sizes = {f"{self.prefix}/{stat.name}": stat.size for stat in stats}
        for path in self.files[0]:
            self._judge(path, sizes.get(path), self._versions(path, ATTRIBUTES_LAST), len)

    async def _ls_root(self, _):
        names = [stat.name for stat in await self.call(self.fs.list, (), may_wait=True)]
        if not any(f"ID-{stick.label}.TXT" in names for stick in self.sticks):
            raise Violation(f"the root is listed as {names}")
        if f"ID-{self.world.circumstances.stick.label}.TXT" in names:
            self.world.circumstances.notice()

    async def _df(self, _):
        try:
            space = await self.call(self.fs.space)
        except ConnectionError:
            just_mounted = self.began.time < self.world.circumstances.mounted_at + AFTERMATH
            if self.world.spooled or (self.is_calm and not just_mounted):
                raise
            return  # it does not wait
        if self.world.stick_was_full or self.world.circumstances.had("full disk", self.began):
            return
        if not space.free and (self.world.spooled or space.total):
            raise Violation(f"df shows {space}")

    def _let_terminal_change(self, stick, path, change=None, delay=0):
        if stick.is_in_use(path):
            return
        # An edit in place would mix with what was read on any disk, and breaks a log's word.
        edits = ["edit"] * 4 * ("TLG" not in path and not self._is_held)
        change = change or self.random.choice(["append"] * 3 + ["replace", "delete", *edits])
        old = stick.tree().get(path)
        size = len(old or self.files[0][path])
        if old and change == "append":
            data = old + self.content(self.random.choice([1, 30, 300]))
        elif old and change == "edit":
            data = self.edited(old)
        else:
            if old:
                stick.delete(path)
            size = self.random.choice([size, size, size + 40, max(8, size - 40)])
            data = None if old and change == "delete" else self.content(size)
        if data:
            stick.put(path, data)
        else:
            self.world.circumstances.thinned.add(stick)
        self.world.note(f"the terminal does {change} {stick.label}:{path}: {brief(data)}")
        self._history.record(stick, path, data, trio.current_time() + delay)
