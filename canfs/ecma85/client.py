"""The Primary: get, put, describe and delete files by name. Failures are `OSError`s."""

import errno
import logging
import os
import secrets
import stat
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Protocol

import trio

from canfs import disk
from canfs.ecma85 import codes
from canfs.ecma85 import messages as m
from canfs.ecma85.bookmarks import Bookmark, Bookmarks, open_bookmarks
from canfs.ecma85.codes import KILO, Lock, Mode, Model, Option, Reason, Service, Structure, Wanted
from canfs.ecma85.ends import Draft, End, Origin, Stream, using
from canfs.ecma85.errors import LineLost, Refused
from canfs.ecma85.flow import Flow
from canfs.ecma85.install import local_place
from canfs.ecma85.line import Address, Line, open_line
from canfs.ecma85.machine import OPENED, Role, State
from canfs.ecma85.parameters import check_text
from canfs.folder.files import DurableFile
from canfs.folder.items import identity_of
from canfs.store import Unreachable

logger = logging.getLogger(__name__)

_FORGOTTEN = (Reason.OPEN_IDENTIFICATION_NOT_FOUND, Reason.FILE_NOT_PREPARED_FOR_RESTART)


class Progress(Protocol):
    def planned(self, size: int) -> None:
        """So many more bytes are to be moved, or fewer if negative."""

    def moved(self, size: int) -> None: ...


@dataclass(frozen=True, slots=True)
class Description:
    size_at_most: int | None
    """The protocol tells sizes only in thousands of bytes."""
    modified: datetime | None
    record_size: int | None


def _check_name(name: str) -> str:
    try:
        if "/" in name:
            raise ValueError("ECMA-85 has no folders")
        return check_text(name, m.MAX_NAME)
    except ValueError as error:
        raise OSError(errno.EINVAL, f"{error}; choose another name") from None


@asynccontextmanager
async def open_client(address: Address, filestore: str, timeout: float) -> AsyncIterator["Client"]:
    try:
        with trio.fail_after(timeout):
            stream = await trio.open_tcp_stream(*address)
    except (OSError, trio.TooSlowError):
        cure = "check the address, and that 'canfs serve' runs there"
        raise Unreachable(f"no server answers at {address}; {cure}") from None
    async with open_line(stream, Role.PRIMARY, timeout) as line:
        await _greet(line, filestore)
        with open_bookmarks("client") as bookmarks:
            await disk.run_blocking(bookmarks.sweep)
            try:
                yield Client(line, bookmarks, f"{address}/{filestore}")
            finally:
                if line.machine.is_idle:
                    with suppress(LineLost):  # all is done
                        await line.send(m.ReleaseProtocol())
                        await line.receive()


async def _greet(line: Line, filestore: str) -> None:
    wanted = m.Definition(model=Model.UNSTRUCTURED, service=Service.MANAGEMENT | Service.RESTART)
    await line.send(m.SelectProtocol(filestore=filestore, definition=wanted, grouping=Option.ON))
    response = await line.receive()
    assert isinstance(response, m.Response)
    if failure := response.failure:
        if failure.reason == Reason.FILE_NOT_MOUNTABLE:
            raise Unreachable(f"the server has no volume {filestore}; leave --volume out")
        raise Unreachable(f"the server refuses to connect: {failure}; see its log")
    if Service.MANAGEMENT not in line.machine.service:
        raise Unreachable("the server lacks basic file management, which canfs needs")


