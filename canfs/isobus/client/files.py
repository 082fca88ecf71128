"""Reading and writing one file by position, whatever becomes of its handle in between."""

import errno

import trio

from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.exchange import Mishap
from canfs.isobus.client.handles import NOT_OURS, Handle, HandleLost
from canfs.isobus.client.session import Session
from canfs.isobus.client.sizing import NARROW_WINDOW, Sizer
from canfs.isobus.link.transport import PACKET
from canfs.isobus.protocol.codes import MAX_TP_DATA, Access, ErrorCode, Handling, OpenFlags
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.protocol.requests import Answer, Delete, Read, Request, Write

_REOPENS = 4
_STREAMING = 0.05
_TOO_MUCH = (ErrorCode.OUT_OF_MEMORY, ErrorCode.INVALID_LENGTH, ErrorCode.MALFORMED_REQUEST)
_NO_ETP = (ErrorCode.NOT_SUPPORTED, ErrorCode.OTHER_ERROR)


class RemoteFile:
    """A file from its first use until its commit. Every method needs the turn.

    A reader's lost handle is quietly replaced. A writer's raises `HandleLost`.
    """

    def __init__(self, session: Session, path: bytes) -> None:
        self.handle = Handle(path)
        self.is_writer = False
        self._session = session
        self._handles = session.handles
        self._end: int | None = None

    async def read(self, offset: int, size: int) -> bytes:
        # A server that does not check handles gives "end of file" for a dead one.
        doubt_end = not self._session.exchange.dialect.remembers_requests
        for _ in range(_REOPENS):
            try:
                await self._ensure_open(Access.READ)
                data = await self._read(offset, size)
            except HandleLost:
                self._check()
                continue
            if data or not doubt_end:
                return data
            doubt_end = False
            await self.close()
        raise Refused(ErrorCode.INVALID_HANDLE)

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
            part = data[done : done + self._session.writes.size]
            if count := await self._write(offset + done, part, began):
                done, began = done + count, trio.current_time()
            elif self._session.exchange.may_have_arrived:
                owed = max(owed, done + len(part))
        return done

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

    async def _read(self, offset: int, size: int) -> bytes:
        sizer, began = self._session.reads, trio.current_time()
        while await self._handles.seek(self.handle, offset):
            count = min(size, sizer.size)
            number = await self._handles.number_of(self.handle)
            answer = await self._transfer(Read(number, count), count, sizer)
            if answer is None:
                continue
            if answer.error not in (ErrorCode.SUCCESS, ErrorCode.END_OF_FILE):
                raise Refused(answer.error)
            try:
                data = answer.data()
            except Malformed:
                raise Refused(ErrorCode.READ_FAILED) from None
            if len(data) > count or (not data and len(answer.body) > 3):
                raise Refused(ErrorCode.READ_FAILED)
            self._advance(len(data), sizer, began)
            if len(data) != answer.count and data:
                self.handle.drift = count
            return data
        return b""

    async def _write(self, offset: int, part: bytes, began: float) -> int:
        """0 means: try again."""
        session, handle = self._session, self.handle
        reached = await self._handles.seek(handle, offset)
        if not reached and await self._handles.seek_end(handle) != offset:
            raise OSError(errno.EINVAL, "a write cannot start past the end of the file")
        number = await self._handles.number_of(handle)
        handle.dirty, known_end, self._end = True, self._end, None
        answer = await self._transfer(Write(number, part), len(part), session.writes)
        if answer is None:
            return 0
        if session.exchange.window and len(part) > NARROW_WINDOW * PACKET:
            session.writes.narrow = session.exchange.window < NARROW_WINDOW
        if answer.error or not 0 < answer.count <= len(part):
            nothing = ErrorCode.WRITE_FAILED if answer.count else ErrorCode.OUT_OF_SPACE
            raise Refused(answer.error or nothing)
        self._advance(answer.count, session.writes, began)
        self._end = None if known_end is None else max(known_end, handle.position)
        return answer.count

    async def _transfer(self, request: Request[Answer], size: int, sizer: Sizer) -> Answer | None:
        """None means: seek, and try again with the size that `sizer` gives now."""
        session = self._session
        began = trio.current_time()

        def retry(mishap: Mishap) -> bool:
            worthwhile = sizer.worth_repeating(size, mishap)
            restarted = session.presence.last_restart > began
            return worthwhile and not restarted and session.exchange.dialect.remembers_requests

        self.handle.drift = size
        try:
            answer = await session.exchange.request(request, retry)
        except Abandoned:
            return None
        if answer.error in NOT_OURS:
            raise self._handles.forget(self.handle)
        too_much = answer.error in _TOO_MUCH or (answer.error in _NO_ETP and size > MAX_TP_DATA)
        if too_much and sizer.refused(size):
            return None
        return answer

    def _advance(self, count: int, sizer: Sizer, began: float) -> None:
        self.handle.position += count
        self.handle.drift, self.handle.used_at = 0, trio.current_time()
        self._session.count_bytes(count)
        self._session.latest = sizer
        sizer.delivered(count, trio.current_time() - began)
