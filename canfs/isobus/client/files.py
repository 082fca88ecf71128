"""Reading and writing one file by position, whatever becomes of its handle in between."""

import errno
from collections.abc import Awaitable, Callable

import trio

from canfs import disk
from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.exchange import Mishap, keep_trying
from canfs.isobus.client.handles import NOT_OURS, Handle, HandleLost
from canfs.isobus.client.session import Session
from canfs.isobus.client.sizing import NARROW_WINDOW, Sizer
from canfs.isobus.link.transport import PACKET
from canfs.isobus.protocol.blocks import Block, pack
from canfs.isobus.protocol.codes import (
    MAX_DATA,
    MAX_SIZE,
    MAX_TP_DATA,
    Access,
    ErrorCode,
    Handling,
    OpenFlags,
)
from canfs.isobus.protocol.extension import (
    DIGEST_SIZE,
    READ_OVERHEAD,
    WRITE_OVERHEAD,
    Extended,
    GetDigests,
    Outcome,
    ReadBlock,
    Truncate,
    WriteBlock,
    most_digests,
)
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.protocol.requests import Answer, Delete, Read, Request, Write
from canfs.isobus.protocol.responses import ReadResponse, WriteResponse
from canfs.store import Path
from canfs.turns import Result

_REOPENS = 4
_STREAMING = 0.05
_WORTH_PACKING = 100
_TOO_MUCH = (ErrorCode.OUT_OF_MEMORY, ErrorCode.INVALID_LENGTH, ErrorCode.MALFORMED_REQUEST)
_NO_ETP = (ErrorCode.NOT_SUPPORTED, ErrorCode.OTHER_ERROR)


