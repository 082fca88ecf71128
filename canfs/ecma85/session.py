"""The Secondary: answers one connection's requests.

A created file is only a promise. It takes its name, and any old file's place, when a transfer into
it is complete, or when it is released or read without one having been tried. That is what lets a
replaced file be rolled back.
"""

import logging
import secrets
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import trio

from canfs import disk, mount_table
from canfs.ecma85 import codes, errors, parameters
from canfs.ecma85 import messages as m
from canfs.ecma85.bookmarks import Bookmark, Bookmarks
from canfs.ecma85.codes import Diagnostic, Lock, Mode, Model, Reason, Service, Severity, Wanted
from canfs.ecma85.ends import Draft, End, Origin, using
from canfs.ecma85.errors import LineLost, Refused
from canfs.ecma85.filestore import Filestore, describe, refuse_if, supported
from canfs.ecma85.flow import Flow
from canfs.ecma85.line import Line
from canfs.ecma85.locks import Claim, Locks
from canfs.ecma85.machine import State

logger = logging.getLogger(__name__)

MAX_UNFINISHED = 64
GREETING_SECONDS = 10.0

_UNSUPPORTED = Reason.UNSUPPORTED_PARAMETER_TYPE


@dataclass
class Shared:
    """What all of a server's sessions have in common."""

    name: str
    store: Filestore
    bookmarks: Bookmarks
    locks: Locks = field(default_factory=Locks)
    connections: int = 0


@dataclass
class _Promise:
    attributes: m.Attributes
    may_replace: bool
    was_tried: bool = False


def _warning(reason: Reason, condition: object = True) -> tuple[Diagnostic, ...]:
    return (Diagnostic(reason, Severity.WARNING),) if condition else ()


