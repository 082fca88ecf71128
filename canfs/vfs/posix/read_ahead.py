"""Reading ahead of a sequential reader."""

import errno

import trio

from canfs.store import os_error
from canfs.tasks import Signal
from canfs.vfs.contents import Contents
from canfs.vfs.medium import Medium
from canfs.vfs.pending.changes import Node

AHEAD_CHUNKS = 2


class _Stream:
    """A run of the file that one task fetches, from `start` until `goal`."""

    def __init__(self, start: int, edits: int) -> None:
        self.first = self.start = self.goal = start
        self.edits = edits
        self.data = bytearray()
        self.ahead = 0
        self.ended = False
        self.error: OSError | None = None
        self.changes = Signal()
        self.scope = trio.CancelScope()

    @property
    def end(self) -> int:
        return self.start + len(self.data)


class ReadAhead:
    def __init__(
        self, medium: Medium, contents: Contents, node: Node, nursery: trio.Nursery
    ) -> None:
        self._medium = medium
        self._contents = contents
        self._node = node
        self._nursery = nursery
        self._stream: _Stream | None = None
        self._turn = trio.Lock()

    async def read(self, offset: int, size: int) -> bytes:
        async with self._turn:
            try:
                return await self._read(offset, size)
            except BaseException:
                self.stop()
                raise

    def stop(self) -> None:
        if stream := self._stream:
            stream.scope.cancel()
            stream.ended, stream.error = True, os_error(errno.EINTR)
            stream.changes.notify()
        self._stream = None

    async def _read(self, offset: int, size: int) -> bytes:
        stream = self._stream_at(offset)
        del stream.data[: offset - stream.start]
        stream.start = offset
        # Read ahead by as much as has been read in a row, so that a glance stays cheap.
        store = self._medium.mirror.last_store
        stream.ahead = min(offset - stream.first, AHEAD_CHUNKS * store.chunk_size if store else 0)
        stream.goal = offset + size + stream.ahead
        stream.changes.notify()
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
            or stream.edits != node.open.edits
            or not stream.start <= offset <= stream.end
        ):
            self.stop()
            stream = self._stream = _Stream(offset, node.open.edits)
            self._nursery.start_soon(self._fill, stream)
        return stream

    async def _fill(self, stream: _Stream) -> None:
        with stream.scope:
            while not stream.ended:
                await stream.changes.until(lambda: stream.end < stream.goal)
                try:
                    wanted = max(stream.goal - stream.end, stream.ahead)
                    data = await self._contents.fetch(self._node, stream.end, wanted)
                except OSError as error:
                    data, stream.error = b"", error
                stream.data += data
                stream.ended = not data
                stream.changes.notify()
                await trio.lowlevel.checkpoint()
