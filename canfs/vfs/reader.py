"""Reading for one handle: through the content cache, and ahead of a sequential reader."""

import errno

import trio

from canfs.store import os_error
from canfs.vfs.node import Node
from canfs.vfs.waiting import Changes

AHEAD_CHUNKS = 2


class _Stream:
    """A run of the file that one task fetches, from `start` until `goal`."""

    def __init__(self, start: int, generation: int) -> None:
        self.first = self.start = self.goal = start
        self.generation = generation
        self.data = bytearray()
        self.ahead = 0
        self.ended = False
        self.error: OSError | None = None
        self.uncached_until = 0
        self.changes = Changes()
        self.scope = trio.CancelScope()

    @property
    def end(self) -> int:
        return self.start + len(self.data)


class Reader:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._stream: _Stream | None = None
        self._turn = trio.Lock()

    async def read(self, offset: int, size: int) -> bytes:
        async with self._turn:
            try:
                await self._node.refresh()
                size = min(size, self._node.size - offset)
                return await self._read(offset, size) if size > 0 else b""
            except BaseException:
                self.stop()
                raise

    def stop(self) -> None:
        if stream := self._stream:
            stream.scope.cancel()
            stream.ended, stream.error = True, os_error(errno.EINTR)
            stream.changes.announce()
        self._stream = None

    async def _read(self, offset: int, size: int) -> bytes:
        stream = self._stream_at(offset)
        del stream.data[: offset - stream.start]
        stream.start = offset
        # Read ahead by as much as has been read in a row, so that a glance stays cheap.
        stream.ahead = min(
            offset - stream.first, AHEAD_CHUNKS * self._node.backing.store.chunk_size
        )
        stream.goal = offset + size + stream.ahead
        stream.changes.announce()
        await stream.changes.until(lambda: len(stream.data) >= size or stream.ended)
        if len(stream.data) < size:
            if stream.error:
                raise stream.error
            self.stop()
        return bytes(stream.data[:size])

    def _stream_at(self, offset: int) -> _Stream:
        node, stream = self._node, self._stream
        if (
            stream is None
            or stream.error
            or stream.generation != node.generation
            or not stream.start <= offset <= stream.end
        ):
            self.stop()
            stream = self._stream = _Stream(offset, node.generation)
            node.backing.nursery.start_soon(self._fill, stream)
        return stream

    async def _fill(self, stream: _Stream) -> None:
        with stream.scope:
            while not stream.ended:
                await stream.changes.until(lambda: stream.end < stream.goal)
                try:
                    data = await self._fetch(stream)
                except OSError as error:
                    data, stream.error = b"", error
                stream.data += data
                stream.ended = not data
                stream.changes.announce()

    async def _fetch(self, stream: _Stream) -> bytes:
        node, offset = self._node, stream.end
        content, version = node.backing.content, node.version
        wanted = max(stream.goal - offset, stream.ahead)
        size = min(wanted, node.backing.store.chunk_size, node.size - offset)
        if size <= 0:
            return b""
        if version is None:
            return await node.fetch(offset, size)
        if offset >= stream.uncached_until:
            data, stream.uncached_until = await content.get(version, offset)
            if data:
                return data
        cacheable = node.is_cacheable(version)
        data = await node.fetch(offset, min(size, stream.uncached_until - offset))
        if data and cacheable and node.version == version:
            await content.put(version, offset, data)
        return data
