import os
from dataclasses import dataclass, field

import trio

from canfs.vfs.metadata import Metadata
from tests.simulation.model import Promise, Violation
from tests.simulation.programs.program import Program, at

REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC


@dataclass
class Deed:
    """One file, done away with."""

    path: str
    ours: bytes | None = None
    promise: Promise = field(default_factory=Promise)
    sticks: frozenset | None = None
    is_over: bool = False
    theirs: dict = field(default_factory=dict)
    """By stick, the terminal's edit, which no program was shown."""


class Rival(Program):
    """Removes or replaces files through a spool, while the terminal edits them unseen."""

    works_at_night = True

    def __init__(self, world, name):
        super().__init__(world, name, turns=(2, 3))
        paths = [f"{name}/{number}.TXT" for number in range(self.turns)]
        self.files = [{path: self.content(20) for path in paths} for _ in self.files]
        self._deeds = []
        self._knew = False

    def may_be_unknown(self):
        return True

    def may_set_aside(self, path):
        deeds = [d for d in self._deeds if path.startswith(d.path.removesuffix("TXT"))]
        return any(deed.theirs or not self._was_sure(deed) for deed in deeds)

    def check(self, trees):
        aside = [content for items in self.world.set_aside.values() for content in items]
        anywhere = [*aside, *(data for tree in trees.values() for data in tree.values() if data)]
        for deed in self._deeds:
            if deed.promise.holds and deed.ours and not any(deed.ours in d for d in anywhere):
                raise Violation(f"what was written to {deed.path} is nowhere")
            for files, (stick, tree) in zip(self.files, trees.items(), strict=True):
                if theirs := deed.theirs.get(stick):
                    if not any(data.startswith(theirs) for data in filter(None, tree.values())):
                        raise Violation(f"the terminal's edit of {deed.path} is destroyed")
                elif deed.sticks and stick not in deed.sticks:
                    if tree.get(deed.path) != files[deed.path]:
                        raise Violation(f"{deed.path} was changed on stick {stick.label}")
                elif (
                    deed.promise.holds
                    and self._was_sure(deed)
                    and files[deed.path] in tree.values()
                ):
                    raise Violation(f"{deed.path} is still on stick {stick.label}")

    def _was_sure(self, deed):
        """Whether the spool knew the stick, and had shown the file."""
        return self._knew and deed.sticks is not None and len(deed.sticks) == 1

    def as_machine_boots(self, stick):
        files, tree = self.files[self.world.sticks.index(stick)], stick.tree()
        for deed in self._deeds:
            places = [path for path, data in tree.items() if data == files[deed.path]]
            if deed.is_over and len(places) == 1 and self.random.random() < 0.7:
                # Without a clock, nothing would tell of an edit that keeps the size.
                edit = deed.theirs[stick] = self.content(
                    20 if self.world.machine.clock_works else 21
                )
                self.world.note(f"the terminal edits {stick.label}:{places[0]}")
                stick.put(places[0], edit)

    async def run(self, life):
        self._knew = not self.life
        await super().run(life)

    async def turn(self):
        if not self._deeds:
            self._knew = False
            await self.call(self.fs.list, at(self.prefix), may_wait=True)
            self._knew = self.life is self.world.life
            with trio.move_on_after(12):
                await self.world.faults.night.wait()
            self.began = self.world.circumstances.now()
        self._deeds.append(deed := Deed(f"{self.prefix}/{len(self._deeds)}.TXT"))
        path = deed.path
        for _ in range(self.random.randint(0, 2)):
            path = await self.random.choice([self._mv, self._chmod, self._append])(path)
        if self.random.random() < 0.4:
            await self.call(self.fs.unlink, at(path))
        else:
            deed.ours = self.content(self.random.choice([20, 30]))
            draft = self.random.choice([path, deed.path.replace("TXT", "NEW")])
            await self._write(draft, REPLACE, deed.ours)
            if draft != path:
                await self.call(self.fs.rename, at(draft), at(path))
        deed.sticks, deed.is_over = self.sticks, True
        self.world.promise(deed.promise)

    async def _mv(self, path):
        target = path[:-3] + ("OLD" if path.endswith("TXT") else "BAK")
        await self.call(self.fs.rename, at(path), at(target))
        return target

    async def _chmod(self, path):
        await self.call(self.fs.set_metadata, at(path), Metadata(0o600))
        return path

    async def _append(self, path):
        await self._write(path, os.O_WRONLY | os.O_APPEND, b"more")
        return path

    async def _write(self, path, flags, data):
        async with self.open(path, flags) as file:
            await self.call(file.write, 0, data)
            await self.call(file.flush)
