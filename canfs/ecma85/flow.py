"""A transfer, from its first data to its end or abort, as the Sender or the Receiver (3.1.5)."""

import errno
from collections.abc import Callable

from canfs import disk
from canfs.ecma85 import errors
from canfs.ecma85 import messages as m
from canfs.ecma85.carrier import MAX_DATA
from canfs.ecma85.codes import MAX_NUMBER, Diagnostic, Reason
from canfs.ecma85.ends import Draft, End, Origin, Stream
from canfs.ecma85.errors import LineLost, Refused
from canfs.ecma85.line import Line

_SHORTEST_STRIDE = 2**18
_LONGEST_STRIDE = 2**24
_LARGEST_BLOCK = 2**20
_MOST_RECORDS_IN_BLOCK = 4096
_MOST_UNACKNOWLEDGED = 64


def _stride(offset: int) -> int:
    """From one checkpoint to the next. Each costs a sync, so they grow apart with the work done."""
    return min(max(offset // 8, _SHORTEST_STRIDE), _LONGEST_STRIDE)


def _block(offset: int) -> int:
    """How much to move in one trip to the disk."""
    return min(_stride(offset), _LARGEST_BLOCK)


class Flow:
    """Make one when the file is open, settle where it starts with `go_to`, and `run` it."""

    def __init__(self, line: Line, end: End, record_size: int | None) -> None:
        self.end = end
        self.offset = end.bookmark.safe
        self._line = line
        self._record_size = record_size
        self._unacknowledged: dict[int, int] = {}

    @property
    def position(self) -> int:
        """`offset` as a restart position, or else the last one that 32 bits can tell."""
        return min(self.offset // (self._record_size or 1) + 1, MAX_NUMBER)

    async def go_to(self, proposed: int | None) -> None:
        """Agree to `proposed`, or choose an earlier position (3.1.7)."""
        position = min(proposed or MAX_NUMBER, self.position)
        self.offset = (position - 1) * (self._record_size or 1)
        self._unacknowledged.clear()
        await disk.run_blocking(self.end.rewind, self.offset)

    async def run(self, moved: Callable[[int], None] = lambda size: None) -> None:
        """Raises `Refused` if the peer aborts, or the end's own error after aborting."""
        try:
            if isinstance(self.end, Origin):
                await self._send(self.end, moved)
            elif isinstance(self.end, Draft | Stream):
                await self._receive(self.end, moved)
        except LineLost:
            raise
        except OSError as error:
            if errors.abandons(error):
                self.end.bookmark.identification = None
            if self._line.machine.is_transferring:
                await self._line.send(m.Abort(diagnostic=errors.for_abort(error)))
                if isinstance(await self._line.receive(), m.Abort):  # theirs won
                    await self._line.send(m.AbortResponse())
            raise
        self.end.bookmark.identification = None

    async def _send(self, origin: Origin, moved: Callable[[int], None]) -> None:
        piece = self._record_size or MAX_DATA
        serial = marked = 0
        has_ended = False
        while True:
            block = piece * min(_block(self.offset) // piece, _MOST_RECORDS_IN_BLOCK)
            message = await self._line.receive() if has_ended else self._line.poll()
            if isinstance(message, m.EndResponse):
                return
            if isinstance(message, m.CheckpointResponse):
                await disk.run_blocking(origin.checkpoint, self._acknowledge(message.serial))
            elif message:
                await self._resync(message)
                has_ended, marked = False, self.offset
            elif data := await disk.run_blocking(origin.read, self.offset, block):
                self._require_whole_records(len(data) % piece or piece)
                self.offset += len(data)
                pieces = (data[at : at + piece] for at in range(0, len(data), piece))
                await self._line.send(*(m.Data(content=each) for each in pieces))
                moved(len(data))
                if self._is_checkpoint_due(marked):
                    serial, marked = serial + 1, self.offset
                    self._unacknowledged[serial] = marked
                    await self._line.send(m.Checkpoint(serial=serial))
            else:
                await self._line.send(m.End())
                has_ended = True

    def _is_checkpoint_due(self, marked: int) -> bool:
        return (
            self.end.bookmark.identification is not None
            and self.offset >= marked + _stride(marked)
            and len(self._unacknowledged) < _MOST_UNACKNOWLEDGED
        )

    def _acknowledge(self, serial: int) -> int:
        offset = self._unacknowledged[serial]
        self._unacknowledged = {s: at for s, at in self._unacknowledged.items() if s > serial}
        return offset

    async def _receive(self, destination: Draft | Stream, moved: Callable[[int], None]) -> None:
        block = bytearray()
        while True:
            message = await self._line.receive()
            if isinstance(message, m.Data):
                self._require_whole_records(len(message.content))
                block += message.content
                if len(block) < _block(self.offset):
                    continue
            if block and not isinstance(message, m.Abort):
                await disk.run_blocking(destination.write, self.offset, bytes(block))
                self.offset += len(block)
                moved(len(block))
                block.clear()
            if isinstance(message, m.Checkpoint):
                await disk.run_blocking(destination.checkpoint, self.offset)
                await self._line.send(m.CheckpointResponse(serial=message.serial))
            elif isinstance(message, m.End):
                await disk.run_blocking(destination.finish)
                destination.bookmark.identification = None  # even if the answer is lost
                await self._line.send(m.EndResponse())
                return
            elif not isinstance(message, m.Data):
                await self._resync(message)

    def _require_whole_records(self, size: int) -> None:
        if self._record_size not in (None, size):
            text = f"has a record of {size} bytes, not {self._record_size}"
            raise OSError(errno.EMSGSIZE, text)

    async def _resync(self, message: m.Message) -> None:
        if isinstance(message, m.Restart):
            await self.go_to(message.position)
            await self._line.send(m.RestartResponse(position=self.position))
            return
        assert isinstance(message, m.Abort)
        await self._line.send(m.AbortResponse())
        raise Refused(message.diagnostic or Diagnostic(Reason.NO_REASON_PROVIDED))