class RemoteFile:
    """A file from its first use until its commit. Every method needs the turn.

    A reader's lost handle is quietly replaced. A writer's raises `HandleLost`.
    """

    def __init__(self, session: Session, path: Path, encoded: bytes) -> None:
        self.path = path
        self.spellings = {path}
        """The paths that have been checked against this one."""
        self.handle = Handle(encoded)
        self.is_writer = False
        self._session = session
        self._handles = session.handles
        self._extension = session.extension
        self._end: int | None = None

    async def read(self, offset: int, size: int) -> bytes:
        data = await self._as_reader(lambda: self._read(offset, size))
        # A server that does not check handles gives "end of file" for a dead one.
        if not data and not self._session.exchange.dialect.remembers_requests:
            await self.close()
            data = await self._as_reader(lambda: self._read(offset, size))
        return data

    async def digests(self, offset: int, block_size: int, count: int) -> list[bytes]:
        """As many as one message holds, and none only past the end."""
        await self._extension.require()
        fitting = max(1, self._session.reads.size // DIGEST_SIZE)
        count = min(count, fitting, most_digests(block_size))
        answer = await self._as_reader(
            lambda: self._demand(lambda number: GetDigests(number, offset, block_size, count))
        )
        body = answer.body
        if len(body) % DIGEST_SIZE or len(body) > count * DIGEST_SIZE:
            raise Refused(ErrorCode.READ_FAILED)
        return [body[at : at + DIGEST_SIZE] for at in range(0, len(body), DIGEST_SIZE)]

    async def open_for_writing(self, *, create: bool) -> int:
        # The server's own programs may append too, but a copy need not ask between its pieces.
        streaming = trio.current_time() < self.handle.used_at + _STREAMING
        if streaming and self._end is not None and self.handle.number is not None:
            return self._end
        self._end = None
        await self._ensure_open(Access.WRITE, OpenFlags.CREATE if create else OpenFlags(0))
        self._end = await self._handles.seek_end(self.handle)
        return self._end

    async def empty(self) -> None:
        await self.close()
        await self._handles.open(self.handle, Access.WRITE, OpenFlags.CREATE)
        self.handle.failure = None  # whatever was lost is no longer wanted
        self.is_writer, self._end = True, 0
        if await self._handles.seek_end(self.handle):
            # Before version 4 a write-only open need not empty the file.
            await self.close()
            answer = await self._session.exchange.request(Delete(Handling(0), self.handle.path))
            if answer.error not in (ErrorCode.SUCCESS, ErrorCode.NOT_FOUND):
                raise Refused(answer.error)
            await self._handles.open(self.handle, Access.READ_WRITE, OpenFlags.CREATE)
            self._check()

    async def write(self, offset: int, data: bytes) -> int:
        """The count covers all that any attempt may have written, or an append would double it."""
        await self._ensure_open(Access.WRITE)
        done, owed, began = 0, 1, trio.current_time()
        while done < owed:
            room = self._session.writes.size
            if packs := await self._packs(len(data) - done, room):
                most = data[done : done + MAX_DATA]
                block = await disk.run_blocking(pack, most, room - WRITE_OVERHEAD)
            else:
                block = Block.as_is(data[done : done + room])
            if count := await self._write(offset + done, block, began, packs=packs):
                done, began = done + count, trio.current_time()
            elif self._session.exchange.may_have_arrived:
                owed = max(owed, done + block.size)
        return done

    async def truncate(self, size: int) -> None:
        await self._extension.require()
        await self._ensure_open(Access.WRITE)
        known_end, self._end = self._end, None

        def request(number: int) -> Truncate:
            self.handle.dirty = True
            self.handle.position, self.handle.drift = 0, MAX_SIZE  # the pointer may be pulled back
            return Truncate(number, size)

        await self._demand(request)
        self._end = None if known_end is None else min(known_end, size)

    async def commit(self) -> None:
        await self.close()
        self._check()

    async def close(self) -> None:
        if self.handle.number is not None:
            await self._handles.close(self.handle)

    def _check(self) -> None:
        if self.handle.failure is not None:
            raise self.handle.failure

    async def _ensure_open(self, need: Access, flags: OpenFlags = OpenFlags(0)) -> None:  # noqa: B008
        handle = self.handle
        if handle.access not in (need, Access.READ_WRITE):
            await self.close()
        self._check()
        if handle.number is not None:
            return
        writes = self.is_writer or need == Access.WRITE
        await self._handles.open(handle, Access.READ_WRITE if writes else Access.READ, flags)
        self.is_writer = writes
        # While the cache had it closed, another client may have written to it.
        if self._end is not None and await self._handles.seek_end(handle) != self._end:
            await self.close()
            handle.failure = HandleLost()
            self._check()

    async def _as_reader(self, job: Callable[[], Awaitable[Result]]) -> Result:
        for _ in range(_REOPENS):
            try:
                await self._ensure_open(Access.READ)
                return await job()
            except HandleLost:
                self._check()
        raise Refused(ErrorCode.INVALID_HANDLE)

    async def _packs(self, size: int, room: int) -> bool:
        return min(size, room) >= _WORTH_PACKING and await self._extension.ready_for_data()

    async def _read(self, offset: int, size: int) -> bytes:
        sizer, began = self._session.reads, trio.current_time()
        while True:
            room = sizer.size
            packs = await self._packs(size, room)
            if not await self._handles.seek(self.handle, offset):
                return b""
            count = min(size, MAX_DATA if packs else room)
            number = await self._handles.number_of(self.handle)
            request: Request[ReadResponse | Outcome] = (
                ReadBlock(number, count, room - READ_OVERHEAD) if packs else Read(number, count)
            )
            answer = await self._transfer(request, count, min(count, room), sizer)
            if answer is None:
                continue
            block, data = _data_in(answer, count)
            self._advance(block, sizer, began)
            if len(data) != answer.count and data:
                self.handle.drift = count
            return data

    async def _write(self, offset: int, block: Block, began: float, *, packs: bool) -> int:
        """0 means: try again."""
        session, handle = self._session, self.handle
        reached = await self._handles.seek(handle, offset)
        if not reached and await self._handles.seek_end(handle) != offset:
            raise OSError(errno.EINVAL, "a write cannot start past the end of the file")
        number = await self._handles.number_of(handle)
        handle.dirty, known_end, self._end = True, self._end, None
        request: Request[WriteResponse | Outcome] = (
            WriteBlock(number, *block) if packs else Write(number, block.body)
        )
        answer = await self._transfer(request, block.size, len(block.body), session.writes)
        if answer is None:
            return 0
        if session.exchange.window and len(block.body) > NARROW_WINDOW * PACKET:
            session.writes.narrow = session.exchange.window < NARROW_WINDOW
        if answer.error or not 0 < answer.count <= block.size:
            nothing = ErrorCode.WRITE_FAILED if answer.count else ErrorCode.OUT_OF_SPACE
            raise Refused(answer.error or nothing)
        self._advance(Block(answer.count, block.body[: answer.count]), session.writes, began)
        self._end = None if known_end is None else max(known_end, handle.position)
        return answer.count

    async def _transfer(
        self, request: Request[Answer], span: int, size: int, sizer: Sizer
    ) -> Answer | None:
        """`span` bytes of the file, in `size` on the wire.

        None means: seek, and try again with the size that `sizer` gives now.
        """
        session = self._session
        began = trio.current_time()

        def retry(mishap: Mishap) -> bool:
            worthwhile = sizer.worth_repeating(size, mishap)
            restarted = session.presence.last_restart > began
            return worthwhile and not restarted and session.exchange.dialect.remembers_requests

        self.handle.drift = span
        answer = await self._request(request, retry)
        if answer is None:
            return None
        too_much = answer.error in _TOO_MUCH or (answer.error in _NO_ETP and size > MAX_TP_DATA)
        if too_much and sizer.refused(size):
            return None
        return answer

    async def _demand(self, request: Callable[[int], Extended]) -> Outcome:
        """For what the standard has no way to do. `request` is given the handle's number."""
        while True:
            await self._extension.require()
            number = await self._handles.number_of(self.handle)
            if answer := await self._request(request(number), keep_trying):
                if answer.error:
                    raise Refused(answer.error)
                return answer

    async def _request(
        self, request: Request[Answer], retry: Callable[[Mishap], bool]
    ) -> Answer | None:
        """None if it was given up."""
        way = self._extension if isinstance(request, Extended) else self._session.exchange
        try:
            answer = await way.request(request, retry)
        except Abandoned:
            return None
        if answer.error in NOT_OURS:
            raise self._handles.forget(self.handle)
        return answer

    def _advance(self, block: Block, sizer: Sizer, began: float) -> None:
        self.handle.position += block.size
        self.handle.drift, self.handle.used_at = 0, trio.current_time()
        self._session.meter.count(block.size)
        self._extension.count(block)
        self._session.latest = sizer
        sizer.delivered(len(block.body), trio.current_time() - began)


def _data_in(answer: ReadResponse | Outcome, most: int) -> tuple[Block, bytes]:
    """As it crossed, and as the file has it."""
    if answer.error not in (ErrorCode.SUCCESS, ErrorCode.END_OF_FILE):
        raise Refused(answer.error)
    try:
        if isinstance(answer, Outcome):
            block = Block(answer.count, answer.body)
        else:
            block = Block.as_is(answer.data())
        data = block.unpack()
    except Malformed:
        raise Refused(ErrorCode.READ_FAILED) from None
    if len(data) > most or (not data and len(answer.body) > 3):
        raise Refused(ErrorCode.READ_FAILED)
    return block, data