class Session:
    def __init__(self, shared: Shared, line: Line, host: str) -> None:
        self._shared = shared
        self._store = shared.store
        self._line = line
        self._host = host
        self._scope = trio.CancelScope()
        self._model = Model(0)
        self._name = ""
        self._promise: _Promise | None = None
        self._opened = AsyncExitStack()
        self._flow: Flow | None = None
        self._handlers: dict[type[m.Message], Callable[[Any], Awaitable[m.Response | None]]] = {
            m.SelectProtocol: self._connect,
            m.Select: self._select,
            m.Create: self._create,
            m.Release: self._release,
            m.Delete: self._delete,
            m.ReadAttributes: self._read_attributes,
            m.Open: self._open,
        }

    async def run(self) -> None:
        machine = self._line.machine
        self._scope.relative_deadline = GREETING_SECONDS
        with self._scope:
            async with self._opened:
                while machine.state is not State.CLOSED:
                    request = await self._line.receive()
                    assert isinstance(request, m.Request)
                    await self._line.send(await self._answer(request))
                    if machine.is_transferring:
                        await self._transfer()
        self._line.disconnect(Reason.TIME_OUT)

    async def _answer(self, request: m.Request) -> m.Response:
        response = m.RESPONSES[type(request)]
        if isinstance(request, m.Close):  # even one that is at fault
            await self._opened.aclose()
        if self._promise and isinstance(request, m.Open):
            self._promise.was_tried |= bool(request.fault or request.special or request.mode)
        try:
            if request.fault:
                raise Refused(request.fault)
            special = isinstance(request, m.FileRequest) and request.special
            refuse_if(special, Reason.ILLEGAL_PARAMETER_TYPE, 63)
            self._store.medium.follow(mount_table.read_mounts())
            handler = self._handlers.get(type(request))
            return (handler and await handler(request)) or response()
        except OSError as error:
            diagnostic = errors.for_response(error)
            if diagnostic.reason == Reason.LOCAL_FILESTORE_ERROR:
                logger.warning("%s: %s", self._name, error.strerror)
            return response(diagnostics=(diagnostic,))

    async def _connect(self, request: m.SelectProtocol) -> m.Response:
        asked = request.definition
        refuse_if(not asked, Reason.UNSET_PARAMETER_VALUE, 2)
        assert asked
        is_known = asked.identifier == 0 and asked.versions & m.VERSION_1
        refuse_if(not is_known, Reason.UNSUPPORTED_PARAMETER_VALUE, 2)
        refuse_if(request.authentication, _UNSUPPORTED, 11)
        if request.filestore not in ("", self._shared.name):
            raise Refused(Reason.FILE_NOT_MOUNTABLE)
        self._scope.deadline = float("inf")
        self._model = asked.model & Model.UNSTRUCTURED
        service = asked.service & (Service.MANAGEMENT | Service.RESTART)
        return m.SelectProtocolResponse(definition=m.Definition(model=self._model, service=service))

    def _take_name(self, request: m.Select | m.Create) -> None:
        self._name, self._promise = request.name or "", None
        refuse_if(request.name is None, Reason.UNSET_PARAMETER_VALUE, 3)
        refuse_if(request.passwords is not None, _UNSUPPORTED, 4)

    async def _select(self, request: m.Select) -> None:
        self._take_name(request)
        await disk.run_blocking(self._store.look_up, self._name)

    async def _create(self, request: m.Create) -> m.Response:
        self._take_name(request)
        refuse_if(request.access_list, Reason.UNSUPPORTED_PARAMETER_VALUE, 5)
        kept = supported(request, self._model)
        exists = await disk.run_blocking(
            self._store.check_creation, self._name, kept, request.clash
        )
        if exists and request.clash is codes.Clash.KEEP:
            return m.CreateResponse(diagnostics=_warning(Reason.EXISTING_FILE_KEPT))
        self._promise = _Promise(kept, may_replace=request.clash is codes.Clash.REPLACE)
        return m.CreateResponse(diagnostics=_warning(Reason.EXISTING_FILE_REPLACED, exists))

    async def _release(self, request: m.Request) -> None:
        """Keep a promise that no transfer was tried for, with an empty file."""
        if self._promise and not self._promise.was_tried:
            async with AsyncExitStack() as stack:
                await stack.enter_async_context(self._shared.locks.holding(self._sole_claim()))
                flow = await self._flow_for(m.Open(mode=Mode.WRITE), stack)
                assert isinstance(flow.end, Draft)
                await disk.run_blocking(flow.end.finish)
        self._promise = None

    async def _delete(self, request: m.Delete) -> None:
        if self._promise and not self._promise.may_replace:
            return
        async with self._shared.locks.holding(self._sole_claim()):
            with suppress(FileNotFoundError) if self._promise else nullcontext():
                await disk.run_blocking(self._store.delete, self._name)
                logger.info("%s deleted %s", self._host, self._name)

    def _sole_claim(self) -> Claim:
        return Claim(self._name, True, Lock.EXCLUSIVE, self._scope)

    async def _attributes(self) -> m.Attributes:
        if self._promise:
            return self._promise.attributes
        kept = await disk.run_blocking(self._store.attributes, self._name)
        if not kept.record_size and Model.UNSTRUCTURED not in self._model:
            raise Refused(Reason.LOCAL_FILESTORE_RESTRICTION)
        return kept

    async def _read_attributes(self, request: m.ReadAttributes) -> m.Response:
        status = None if self._promise else await disk.run_blocking(self._store.look_up, self._name)
        whole = describe(await self._attributes(), status)
        return replace(
            whole,
            history=whole.history if Wanted.HISTORY in request.wanted else None,
            overall=whole.overall if Wanted.GLOBAL in request.wanted else None,
            record=whole.record if Wanted.RECORD in request.wanted else None,
        )

    async def _open(self, request: m.Open) -> m.Response:
        identification, restarts = request.identification, request.position is not None
        may_restart = Service.RESTART in self._line.machine.service
        refuse_if(identification is not None and not may_restart, Reason.ILLEGAL_PARAMETER_TYPE, 16)
        refuse_if(restarts and identification is None, Reason.UNSET_PARAMETER_VALUE, 16)
        refuse_if(request.position == 0, Reason.ILLEGAL_PARAMETER_VALUE, 17)
        writes = request.mode is not Mode.READ
        if not writes:
            await self._release(request)
        lock = min(request.lock, Lock.SHARED_READ) if writes else request.lock
        transfer = None if identification is None else (self._host, identification)
        claim = Claim(self._name, writes, lock, self._scope, transfer)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(self._shared.locks.holding(claim, restarts=restarts))
            self._flow = flow = await self._flow_for(request, stack)
            flow.end.bookmark.identification = identification
            await flow.go_to(request.position)
            self._opened.push_async_exit(stack.pop_all())
        is_empty = isinstance(flow.end, Origin) and not flow.end.size
        return m.OpenResponse(
            diagnostics=_warning(Reason.MORE_RESTRICTIVE_LOCK, lock != request.lock)
            + _warning(Reason.INPUT_FILE_EMPTY, is_empty),
            position=flow.position if restarts else None,
        )

    async def _flow_for(self, request: m.Open, stack: AsyncExitStack) -> Flow:
        kept, promise = await self._attributes(), self._promise
        key = secrets.token_hex() if request.identification is None else request.identification
        bookmark = await stack.enter_async_context(
            using(self._shared.bookmarks.open, self._host, key)
        )

        def open_end() -> End:
            subject = f"{request.mode.name} {parameters.encode(kept).hex()} {self._name}"
            self._check_bookmark(bookmark, request, subject)
            bookmark.subject = subject
            if request.mode is Mode.READ:
                return self._store.origin(self._name, bookmark)
            append = request.mode is Mode.APPEND and not promise
            may_exist = not promise or promise.may_replace
            return self._store.draft(self._name, bookmark, kept, append=append, may_exist=may_exist)

        return Flow(self._line, await stack.enter_async_context(using(open_end)), kept.record_size)

    def _check_bookmark(self, bookmark: Bookmark, request: m.Open, subject: str) -> None:
        is_known = bookmark.identification is not None
        if request.position is None:
            if is_known:
                raise Refused(Reason.OPEN_IDENTIFICATION_NOT_UNIQUE)
            bookmark.safe = 0
            is_kept = request.identification is not None
            if is_kept and self._shared.bookmarks.sweep() > MAX_UNFINISHED:
                raise Refused(Reason.INSUFFICIENT_RESOURCES)
        elif not is_known:
            raise Refused(Reason.OPEN_IDENTIFICATION_NOT_FOUND)
        elif bookmark.subject != subject:
            bookmark.identification = None
            raise Refused(Reason.FILE_NOT_PREPARED_FOR_RESTART)

    async def _transfer(self) -> None:
        assert self._flow
        verb = "read" if isinstance(self._flow.end, Origin) else "wrote"
        try:
            await self._flow.run()
        except LineLost:
            raise
        except Refused as refusal:
            logger.info("%s gave up on %s: %s", self._host, self._name, refusal.diagnostic)
        except OSError as error:
            logger.warning("%s: %s", error.filename or self._name, error.strerror)
        else:
            logger.info("%s %s %s", self._host, verb, self._name)
            self._promise = None
