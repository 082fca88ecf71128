"""What users run on the mount: loggers, and folders that are copied into, edited and renamed."""

import contextlib
import os

import trio

from tests.simulation.model import ANY, Chapter, Line, Log, Promise, Violation

APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND


def at(path):
    return tuple(path.split("/"))


class Program:
    """Outlives the mount's crashes, as a service that is started again would."""

    def __init__(self, world, name, turns):
        self.world = world
        self.random = world.dice(name)
        self.turns = turns
        self.life = None

    async def run(self, life):
        self.life = life
        while self.turns:
            self.turns -= 1
            await trio.sleep(self.random.choice([0, 0, 0.1, 1, 3]) * self.random.random())
            try:
                await self.turn()
            except OSError as error:
                self.world.note(f"{type(self).__name__} got {error!r}")
                self.world.judge(error, self.may_be_unknown(error))

    def may_be_unknown(self, error):
        """Whether this is a spool's ENOENT for what it could not know of."""
        return False

    @contextlib.asynccontextmanager
    async def open(self, path, flags):
        file = await self.life.call(self.life.fs.open, at(path), flags)
        try:
            yield file
        finally:
            await self.life.call(file.release, may_wait=True)


class Logger(Program):
    def __init__(self, world, name, turns):
        super().__init__(world, name, turns)
        self.log = Log(name, self.random.choice([b"", b"old\n" * self.random.randint(1, 300)]))
        self.files = {f"{name}.LOG": self.log.old} if self.log.old else {}
        self._rotating = False

    def check(self, trees):
        self.log.check(trees, whole_lines=self.world.spooled)

    def may_be_unknown(self, error):
        return self._rotating and isinstance(error, FileNotFoundError)

    async def turn(self):
        call, fs, path = self.life.call, self.life.fs, f"{self.log.name}.LOG"
        self._rotating = False
        if "/" in path:
            with contextlib.suppress(FileExistsError):
                await call(fs.mkdir, at(path)[:-1])
        async with self.open(path, APPEND) as file:
            unconfirmed = []
            for _ in range(self.random.choice([1, 1, 3, 8])):
                unconfirmed.append(await self._write(file))
                await trio.sleep(self.random.choice([0, 0, 0.3, 2]))
                if self.random.random() < 0.2:
                    await self.life.fsync(file, unconfirmed)
            await call(file.flush)
            self.world.promise(*unconfirmed)
        if self.random.random() < 0.25:
            self._rotating = True
            self.log.rotations += 1
            await call(fs.rename, at(path), at(f"{self.log.name}.{self.log.rotations}"))

    async def _write(self, file):
        number = len(self.log.lines)
        filler = self.random.randbytes(self.random.choice([2, 2, 10, 40, 400])).hex()
        line = Line(f"<{number} {filler}>\n".encode())
        self.log.lines.append(line)
        await self.life.call(file.write, 0, line.data)
        line.first_stick_only = self.world.is_bound_to_first_stick()
        if self.world.spooled:
            self.world.promise(line.promise)
        return line.promise


