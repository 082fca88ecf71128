"""A `Source` with no line behind it, for suites that are too long to run over a bus."""

import errno
from contextlib import asynccontextmanager

from canfs.store import Entry, LinkStatus, Space, Traits, Volume, os_error
from tests.support.terminal import Stick


class Instant:
    """It is its own one `Store`. It cannot copy, and has no clock."""

    volume = Volume("USB", "instant/USB", case_sensitive=False, read_only=False, removable=True)
    traits, chunk_size, write_size = Traits(), 2**16, 2**16
    online, gone, interruptions = True, False, 0

    def __init__(self):
        self.stick = Stick()

    @asynccontextmanager
    async def open(self, bus, options):
        yield self

    def _item(self, path):
        if item := self.stick.find(path):
            return item
        raise os_error(errno.ENOENT, path)

    def _entry(self, item):
        return Entry(item.name, item.is_folder, item.content.size, None)

    def _ignore(self, _):
        pass

    async def _nothing(self, *_):
        pass

    trust = on_leaving = _ignore
    connect = wait_online = commit = _nothing
    spelling, key, status = staticmethod(str), staticmethod(str.upper), LinkStatus

    async def volumes(self):
        return [self.volume.name]

    async def store(self, volume=None):
        return self

    async def space(self):
        return Space(10**9, 10**9)

    async def stat(self, path):
        return self._entry(self._item(path))

    async def list(self, path, limit=None):
        if not self._item(path).is_folder:
            raise os_error(errno.ENOTDIR, path)
        return [self._entry(item) for item in self._item(path).children.values()]

    async def read(self, path, offset, size):
        return self._item(path).content.read(offset, size)

    async def open_for_writing(self, path, *, create=False):
        if create and not self.stick.find(path):
            await self.empty(path)
        return self._item(path).content.size

    async def empty(self, path):
        self.stick.put(path, b"")

    async def write(self, path, offset, data):
        self._item(path).content.write(offset, data)
        return len(data)

    async def mkdir(self, path):
        self.stick.mkdir(path)

    async def remove(self, path, *, is_dir):
        if self._item(path).children:
            raise os_error(errno.ENOTEMPTY, path)
        self.stick.delete(path)

    async def copy(self, source, target, *, is_dir, replace):
        raise os_error(errno.EOPNOTSUPP, source)

    async def move(self, source, target, *, is_dir, replace):
        self.stick.link(target, self.stick.delete(source))