class Client:
    """One call at a time. With `force`, nothing that an earlier run left is used."""

    def __init__(self, line: Line, bookmarks: Bookmarks, server: str) -> None:
        self._line = line
        self._bookmarks = bookmarks
        self._server = server

    async def describe(self, name: str) -> Description:
        async with self._releasing():
            return await self._select(name)

    async def delete(self, name: str) -> None:
        await self._ask(m.Select(name=_check_name(name)), m.Delete())

    @staticmethod
    def check_put(source: str | int, name: str, record_size: int | None) -> None:
        """Refuse what no server could take."""
        status = os.stat(source)
        if stat.S_ISDIR(status.st_mode):
            text = "is a folder, and ECMA-85 has none; name the files in it"
            raise OSError(errno.EISDIR, text, source)
        if not stat.S_ISREG(status.st_mode):
            raise OSError(errno.EINVAL, "is not a plain file; pipe it in, with - as LOCAL", source)
        if record_size and (rest := status.st_size % record_size):
            text = f"its last record would have {rest} of {record_size} bytes; give another size"
            raise OSError(errno.EINVAL, text, source)
        _check_name(name)

    async def put(
        self,
        source: str | int,
        name: str,
        progress: Progress,
        *,
        record_size: int | None = None,
        force: bool = False,
    ) -> None:
        """`source` is a path, or else an open file, which cannot be resumed."""
        self.check_put(source, name, record_size)
        structure = Structure.FLAT if record_size else Structure.UNSTRUCTURED
        create = m.Create(
            name=name,
            overall=m.Global(structure=structure, data_type=codes.DataType.TRANSPARENT),
            record=m.Record(size=record_size) if record_size else None,
            clash=codes.Clash.REPLACE,
            reversible=codes.Choice.YES,
        )
        path = os.path.realpath(source) if isinstance(source, str) else None
        async with (
            self._bookmark("put", name, path) as bookmark,
            using(_origin, bookmark, source) as origin,
            self._releasing(),
        ):
            about = Description(origin.size, None, record_size)
            await self._transfer(origin, about, progress, create, resumable=bool(path), force=force)

    async def get(self, name: str, target: str, progress: Progress, *, force: bool = False) -> None:
        """`target` is the file's own path."""
        path = os.path.realpath(target)
        async with self._releasing():
            about = await self._select(name)
            with local_place(path):  # refuse now, not after the transfer
                pass
            async with (
                self._bookmark("get", name, path) as bookmark,
                using(Draft, bookmark, partial(_install, bookmark, path, about)) as draft,
            ):
                await self._transfer(draft, about, progress, resumable=True, force=force)

    async def stream(
        self, name: str, write: Callable[[bytes], Awaitable[None]], progress: Progress
    ) -> None:
        async with self._releasing(), self._bookmark("get", name, None) as bookmark:
            about = await self._select(name)
            stream = Stream(bookmark, lambda data: trio.from_thread.run(write, data))
            await self._transfer(stream, about, progress, resumable=False)

    def _bookmark(
        self, verb: str, name: str, path: str | None
    ) -> AbstractAsyncContextManager[Bookmark]:
        return using(self._bookmarks.open, verb, self._server, name, path or secrets.token_hex())

    async def _select(self, name: str) -> Description:
        wanted = Wanted.HISTORY | Wanted.GLOBAL | Wanted.RECORD
        _, found = await self._ask(
            m.Select(name=_check_name(name)), m.ReadAttributes(wanted=wanted)
        )
        assert isinstance(found, m.ReadAttributesResponse)
        size = found.overall.current_size if found.overall else None
        return Description(
            size_at_most=None if size is None else size * KILO,
            modified=found.history.modified if found.history else None,
            record_size=found.record_size or None,
        )

    async def _transfer(
        self,
        end: End,
        about: Description,
        progress: Progress,
        *first: m.Create,
        resumable: bool,
        force: bool = False,
    ) -> None:
        subject = f"records of {about.record_size}"
        if force or end.bookmark.subject != subject:
            end.bookmark.subject, end.bookmark.safe = subject, 0
        flow = Flow(self._line, end, about.record_size)
        await self._begin(flow, resumable and Service.RESTART in self._line.machine.service, *first)
        if flow.offset:
            logger.info("going on from byte %d", flow.offset)
        size = max(about.size_at_most or 0, flow.offset)
        progress.planned(size - flow.offset)
        try:
            await flow.run(progress.moved)
        finally:
            progress.planned(flow.offset - size)

    async def _begin(self, flow: Flow, resumable: bool, *first: m.Create) -> None:
        """A file is created in the group that opens it: released unopened, it would be empty."""
        bookmark, sends = flow.end.bookmark, isinstance(flow.end, Origin)
        restarts = resumable and bookmark.identification is not None
        if not restarts:
            bookmark.identification = secrets.randbits(32) if resumable else None
        await flow.go_to(None if restarts else 1)
        request = m.Open(
            mode=Mode.WRITE if sends else Mode.READ,
            lock=Lock.SHARED_READ if sends else Lock.SHARED_UPDATE,
            rollback=Option.ON if sends else Option(0),
            identification=bookmark.identification,
            position=flow.position if restarts else None,
        )
        try:
            *_, opened, _ = await self._ask(*first, request, m.Begin())
        except Refused as refusal:
            reason = refusal.diagnostic.reason
            if restarts and reason not in _FORGOTTEN:
                raise
            bookmark.identification = None
            if restarts:
                return await self._begin(flow, resumable)
            is_selected = self._line.machine.state is State.SELECTED
            if not (resumable and is_selected and reason == Reason.INSUFFICIENT_RESOURCES):
                raise
            logger.warning("the server keeps no more unfinished transfers, so this cannot resume")
            return await self._begin(flow, False)
        assert isinstance(opened, m.OpenResponse)
        if (agreed := opened.position or 1) > flow.position:
            self._line.disconnect(Reason.PROTOCOL_VIOLATION)
            raise LineLost("the server would skip a part of the file; check the address")
        await flow.go_to(agreed)
        return None

    async def _ask(self, *requests: m.FileRequest) -> list[m.Message]:
        """As one group. Raises the first failure."""
        await self._line.send(*requests, m.EndGroup())
        responses = []
        while not isinstance(response := await self._line.receive(), m.EndGroupResponse):
            responses.append(response)
        for response in responses:
            if isinstance(response, m.Response) and response.failure:
                raise Refused(response.failure)
        return responses

    @asynccontextmanager
    async def _releasing(self) -> AsyncIterator[None]:
        """Close and release the block's file, so that the connection is ready for the next."""
        try:
            yield
        except OSError:
            await self._release()
            raise
        await self._release()

    async def _release(self) -> None:
        machine = self._line.machine
        with suppress(LineLost):  # the outcome is known by now, and the next call will say this
            if machine.is_transferring:
                self._line.disconnect(Reason.SHUT_DOWN)
            elif machine.state in OPENED:
                await self._ask(m.Close(), m.Release())
            elif machine.state is State.SELECTED:
                await self._ask(m.Release())


def _install(bookmark: Bookmark, path: str, about: Description) -> None:
    def label(fd: int) -> None:
        if about.modified:
            with suppress(OSError):
                os.utime(fd, (about.modified.timestamp(),) * 2)

    with local_place(path) as place:
        place.install(bookmark, label)


def _origin(bookmark: Bookmark, source: str | int) -> Origin:
    fd = os.dup(source) if isinstance(source, int) else os.open(source, os.O_RDONLY)
    return Origin(bookmark, DurableFile(fd, identity_of(os.fstat(fd))))
