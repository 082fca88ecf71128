"""One small computer, the tractors that it is cabled to, and the programs that it runs.

These tests know nothing of how the filesystem works. They make the calls that the kernel would,
and look at what programs are told, what the sticks hold, and what crossed the bus.
"""

import contextlib
import errno
import itertools
import os
import pathlib
import random
import shutil

import pytest
import trio

from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.sim.bus import SimBus
from canfs.vfs.metadata import Metadata
from tests.support.message_bus import MessageBus
from tests.support.mounting import open_mount
from tests.support.terminal import Stick
from tests.support.tractors import EPOCH, HOUR, Cable, Tractor

TIMEOUT = 10
LAST_WEEK = EPOCH - 7 * 24 * HOUR
REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND
KEEP = ("nothing", "clusters", "everything")
CHANGES = ("write", "move", "delete", "set_attributes")

both_queues = pytest.mark.parametrize("spool", [False, True], ids=["plain", "spool"])


def at(path):
    return tuple(name for name in path.split("/") if name)


def noise(size, seed=0):
    return random.Random(f"{size} {seed}").randbytes(size)


def rows(count, first=0):
    return [b"2020-09-13 12:26,row %04d\n" % number for number in range(first, first + count)]


def usb(files=None, *, stamp=LAST_WEEK, capacity=None, name="USB", removable=True):
    """A stick whose files were written some minutes apart, from `stamp` on."""
    stick = Stick(name, capacity=capacity, removable=removable)
    stick.now = lambda: stamp
    for number, (path, data) in enumerate((files or {}).items()):
        stick.put(path, data, stamp=stamp + 194 * number)
    return stick


def flash(files=None):
    return usb(files or {"SETUP.INI": b"units=metric\n"}, name="FLASH", removable=False)


def wire(*, paced=True):
    return SimBus(paced=paced, queue=256)


def files_on(stick):
    return {path: data for path, data in stick.tree().items() if data is not None}


@contextlib.contextmanager
def fails(*codes):
    with pytest.raises(OSError) as caught:  # noqa: PT011
        yield caught
    assert caught.value.errno in (codes or [errno.EIO]), caught.value


class Farm:
    def __init__(self, nursery, home):
        self.home = home
        self._nursery = nursery
        self._nowhere = SimBus(paced=False)
        self._cable = Cable(self._nowhere)
        self._identities = itertools.count(1200)
        self._first = None

    async def tractor(self, *sticks, quirks="v4", bus=None, stopped_at=None, **options):
        """A running terminal. The computer is cabled to the first. Only a `bus` has true frames."""
        tractor = Tractor(quirks, sticks=sticks, identity=next(self._identities), **options)
        tractor.stopped_at = stopped_at
        tractor.bus = bus or MessageBus()
        await tractor.start(self._nursery, tractor.bus)
        await trio.sleep(1.3)
        if self._first is None:
            self._first = tractor
            self.cable_to(tractor)
        return tractor

    def cable_to(self, tractor):
        self._cable.move(tractor.bus if tractor else self._nowhere)

    async def ignition_off(self, keep="nothing"):
        """For long enough that a mount has noticed."""
        self._first.power_off(keep)
        await trio.sleep(TIMEOUT + 1)

    async def ignition_on(self):
        await self._first.power_on()
        await trio.sleep(3)

    async def next_day(self):
        """With nothing mounted."""
        await self._first.restart(away=20 * HOUR + 754)
        await trio.sleep(3)

    @contextlib.asynccontextmanager
    async def mount(self, *, identity=1, **options):
        """A new process. Another `identity` runs beside the first."""
        node = NodeOptions(max_load=100, identity=identity)
        failure = None
        async with (
            open_client(self._cable, ClientOptions(node, timeout=TIMEOUT), wait=True) as client,
            open_mount(client, self.home, **options) as fs,
        ):
            try:
                with trio.fail_after(HOUR):
                    yield Shell(fs)
            except (Exception, pytest.fail.Exception) as error:
                failure = error  # raised outside, to keep it out of an exception group
        if failure:
            raise failure

    def as_if_killed(self):
        """A copy of `home` as it is now, for the next mount."""
        return shutil.copytree(self.home, self.home.with_name(f"killed-{next(self._identities)}"))

    async def visit(self, **options):
        """Mount, `ls -lR`, and unmount."""
        async with self.mount(**options) as sh:
            await sh.look_around()