class Clerk(Program):
    """Does what cp, rsync, an editor, mv and rm do, and reads its work back."""

    NAMES = ("A.BIN", "B.BIN", "C.BIN")

    def __init__(self, world, name, turns):
        super().__init__(world, name, turns)
        self.name = name
        self.files = {f"{name}0/{file}": self._content() for file in self.NAMES[:2]}
        self.chapter = Chapter(f"{name}0", [(Promise(0, True), {f"{name}0": None, **self.files})])
        self.chapters = [self.chapter]

    def check(self, trees):
        for chapter in self.chapters:
            chapter.check(trees)

    def may_be_unknown(self, error):
        return len(self.chapters) == 1 and isinstance(error, FileNotFoundError)

    async def run(self, life):
        if self.life:
            self.chapter = None  # the mount crashed
        await super().run(life)

    async def turn(self):
        chapter, self.chapter = self.chapter, None
        if chapter is None:
            chapter = Chapter(f"{self.name}{len(self.chapters)}", [(Promise(0, True), {})])
            self.chapters.append(chapter)
            await self._change({chapter.folder: None}, self.life.fs.mkdir, at(chapter.folder))
        folders = [path for path, data in chapter.now.items() if data is None]
        files = [path for path, data in chapter.now.items() if data is not None]
        path = f"{self.random.choice(folders)}/{self.random.choice(self.NAMES)}"
        if len(self.chapters) == 1 and self.world.spooled:
            # A spool sets aside what would destroy a file that it never showed.
            await self._list(chapter.folder)
        action = self.random.choice(["cp", "rsync", "rsync", "folder", "ls", *["old"] * 5])
        if action == "old" and files:
            old = self.random.choice(files)
            await self.random.choice([self._edit, self._mv, self._mv, self._rm, self._cat])(
                old, path
            )
        elif action == "folder":
            await self._shift_folder(chapter.folder, folders)
        elif action == "ls":
            await self._list(self.random.choice(folders))
        elif action == "rsync":
            temporary = f"{chapter.folder}/T{self.turns}.TMP"
            await self._cp(temporary, os.O_EXCL)
            await self._mv(temporary, path)
        else:
            await self._cp(path, os.O_TRUNC)
        self.chapter = chapter

    @property
    def _now(self):
        return self.chapters[-1].now

    def _content(self):
        sizes = [0, 5, 300, 1500, 3000] * 8 + [9000, 9000, 20000]
        return self.random.randbytes(self.random.choice(sizes))

    def _expect(self, state):
        promise = Promise()
        self.chapters[-1].states.append((promise, state))
        return promise

    async def _change(self, state, call, *arguments):
        promise = self._expect(state)
        await self.life.call(call, *arguments)
        self.world.promise(promise)

    @contextlib.asynccontextmanager
    async def _writing(self, path, flags, content):
        """Yields a file, and a function that makes one change to it. Then closes it."""
        promises = []

        def will_hold(content):
            promises.append(self._expect(self._now | {path: content}))

        async def change(content, call, *arguments):
            will_hold(content)
            await self.life.call(call, *arguments)
            if self.world.spooled:
                self.world.promise(promises[-1])

        if not self.world.spooled:
            self._expect(self._now | {path: ANY})
        will_hold(content)
        async with self.open(path, flags) as file:
            yield file, change
            if self.random.random() < 0.3:
                await self.life.fsync(file, promises[-1:])
            await self.life.call(file.flush)
            self.world.promise(promises[-1])

    async def _cp(self, path, flag):
        data = self._content()
        async with self._writing(path, os.O_WRONLY | os.O_CREAT | flag, b"") as (file, change):
            for start in range(0, len(data), 4096):
                end = start + 4096
                await change(data[:end], file.write, start, data[start:end])
                await trio.sleep(self.random.choice([0, 0, 0, 4]))

    async def _edit(self, path, _):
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
        await self._change(state, self.life.fs.rename, at(source), at(target))

    async def _rm(self, path, _):
        state = {other: data for other, data in self._now.items() if other != path}
        await self._change(state, self.life.fs.unlink, at(path))

    async def _shift_folder(self, top, folders):
        fs, new = self.life.fs, f"{top}/D{self.turns}"
        if len(folders) == 1:
            await self._change(self._now | {new: None}, fs.mkdir, at(new))
            return
        old = max(folders, key=len)
        state = {
            new + path[len(old) :] if f"{path}/".startswith(f"{old}/") else path: data
            for path, data in self._now.items()
        }
        await self._change(state, fs.rename, at(old), at(new))

    async def _cat(self, path, _):
        async with self.open(path, os.O_RDONLY) as file:
            data = await self.life.call(file.read, 0, 2**17, may_wait=True)
        if data != self._now[path]:
            raise Violation(f"{path} reads back as other bytes ({len(data)} of them)")

    async def _list(self, folder):
        stats = await self.life.call(self.life.fs.list, at(folder), may_wait=True)
        found = {f"{folder}/{stat.name}": None if stat.is_dir else stat.size for stat in stats}
        expected = {
            path: None if data is None else len(data)
            for path, data in self._now.items()
            if path.rpartition("/")[0] == folder
        }
        if found != expected:
            raise Violation(f"{folder} is listed as {found}, not {expected}")
