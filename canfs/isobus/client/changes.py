"""Changes to a volume's tree, each done once even if the server restarts before it answers."""

import errno
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.exchange import Mishap, unguarded
from canfs.isobus.client.handles import Handle
from canfs.isobus.client.naming import Naming
from canfs.isobus.client.session import Session
from canfs.isobus.client.volumes import root_attributes
from canfs.isobus.protocol.codes import Access, Change, ErrorCode, Handling, OpenFlags
from canfs.isobus.protocol.names import is_portable
from canfs.isobus.protocol.requests import Delete, GetAttributes, Move, SetAttributes
from canfs.store import Interrupted, Path, os_error, temporary_beside

_RESTARTS = 5


class Changes:
    """Every method needs the turn, and the files concerned closed."""

    def __init__(self, session: Session, naming: Naming) -> None:
        self._session = session
        self._naming = naming

    async def check_new(self, path: Path) -> None:
        """FAT would alter or refuse some names. Where one is on the volume, it can be used."""
        for depth, name in enumerate(path, 1):
            if not is_portable(name) and not await self._exists(path[:depth]):
                raise os_error(errno.EINVAL, path)

    async def mkdir(self, path: Path) -> None:
        await self.check_new(path)
        handle = Handle(self._naming.encode(path, is_dir=True))
        await self._session.handles.open(handle, Access.DIRECTORY, OpenFlags.CREATE)
        await self._session.handles.close(handle)

    async def set_flags(
        self, path: Path, is_dir: bool, read_only: bool | None, hidden: bool | None
    ) -> None:
        encoded = self._naming.encode(path, is_dir=is_dir)
        request = SetAttributes(Change.to(read_only), Change.to(hidden), encoded)
        await self._session.exchange.demand(request)

    async def delete(self, path: Path, is_dir: bool) -> None:
        async def happened() -> bool:
            if await self._exists(path):
                return False
            if await root_attributes(self._session, self._naming.volume) is None:
                raise Refused(ErrorCode.MEDIA_NOT_PRESENT)  # it may have left with its stick
            return True

        await self._once(Delete(Handling.FORCE, self._naming.encode(path, is_dir=is_dir)), happened)

    async def move(self, source: Path, target: Path, is_dir: bool, replace: bool) -> None:
        if not self._naming.may_be_one(source, target):
            return await self._move(source, target, is_dir, replace)
        if self._naming.encode(source) == self._naming.encode(target):
            return None
        # Never with force: a server might delete "the target" first, which is the file itself.
        with suppress(FileExistsError):
            return await self._move(source, target, is_dir, replace=False)
        detour = temporary_beside(source)

        async def leave_detour(to: Path, replace: bool = False) -> None:
            # No other stick has this name, and on ours the file must not be left under it.
            with self._session.exchange.guarded_by(unguarded):
                await self._move(detour, to, is_dir, replace)

        try:
            await self._move(source, detour, is_dir, replace=False)
        except Interrupted:
            if await self._exists(detour):
                await leave_detour(source)
            raise
        try:
            await leave_detour(target, replace)
        except (Refused, OSError):
            await leave_detour(source)
            raise

    async def copy(self, source: Path, target: Path, is_dir: bool, replace: bool) -> None:
        same = self._naming.path_key(source) == self._naming.path_key(target)
        if same or (not replace and await self._exists(target)):
            raise os_error(errno.EEXIST, target)
        # With force, so that a repeat overwrites whatever part a first try left.
        request = self._request(source, target, is_dir, Handling.COPY | Handling.FORCE)
        await self._session.exchange.demand(request)

    async def _move(self, source: Path, target: Path, is_dir: bool, replace: bool) -> None:
        async def happened() -> bool:
            return not await self._exists(source) and await self._exists(target)

        mode = Handling.FORCE if replace else Handling(0)
        try:
            await self._once(self._request(source, target, is_dir, mode), happened)
        except Refused as refusal:
            if (
                refusal.code == ErrorCode.ACCESS_DENIED
                and not replace
                and await self._exists(target)
            ):
                raise os_error(errno.EEXIST, target) from None
            raise

    def _request(self, source: Path, target: Path, is_dir: bool, mode: Handling) -> Move:
        paths = (self._naming.encode(path, is_dir=is_dir) for path in (source, target))
        return Move(mode | Handling.RECURSIVE if is_dir else mode, *paths)

    async def _exists(self, path: Path) -> bool:
        answer = await self._session.exchange.request(GetAttributes(self._naming.encode(path)))
        if answer.error not in (ErrorCode.SUCCESS, ErrorCode.NOT_FOUND):
            raise Refused(answer.error)
        return not answer.error

    async def _once(self, request: Move | Delete, happened: Callable[[], Awaitable[bool]]) -> None:
        """A restarted server has forgotten our TAN, so look before repeating."""
        session = self._session

        def same_server(mishap: Mishap) -> bool:
            return session.presence.last_restart <= began

        async def is_done() -> bool:
            done = await happened()
            session.exchange.guard()  # what another stick lacks proves nothing
            return done

        for _ in range(_RESTARTS):
            began = trio.current_time()
            try:
                await session.exchange.demand(request, same_server)
                return
            except Abandoned:
                if await is_done():
                    return
            except Refused as refusal:
                if session.exchange.was_repeated and await is_done():
                    return
                denied = refusal.code == ErrorCode.ACCESS_DENIED
                if not (denied and await session.handles.shed_orphans()):
                    raise
        raise OSError(errno.EIO, "the server keeps restarting")
