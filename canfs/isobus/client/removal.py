"""Our side of Volume Status (C.1.6): saying that a volume is in use, and letting it go."""

import errno
import logging
import math
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from canfs.isobus.client.errors import Refused
from canfs.isobus.client.session import Session
from canfs.isobus.protocol.codes import REMOVAL_HOLD, ErrorCode, VolumeMode, VolumeState
from canfs.isobus.protocol.paths import volume_keys
from canfs.isobus.protocol.requests import GetVolumeStatus
from canfs.isobus.protocol.responses import VolumeStatus
from canfs.tasks import Signal, open_service_nursery

logger = logging.getLogger(__name__)

_NOT_IN_USE = VolumeMode(0)
_HOLD_INTERVAL = REMOVAL_HOLD / 4  # it may have to wait for a turn
_WAIT_FOR_VERDICT = 10.0
_IGNORED_REPORTS = 3
_EJECT_POLL = 1.0
_EJECT_MARGIN = 10.0


def supports_volume_status(session: Session) -> bool:
    return session.version >= 3 and session.exchange.dialect.has_volume_status


class Tenancy:
    """Our use of one volume."""

    def __init__(self, session: Session, name: bytes, close: Callable[[], Awaitable[None]]) -> None:
        self.savers: list[Callable[[], Awaitable[None]]] = []
        self.in_use = False
        self._session = session
        self._name = name
        self._close_files = close
        self._ignored = 0
        self._leaving = False
        self._barred_until = -math.inf
        self._verdict = Signal()

    def is_named_in(self, status: VolumeStatus) -> bool:
        return not volume_keys(self._name).isdisjoint(volume_keys(status.volume))

    async def report(self, in_use: bool) -> None:
        """Tell the server, if that is news to it. Needs the turn."""
        if in_use != self.in_use and not self._leaving:
            await self._say(in_use)

    async def wait_for_access(self) -> None:
        """Once we have let go, nothing is opened until the volume is gone or stays after all."""
        while trio.current_time() < self._barred_until:
            await self._verdict.wait(self._barred_until)

    def on_preparing(self) -> None:
        if not self._leaving and trio.current_time() >= self._barred_until:
            self._leaving = True
            self._session.nursery.start_soon(self._leave)

    def on_verdict(self) -> None:
        self._barred_until = -math.inf
        self._leaving = False
        self._verdict.notify()

    async def _leave(self) -> None:
        logger.info("the volume is about to be removed: saving and closing its files")
        async with open_service_nursery() as nursery:
            nursery.start_soon(self._hold)
            for save in self.savers:
                with suppress(OSError):  # each writer hears of its own failure
                    await save()
        if self._leaving:
            self._barred_until = trio.current_time() + _WAIT_FOR_VERDICT
            with suppress(OSError, Refused):
                await self._session.turns.run(self._let_go)
        self._leaving = False

    async def _hold(self) -> None:
        with suppress(OSError):
            while self._leaving:
                await self._session.turns.run(lambda: self._say(True))
                await trio.sleep(_HOLD_INTERVAL)

    async def _let_go(self) -> None:
        await self._close_files()
        await self._say(False)

    async def _say(self, in_use: bool) -> None:
        if supports_volume_status(self._session) and self._ignored < _IGNORED_REPORTS:
            question = GetVolumeStatus(VolumeMode.IN_USE if in_use else _NOT_IN_USE, self._name)
            answer = await self._session.exchange.ask_volume(question)
            self._ignored = 0 if answer or self._leaving else self._ignored + 1
        self.in_use = in_use


async def eject(session: Session, name: str) -> None:
    """Ask for a volume's removal, and wait until every client has let go of it."""
    encoded = session.name_rules().encode(name)

    async def ask(mode: VolumeMode) -> VolumeStatus | None:
        question = GetVolumeStatus(mode, encoded)
        return await session.turns.run(lambda: session.exchange.ask_volume(question, tries=3))

    answer = await ask(VolumeMode.PREPARE_FOR_REMOVAL) if supports_volume_status(session) else None
    if answer is None:
        raise OSError(errno.EOPNOTSUPP, "this server cannot eject; use the terminal's own menu")
    if answer.error == ErrorCode.INVALID_ACCESS:
        raise OSError(errno.EINVAL, f"volume {name} is not removable")
    if answer.error:
        raise Refused(answer.error).as_os_error((name,), is_dir=True)
    with trio.move_on_after(60 * max(1, answer.minutes) + _EJECT_MARGIN):
        while answer is None or not _is_removed(answer):
            await trio.sleep(_EJECT_POLL)
            answer = await ask(_NOT_IN_USE)
        return
    raise OSError(errno.EBUSY, f"volume {name} is still in use; stop what is writing to it")


def _is_removed(status: VolumeStatus) -> bool:
    missing = (ErrorCode.NOT_FOUND, ErrorCode.MEDIA_NOT_PRESENT)
    return status.error in missing or (not status.error and status.state == VolumeState.REMOVED)
