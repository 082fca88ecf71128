"""The handle cache: which files are open on the server, and where their pointers stand."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import trio

from canfs.isobus.client.errors import Refused
from canfs.isobus.client.exchange import Exchange
from canfs.isobus.client.presence import FORGOTTEN_AFTER, Presence
from canfs.isobus.protocol.codes import (
    NO_HANDLE,
    Access,
    Attributes,
    ErrorCode,
    OpenFlags,
    Whence,
)
from canfs.isobus.protocol.requests import Close, Open, Seek
from canfs.store import Interrupted, Unreachable

logger = logging.getLogger(__name__)

NOT_OURS = (ErrorCode.INVALID_HANDLE, ErrorCode.ACCESS_DENIED)
"""What a restarted server says of a handle, the second if another client has the number now."""

_OUR_SHARE = 8  # the server's limit is for all its clients together
_LONGEST_SEEK = 2**31 - 1
_WAIT_FOR_A_HANDLE = 5.0
_POLL = 0.5
_NO_FLAGS = OpenFlags(0)


class HandleLost(Exception):
    """The server no longer knows the handle. It is forgotten here too."""


@dataclass(eq=False)
class Handle:
    """Outlives its `number`, since the cache may close it to make room."""

    path: bytes
    access: Access = Access.READ
    number: int | None = None
    attributes: Attributes = Attributes(0)  # noqa: RUF009
    position: int = 0
    drift: int = 0
    """How far a failed request may have moved the pointer on."""
    dirty: bool = False
    """Changed since it was opened."""
    failure: Exception | None = None
    """What befell a writer's handle behind its back: `HandleLost`, or a refused Close."""
    opened_at: float = 0.0
    used_at: float = 0.0

    @property
    def writes(self) -> bool:
        return self.access in (Access.WRITE, Access.READ_WRITE)


