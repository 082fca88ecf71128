"""Reading a folder, or the list of volumes, a page at a time."""

import errno
from collections.abc import Callable
from contextlib import suppress

from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.exchange import Mishap
from canfs.isobus.client.handles import NOT_OURS, Handle, HandleLost
from canfs.isobus.client.session import Session
from canfs.isobus.protocol.codes import MAX_TP_DATA, Access, ErrorCode, OpenFlags, ReportHidden
from canfs.isobus.protocol.entries import ENTRY_OVERHEAD, DirectoryEntry, decode_entries
from canfs.isobus.protocol.names import MAX_NAME
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.protocol.requests import Read
from canfs.isobus.protocol.responses import ReadResponse

MAX_ENTRIES = 65536
"""As many as a FAT folder can hold."""

_MAX_REJECTS = 1000
_SMALL_FOLDER = 250
_TYPICAL_ENTRY = ENTRY_OVERHEAD + 14
_TRIES_A_PAGE = 8
_RESTARTS = 6
_TOO_MUCH = (ErrorCode.OUT_OF_MEMORY, ErrorCode.INVALID_LENGTH, ErrorCode.OTHER_ERROR)


async def read_folder(
    session: Session, path: bytes, key: Callable[[DirectoryEntry], str | None], limit: int | None
) -> dict[str, DirectoryEntry]:
    """The entries by the names that `key` gives them, the first of each. Takes its own turns.

    A listing that cannot be finished is an error, never a part that might pass for the whole.
    """
    changed = session.presence.node.changed
    # One handle stays free for files.
    most = 1 if session.exchange.dialect.listing_budget else max(1, session.handles.limit - 1)
    while session.listings >= most:
        await changed.wait()
    session.listings += 1
    try:
        page_size = MAX_TP_DATA
        for _ in range(_RESTARTS):
            try:
                return await _Listing(session, path, page_size).read(key, limit)
            except Abandoned:
                page_size //= 4
            except HandleLost:
                pass
        raise OSError(errno.EIO, "the server keeps breaking off a listing")
    except Malformed as error:
        raise OSError(errno.EIO, f"the server sent a broken listing: {error}") from None
    finally:
        session.listings -= 1
        changed.notify()


class _Listing:
    """Seeking in a folder is unreliable before version 4, so a page is repeated or all restarts."""

    def __init__(self, session: Session, path: bytes, page_size: int) -> None:
        self._session = session
        self._handle = Handle(path)
        self._page_size = page_size
        self._entry_size = _TYPICAL_ENTRY
        self._wanted = MAX_ENTRIES
        self._ended = False

    async def read(
        self, key: Callable[[DirectoryEntry], str | None], limit: int | None
    ) -> dict[str, DirectoryEntry]:
        turns = self._session.turns
        found: dict[str, DirectoryEntry] = {}
        seen = 0
        try:
            await turns.run(self._open)
            while not self._ended and (limit is None or len(found) < limit):
                if limit is not None:
                    self._wanted = limit - len(found)
                page = await turns.run(self._read_page, bulk=seen > _SMALL_FOLDER)
                seen += len(page)
                for entry in page:
                    if (name := key(entry)) is not None:
                        found.setdefault(name, entry)
                if len(found) > MAX_ENTRIES or seen - len(found) > _MAX_REJECTS:
                    raise OSError(errno.EIO, "the server's listing has no end")
            await turns.run(self._close)
        except BaseException:
            turns.run_later(self._close)
            raise
        return found

    async def _open(self) -> None:
        flags = OpenFlags.REPORT_HIDDEN if self._session.version >= 4 else OpenFlags(0)
        await self._session.handles.open(self._handle, Access.DIRECTORY, flags)

    async def _close(self) -> None:
        if self._handle.number is not None:
            with suppress(OSError, Refused):
                await self._session.handles.close(self._handle)

    async def _read_page(self) -> list[DirectoryEntry]:
        session, sizer = self._session, self._session.reads
        budget = session.exchange.dialect.listing_budget
        size = min(self._page_size, sizer.size)
        count = budget or max(1, min(self._wanted, size // self._entry_size))
        hidden = ReportHidden.UNSTATED if session.version >= 4 else ReportHidden.YES
        tries = 0

        def retry(mishap: Mishap) -> bool:
            nonlocal tries
            tries += 1
            sizer.worth_repeating(size, mishap)
            return not budget and (tries < _TRIES_A_PAGE or count == 1)

        number = await session.handles.number_of(self._handle)
        answer = await session.exchange.request(Read(number, count, hidden), retry)
        if answer.error in NOT_OURS:
            raise session.handles.forget(self._handle)
        if answer.error in _TOO_MUCH and count > 1:
            raise Abandoned
        if answer.error not in (ErrorCode.SUCCESS, ErrorCode.END_OF_FILE):
            raise Refused(answer.error)
        page = _whole_folder(answer, budget) if budget else answer.entries()
        self._ended = bool(budget or answer.error or not page)
        if page:
            self._entry_size = max(_TYPICAL_ENTRY, len(answer.body) // len(page) + 1)
            sizer.delivered(len(answer.body))
        return page


def _whole_folder(answer: ReadResponse, budget: int) -> list[DirectoryEntry]:
    if answer.count > budget - MAX_NAME - ENTRY_OVERHEAD:
        raise OSError(errno.EIO, "the folder is too large for this server to list whole")
    return decode_entries(answer.data())
