import contextlib
import errno
import os

import trio

from canfs.store import STAMP_RESOLUTION
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending.journalled import CHANGE_SIZE
from tests.simulation.model import ANY, Chapter, Promise, Violation, brief
from tests.simulation.programs.program import Program, at
from tests.simulation.programs.reader import ATTRIBUTES_LAST

NAMES = ("A.BIN", "B.BIN", "C.BIN")
SIZES = [0, 5, 300, 1500, 1500, 3000, 3000] * 6 + [9000, 20000]


class Clerk(Program):
    """Does what cp, rsync, an editor, mv and rm do, and reads its work back."""

    def __init__(self, world, name):
        super().__init__(world, name, turns=(3, 7))
        files = self.files[0] = {f"{name}0/{file}": self._content() for file in NAMES[:2]}
        self.chapter = Chapter(f"{name}0", [(Promise(0, True), {f"{name}0": None, **files})])
        self.chapters = [self.chapter]
        self._revises = self.random.random() < 0.5
        """It mostly sends new versions of one file, so that shortcuts are taken."""
        self._latest = None
        self._cuts = 0
        self._contested = {}
        """For each folder that the terminal has worked in, when it last did."""
        self._forestalled = set()
        """Files that the terminal replaced under our open."""

    def check(self, trees):
        world = self.world
        has_aliases = any(machine.mangles_names for machine in world.machines)
        aside = {path.split("/")[0] for path in world.set_aside.keys() - self._forestalled}
        for chapter in self.chapters:
            found = chapter.find(trees)
            if not (chapter.folder in aside or (world.told_of_loss and chapter.is_cut)):
                chapter.check(found, has_aliases=has_aliases)

    def may_be_unknown(self):
        return len(self.chapters) == 1

    def may_set_aside(self, path):
        """A spool that lost its server or its power may have missed the terminal's work."""
        since = self._contested.get(path.split("/")[0])
        return path in self._forestalled or (since and not self.world.circumstances.is_calm(since))

    async def run(self, life):
        if self.world.cuts > self._cuts:
            self._cuts = self.world.cuts
            for chapter in self.chapters:
                chapter.is_cut, self.chapter = True, None
        if self.life and self.life.has_crashed:
            self.chapter = None
        await super().run(life)

    async def turn(self):
        chapter, self.chapter = self.chapter, None
        if chapter is None:
            chapter = Chapter(f"{self.prefix}{len(self.chapters)}", [(Promise(0, True), {})])
            self.chapters.append(chapter)
            await self._change({chapter.folder: None}, self.fs.mkdir, at(chapter.folder))
            chapter.sticks = self.sticks
        elif len(self.chapters) == 1 and self.world.spooled:
            # A spool sets aside what would destroy a file that it never showed.
            await self._list(chapter.folder)
        folders = [path for path, data in chapter.now.items() if data is None]
        files = [path for path, data in chapter.now.items() if data is not None]
        path = f"{self.random.choice(folders)}/{self.random.choice(NAMES)}"
        old = self._latest if self._revises and self._latest in files else None
        old = old or self.random.choice(files or [None])
        actions = [
            (3, lambda: self._send(path, self._content())),
            (1, lambda: self._shift_folder(chapter.folder, folders)),
            (1, lambda: self._list(self.random.choice(folders))),
        ]
        if old:
            actions += [
                (1, lambda: self._edit(old)),
                (2, lambda: self._mv(old, path)),
                (1, lambda: self._rm(old)),
                (1, lambda: self._cat(old)),
                (1, lambda: self._reuse_name(old)),
                (1, lambda: self._write_to_what_is_replaced(old)),
                (14 if self._revises else 1, lambda: self._revise(old)),
                (7 if self._revises else 1, lambda: self._revise_after_terminal(old)),
            ]
        weights, actions = zip(*actions, strict=True)
        if await self.random.choices(actions, weights)[0]() is not False:
            self.chapter = chapter

    @property
    def _now(self):
        return self.chapters[-1].now

    def _content(self):
        return self.content(self.random.choice(SIZES))

    def _expect(self, state):
        promise = Promise()
        self.chapters[-1].states.append((promise, state))
        return promise

    async def _change(self, state, call, *arguments):
        promise = self._expect(state)
        await self.call(call, *arguments)
        self.world.promise(promise)

    @contextlib.asynccontextmanager
    async def _writing(self, path, flags, content):
        """Yields a file, and a function that makes one change to it. Then closes it."""
        promises = []

        def will_hold(content):
            promises.append(self._expect(self._now | {path: content}))

        async def change(content, call, *arguments):
            if len(content) > CHANGE_SIZE:
                will_hold(ANY)  # a call that a crash cuts short may have happened in part
            will_hold(content)
            await self.call(call, *arguments)
            if self.world.spooled:
                self.world.promise(promises[-1])

        if not self.world.spooled:
            self._expect(self._now | {path: ANY})
        will_hold(content)
        async with self.open(path, flags) as file:
            yield file, change
            if self.random.random() < 0.2:
                await self.life.fsync(file, promises[-1:])
            await self.call(file.flush)
            self.world.promise(promises[-1])

    async def _send(self, path, data):
        self._latest = path
        await self.random.choice([self._cp, self._rsync])(path, data)

    async def _cp(self, path, data, flags=os.O_WRONLY | os.O_TRUNC):
        step = self.random.choice([1000, 4096, 2**17])
        async with self._writing(path, os.O_CREAT | flags, b"") as (file, change):
            for start in range(0, len(data), step):
                await change(data[: start + step], file.write, start, data[start : start + step])
                await trio.sleep(
                    self.random.choice([0] * 9 + [4]) if step < len(data) < 5000 else 0
                )

    async def _rsync(self, path, data):
        folder, _, name = path.rpartition("/")
        temporary = f"{folder}/.{name}.AB3XY{self.turns}"
        async with self.open(path, os.O_RDONLY) if path in self._now else contextlib.nullcontext():
            await self._cp(temporary, data, os.O_RDWR | os.O_EXCL)
        kept = Metadata(0o640, mtime_ns=(1_500_000_000 + self.random.randrange(3)) * 10**9)
        await self.call(self.fs.set_metadata, at(temporary), kept)
        await self._mv(temporary, path)

    async def _revise(self, path, old=None):
        old = self._now[path] if old is None else old
        grown = old + self.content(self.random.choice([1, 150]))
        versions = [
            old,
            grown,
            grown,
            self.edited(old),
            self.edited(grown),
            old[: len(old) * 3 // 4],
        ]
        await self._send(path, self.random.choice(versions))
        await trio.sleep(self.random.choice([0, 2.5]))

    async def _edit(self, path):
        data = self._now[path]
        async with self._writing(path, os.O_RDWR, data) as (file, change):
            for _ in range(self.random.randint(1, 3)):
                offset = self.random.randint(0, len(data) + 20)
                if self.random.random() < 0.3:
                    data = data[:offset].ljust(offset, b"\0")
                    await change(data, file.truncate, offset)
                else:
                    patch = self.random.randbytes(self.random.randint(1, 200))
                    data = data[:offset].ljust(offset, b"\0") + patch + data[offset + len(patch) :]
                    await change(data, file.write, offset, patch)
                await trio.sleep(self.random.choice([0, 0, 2]))

    async def _mv(self, source, target):
        if source == target:
            return
        state = {path: data for path, data in self._now.items() if path != source}
        state[target] = self._now[source]
        if self.world.kind == "sibo" and target in self._now:  # it deletes, and then renames
            self._expect({path: data for path, data in self._now.items() if path != target})
        await self._change(state, self.fs.rename, at(source), at(target))

    async def _rm(self, path):
        state = {other: data for other, data in self._now.items() if other != path}
        await self._change(state, self.fs.unlink, at(path))

    async def _shift_folder(self, top, folders):
        new = f"{top}/D{self.turns}"
        if len(folders) == 1:
            await self._change(self._now | {new: None}, self.fs.mkdir, at(new))
            return
        old = max(folders, key=len)
        state = {
            new + path[len(old) :] if f"{path}/".startswith(f"{old}/") else path: data
            for path, data in self._now.items()
        }
        await self._change(state, self.fs.rename, at(old), at(new))

    async def _reuse_name(self, path):
        """An open file outlives its name, and never meets the next file of that name."""
        old = self._now[path]
        async with self.open(path, os.O_RDWR) as file:
            if self.random.random() < 0.5:
                await self._rm(path)
                await self._cp(path, self._content())
            else:
                await self._rsync(path, self._content())
            try:
                await self.call(file.write, len(old), b"orphan", may_wait=True)
                data = await self.read(file)
            except OSError as error:
                if self.is_calm or not (self.world.spooled or error.errno == errno.ESTALE):
                    raise
                return
            if data != old + b"orphan":
                raise Violation(f"{path}, open since before it was replaced, reads {brief(data)}")

    async def _let_terminal_put(self, path, data, *, anew):
        """Once all of ours has arrived, and its stamp has passed. Returns whether it did."""
        stick, folder = self.world.circumstances.stick, self.chapters[-1].folder
        try:
            await self.call(self.fs.sync, may_wait=True)
        except OSError:
            return False
        await trio.sleep(STAMP_RESOLUTION + self.random.choice([0.1, 4]))
        if not self.is_calm or stick.is_in_use(path) or stick.tree().get(path) != self._now[path]:
            return False
        self.world.note(f"the terminal {'replaces' if anew else 'edits'} {path}: {brief(data)}")
        if anew:
            stick.delete(path)
        stick.put(path, data)
        self.chapters[-1].states.append((Promise(0, True), self._now | {path: data}))
        self._contested[folder] = self.began
        return True

    async def _revise_after_terminal(self, path):
        ours, before = self._now[path], await self.call(self.fs.stat, at(path))
        theirs = self.random.choice([self.edited(ours)] * 3 + [ours + b"theirs", ours[:-1]])
        if not await self._let_terminal_put(path, theirs, anew=self.random.random() < 0.2):
            return None
        if self.random.random() < 0.6:
            await self._revise(path, ours)
            return self.is_calm or not self.world.spooled
        await trio.sleep(ATTRIBUTES_LAST)
        after = await self.call(self.fs.stat, at(path))
        if self.world.spooled and not self.is_calm:
            return False
        unchanged = (after.size, after.mtime_ns) == (before.size, before.mtime_ns)
        if unchanged and theirs != ours and self.world.machine.clock_works and self.is_calm:
            raise Violation(f"{path} is shown as unchanged")
        return await self._cat(path)

    async def _write_to_what_is_replaced(self, path):
        # Without a clock or a size, only bytes that we never had could tell the two apart.
        size = len(self._now[path]) + self.random.choice([not self.world.machine.clock_works, 40])
        async with self.open(path, os.O_RDWR) as file:
            await self.call(file.read, 0, 8, may_wait=True)
            if not self._now[path] or not await self._let_terminal_put(
                path, self.random.randbytes(size), anew=True
            ):
                return None
            self._forestalled.add(path)
            await trio.sleep(self.random.choice([0, 6]))
            try:
                await self.call(file.write, 0, b"for the old file")
                await self.call(file.flush)
            except OSError as error:
                if error.errno != errno.ESTALE:
                    raise
        return False

    async def _cat(self, path):
        async with self.open(path, os.O_RDONLY) as file:
            data = await self.read(file)
        if data != self._now[path]:
            raise Violation(f"{path} reads back as {brief(data)}, not {brief(self._now[path])}")

    async def _list(self, folder):
        stats = await self.call(self.fs.list, at(folder), may_wait=True)
        found = {f"{folder}/{stat.name}": None if stat.is_dir else stat.size for stat in stats}
        expected = {
            path: None if data is None else len(data)
            for path, data in self._now.items()
            if path.rpartition("/")[0] == folder
        }
        if found != expected:
            raise Violation(f"{folder} is listed as {found}, not {expected}")