class Handles:
    """Every method needs the turn."""

    def __init__(self, presence: Presence, exchange: Exchange) -> None:
        self._presence = presence
        self._exchange = exchange
        self._open: dict[int, Handle] = {}
        self._orphans_possible = True
        self._lost_at: dict[bytes, float] = {}
        """When we lately lost a writer's handle, by its path."""

    @property
    def limit(self) -> int:
        return max(1, min(self._presence.properties.max_open_files, _OUR_SHARE))

    def select(self, wanted: Callable[[Handle], bool]) -> list[Handle]:
        return [handle for handle in self._open.values() if wanted(handle)]

    async def open(self, handle: Handle, access: Access, flags: OpenFlags = _NO_FLAGS) -> int:
        while len(self._open) >= self.limit and await self._evict():
            pass
        patience = trio.current_time() + _WAIT_FOR_A_HANDLE
        while True:
            try:
                return await self._open_once(handle, access, flags)
            except Refused as refusal:
                crowded = refusal.code == ErrorCode.TOO_MANY_FILES_OPEN
                blocked = refusal.code == ErrorCode.ACCESS_DENIED and access != Access.DIRECTORY
                if crowded and await self._evict():
                    continue
                if (crowded or blocked) and await self.shed_orphans():
                    continue
                if blocked:  # perhaps by ourselves, under a NAME that we have had to give up
                    patience = self._lost_at.get(handle.path, -math.inf) + FORGOTTEN_AFTER
                if not (crowded or blocked) or trio.current_time() >= patience:
                    raise
            await trio.sleep(_POLL)

    async def close(self, handle: Handle) -> None:
        """A failure that costs data is left in the handle, for its owner."""
        try:
            number = await self.number_of(handle)
            answer = await self._exchange.request(Close(number))
        except HandleLost:
            return
        except Unreachable:
            self._leave_behind(handle)
            raise
        if answer.error and handle.dirty:
            handle.failure = HandleLost() if answer.error in NOT_OURS else Refused(answer.error)
        if answer.error in NOT_OURS and not self._exchange.was_repeated:
            self._note_loss(handle)
        self._remove(handle)

    def forget(self, handle: Handle) -> HandleLost:
        self._note_loss(handle)
        if handle.number is not None and handle.writes:
            handle.failure = HandleLost()
        self._orphans_possible = True
        self._remove(handle)
        return HandleLost()

    async def number_of(self, handle: Handle) -> int:
        """After a restart, a careless server may let us use a number that is now another's."""
        await self._presence.wait_until_reachable()
        if handle.number is None:
            raise HandleLost
        if handle.used_at < self._presence.last_restart and handle.access != Access.DIRECTORY:
            low, high = handle.position, handle.position + handle.drift
            if not self._exchange.dialect.remembers_requests:
                raise self.forget(handle)
            handle.used_at = trio.current_time()
            position = await self._seek(handle, handle.number, Whence.CURRENT, 0)
            if position is not None and not low <= position <= high:
                raise self.forget(handle)
        handle.used_at = trio.current_time()
        return handle.number

    async def seek_end(self, handle: Handle) -> int:
        end = await self._seek(handle, await self.number_of(handle), Whence.END, 0)
        if end is None:
            raise Refused(ErrorCode.READ_FAILED)
        return end

    async def seek(self, handle: Handle, target: int) -> bool:
        """Costs nothing if the pointer is there already. False if `target` is past the end."""
        number = await self.number_of(handle)
        trusted = self._exchange.dialect.remembers_requests and not handle.drift
        if trusted and handle.position == target:
            return True
        # The offset is signed, so beyond 2 GiB it takes more than one step.
        goal = min(target, _LONGEST_SEEK)
        reached = await self._seek(handle, number, Whence.START, goal)
        while reached == goal < target:
            step = min(target - goal, _LONGEST_SEEK)
            reached, goal = await self._seek(handle, number, Whence.CURRENT, step), goal + step
        return reached == target

    async def shed_orphans(self) -> bool:
        """Get rid of handles that an earlier run or a lost answer left open in our name.

        They block their files for as long as we keep the session alive. Closing one by its number
        might close another client's on a careless server. Returns whether there were any.
        """
        found = self._orphans_possible and await self._find_orphan()
        if found:
            logger.info("pausing, so that the server closes what was left open in our name")
            for handle in list(self._open.values()):
                await self.close(handle)
            self._presence.fall_silent()
        self._orphans_possible = False
        return found

    def on_status(self, open_files: int) -> None:
        if not open_files:
            self._orphans_possible = False

    async def _open_once(self, handle: Handle, access: Access, flags: OpenFlags) -> int:
        await self._presence.wait_until_reachable()
        try:
            answer = await self._exchange.demand(Open(access, flags, handle.path))
        except Interrupted:
            if self._exchange.may_have_arrived:
                self._orphans_possible = True
            raise
        except Unreachable:
            self._leave_behind(handle)
            raise
        if answer.handle == NO_HANDLE:
            raise Refused(ErrorCode.TOO_MANY_FILES_OPEN)
        if previous := self._open.get(answer.handle):
            self.forget(previous)  # the server has restarted
        self._open[answer.handle] = handle
        handle.number, handle.access, handle.attributes = answer.handle, access, answer.attributes
        handle.position = handle.drift = 0
        handle.dirty = OpenFlags.CREATE in flags and access != Access.DIRECTORY
        handle.opened_at = handle.used_at = trio.current_time()
        return answer.handle

    async def _seek(self, handle: Handle, number: int, whence: Whence, offset: int) -> int | None:
        handle.position, handle.drift = 0, 2**32  # unknown until the answer comes
        answer = await self._exchange.request(Seek(number, whence, offset))
        if answer.error in NOT_OURS:
            raise self.forget(handle)
        # Some servers say "end of file" whenever the pointer ends up there.
        if not answer.error or (answer.error == ErrorCode.END_OF_FILE and not offset):
            handle.position, handle.drift = answer.position, 0
            return answer.position
        if answer.error in (ErrorCode.END_OF_FILE, ErrorCode.INVALID_LENGTH):
            return None
        raise Refused(answer.error)

    async def _evict(self) -> bool:
        """Folders stay open: a listing could only start again from the top."""
        files = self.select(lambda handle: handle.access != Access.DIRECTORY)
        if files:
            await self.close(min(files, key=lambda handle: handle.used_at))
        return bool(files)

    async def _find_orphan(self) -> bool:
        """Whether the server holds a handle for us that we do not know: only its owner can seek."""
        if not self._exchange.dialect.remembers_requests:
            return False  # it would say yes to any number, and its handles block nothing
        for number in range(NO_HANDLE):
            if not self._orphans_possible:
                break
            if number not in self._open:
                answer = await self._exchange.request(Seek(number, Whence.CURRENT, 0))
                if answer.error in (ErrorCode.SUCCESS, ErrorCode.END_OF_FILE):
                    return True
        return False

    def _note_loss(self, lost: Handle) -> None:
        now = trio.current_time()
        recent = {path: at for path, at in self._lost_at.items() if now < at + FORGOTTEN_AFTER}
        self._lost_at = recent | {lost.path: now} if lost.writes else recent
        if lost.opened_at >= self._presence.last_restart:  # else one is known, which explains it
            self._presence.doubt()

    def _leave_behind(self, handle: Handle) -> None:
        """The server may or may not have this handle open, and nobody will close it."""
        for other in (handle, *self._open.values()):
            self.forget(other)
        self._presence.fall_silent()

    def _remove(self, handle: Handle) -> None:
        if handle.number is not None:
            del self._open[handle.number]
        handle.number, handle.dirty = None, False
