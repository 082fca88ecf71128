"""The filesystem over the real client, on the mock clock, and shell-like ways to use it."""

import contextlib
import os

import pytest

from canfs.isobus.sim.bus import SimBus
from canfs.vfs.filesystem import Options, open_filesystem
from canfs.vfs.metadata import Metadata
from tests.support.rig import open_rig

CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL
REPLACE = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
APPEND = os.O_WRONLY | os.O_CREAT | os.O_APPEND
MKSTEMP = os.O_RDWR | os.O_CREAT | os.O_EXCL
LONG_AGO = 1_577_836_801


def at(path):
    return tuple(name for name in path.split("/") if name)


@contextlib.contextmanager
def fails(*codes):
    with pytest.raises(OSError) as caught:  # noqa: PT011
        yield
    assert caught.value.errno in codes, caught.value


class Shell:
    """Makes the calls that the kernel would for each program."""

    def __init__(self, fs, rig):
        self.fs, self.rig, self.terminal = fs, rig, rig.server

    @property
    def stick(self):
        return self.terminal.stick

    @contextlib.asynccontextmanager
    async def open(self, path, flags=os.O_RDONLY, new=None):
        await self.find(path)
        file = await self.fs.open(at(path), flags, new)
        try:
            yield file
            await file.flush()
        finally:
            await file.release()

    async def find(self, path):
        try:
            return await self.fs.stat(at(path))
        except FileNotFoundError:
            return None

    async def put(self, path, data, flags=REPLACE, new=None):
        async with self.open(path, flags, new) as file:
            for start in range(0, len(data), 2**17):
                await file.write(start, data[start : start + 2**17])

    async def cat(self, path, step=2**17):
        data = b""
        async with self.open(path) as file:
            while more := await file.read(len(data), step):
                data += more
        return data

    async def ls(self, path=""):
        return sorted(stat.name for stat in await self.fs.list(at(path)))

    async def mv(self, source, target):
        await self.find(target)
        await self.fs.rename(at(source), at(target))

    async def rsync(self, folder, files, mtime=LONG_AGO, mode=0o640):
        """Like `rsync -a`, of a dict of files that all have one time. Returns those it moved."""
        kept = Metadata(mode, 1234, 1234, mtime * 10**9)
        if not await self.find(folder):
            await self.fs.mkdir(at(folder), Metadata(0o755))
        stale = []
        for name, data in files.items():
            found = await self.find(f"{folder}/{name}")
            if not found or (found.size, found.mtime_ns) != (len(data), kept.mtime_ns):
                stale.append(name)
        for name in stale:
            temporary = f"{folder}/.{name}.Ab3xYz"
            async with self.open(temporary, MKSTEMP, Metadata(0o600)) as file:
                await file.write(0, files[name])
            async with self.open(temporary) as file:
                await file.set_metadata(kept)
            await self.mv(temporary, f"{folder}/{name}")
        if stale:
            await self.fs.set_metadata(at(folder), Metadata(mtime_ns=kept.mtime_ns))
        return stale


@contextlib.asynccontextmanager
async def mount(rig, home=None, client=None, **options):
    """With `home`, state and cache are kept there."""
    if home:
        options = {"state_dir": home / "state", "cache_dir": home / "cache", **options}
    async with open_filesystem(client or rig.client, Options(**options)) as fs:
        yield Shell(fs, rig)


def open_bus(server=None, *, paced=False, **options):
    return open_rig(server, bus=SimBus(paced=paced, queue=256), **options)


@contextlib.asynccontextmanager
async def mounted(server=None, *, paced=False, timeout=30.0, **options):
    async with (
        open_bus(server, paced=paced, timeout=timeout) as rig,
        mount(rig, **options) as shell,
    ):
        yield shell