class Shell:
    """Each program's calls, as the kernel passes them on."""

    def __init__(self, fs):
        self.fs = fs

    async def stat(self, path):
        for depth in range(1, len(at(path))):
            await self.fs.stat(at(path)[:depth])
        return await self.fs.stat(at(path))

    async def find(self, path):
        try:
            return await self.stat(path)
        except FileNotFoundError:
            return None

    @contextlib.asynccontextmanager
    async def open(self, path, flags=os.O_RDONLY, new=None):
        await self.find(path)
        file = await self.fs.open(at(path), flags, new)
        try:
            yield file
            await file.flush()
        finally:
            await file.release()

    async def cp(self, path, data, flags=REPLACE, new=None):
        async with self.open(path, flags, new) as file:
            for start in range(0, len(data), 2**17):
                await file.write(start, data[start : start + 2**17])

    async def append(self, path, data):
        async with self.open(path, APPEND) as file:
            await file.flush()  # the shell closes the descriptor that it has just duplicated
            await file.write(0, data)

    async def rsync(self, path, data, mtime=LAST_WEEK + 1):
        """`rsync -a` of one file. Returns whether it had to be copied."""
        found = await self.find(path)
        if found and (found.size, found.mtime_ns) == (len(data), mtime * 10**9):
            return False
        *folder, name = at(path)
        temporary = "/".join([*folder, f".{name}.Ab3xYz"])
        try:
            async with self.open(path) if found else contextlib.nullcontext():
                flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
                async with self.open(temporary, flags, Metadata(0o600)) as file:
                    await self.chmod(temporary, 0o600)
                    await file.write(0, data)
            await self.fs.set_metadata(at(temporary), Metadata(uid=1234, gid=1234))
            await self.touch(temporary, mtime)
            async with self.open(temporary):
                await self.chmod(temporary, 0o640)
            await self.mv(temporary, path)
        except OSError:
            with contextlib.suppress(OSError):
                await self.rm(temporary)
            raise
        return True

    async def cat(self, path):
        async with self.open(path) as file:
            return await read_to_end(file)

    async def ls(self, path=""):
        return sorted(stat.name for stat in await self.fs.list(at(path)))

    async def look_around(self, folder=""):
        for stat in await self.fs.list(at(folder)):
            if (await self.stat(f"{folder}/{stat.name}")).is_dir:
                await self.look_around(f"{folder}/{stat.name}")

    async def mkdir(self, path):
        """`mkdir -p`"""
        if not await self.find(path):
            await self.fs.mkdir(at(path), Metadata(0o755))

    async def mv(self, source, target):
        await self.stat(source)
        await self.find(target)
        await self.fs.rename(at(source), at(target))

    async def rm(self, path):
        """`rm -r`"""
        if not (await self.stat(path)).is_dir:
            return await self.fs.unlink(at(path))
        for name in await self.ls(path):
            await self.rm(f"{path}/{name}")
        return await self.fs.rmdir(at(path))

    async def chmod(self, path, mode):
        await self.fs.set_metadata(at(path), Metadata(mode))

    async def touch(self, path, mtime):
        await self.fs.set_metadata(at(path), Metadata(mtime_ns=mtime * 10**9))

    async def truncate(self, path, size):
        async with self.open(path, os.O_WRONLY) as file:
            await file.truncate(size)

    async def sync(self):
        with trio.fail_after(120):
            await self.fs.sync()

    async def sync_fails(self):
        """Returns what the user is told."""
        with pytest.raises(OSError) as caught:  # noqa: PT011
            await self.sync()
        return str(caught.value)

    async def settle(self, within=60):
        """Leave the mount to itself until nothing is pending."""
        with trio.move_on_after(within):
            while self.fs.report().pending_operations:
                await trio.sleep(1)

    async def deliver(self):
        """All must arrive by itself, with nothing set aside."""
        await self.settle()
        report = self.fs.report()
        assert not any([report.pending_operations, report.set_aside, report.held]), report
        await self.sync()

    def set_aside(self):
        """The content of each file that `status` points to."""
        return [pathlib.Path(item.file).read_bytes() for item in self.fs.report().set_aside]


async def read_to_end(file, offset=0):
    parts = []
    while part := await file.read(offset, 2**17):
        parts.append(part)
        offset += len(part)
    return b"".join(parts)


def bytes_written(tractor, since=0):
    """File data in the Write requests from the `since`th request on."""
    writes = [each for each in tractor.requests[since:] if each.command == "write"]
    return sum(int.from_bytes(each.data[3:5], "little") for each in writes)
