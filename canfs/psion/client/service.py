"""The file service as the rest of the client sees it, whichever variant speaks it."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from typing import Any, ClassVar

from canfs.psion.protocol.rfsv import Command, Drive, Opening, Refused, Status, pack, unpack
from canfs.psion.protocol.variant import Variant
from canfs.store import Entry

FROM_START = 1
"""The one sense of a seek that all sources agree on."""


class SessionLost(Exception):
    """The link fell. The request may have been carried out, and every handle is void."""


class FileService(ABC):
    """One session. Each call may raise `Refused`, `Malformed` or `SessionLost`."""

    variant: ClassVar[Variant]
    closes_silently: ClassVar[bool]
    """Whether only a flush reports that data could not be saved."""
    most_read: int
    most_written: int

    def __init__(self, exchange: Callable[[bytes], Awaitable[bytes]], max_message: int) -> None:
        self._exchange = exchange
        self.most_read = min(self.most_read, max_message)
        self.most_written = min(self.most_written, max_message)

    async def call(self, command: Command, *values: Any) -> list[Any]:
        _, fields = await self._ask(command, values, Status.OK)
        return unpack(command.reply, fields)

    async def call_to_end(self, command: Command, *values: Any) -> tuple[bytes, bool]:
        """Data, and whether the end was reached. The last data may come with that news."""
        status, fields = await self._ask(command, values, Status.OK, Status.END)
        return fields, status is Status.END

    async def _ask(
        self, command: Command, values: tuple[Any, ...], *accepted: Status
    ) -> tuple[Status, bytes]:
        code, fields = await self._request(command.code, pack(command.request, *values))
        status = Status.of(code, self.variant)
        if status not in accepted:
            raise Refused(status, code)
        return status, fields

    @abstractmethod
    async def _request(self, code: int, fields: bytes) -> tuple[int, bytes]: ...

    @abstractmethod
    async def letters(self) -> list[str]:
        """Of every drive, be it empty or not."""

    @abstractmethod
    async def drive(self, letter: str) -> Drive | None:
        """An empty slot is None, or `Refused`."""

    @abstractmethod
    async def entry(self, path: bytes) -> Entry:
        """Its name may be empty."""

    @abstractmethod
    async def open_folder(self, inside: bytes) -> int: ...

    @abstractmethod
    async def read_folder(self, handle: int) -> tuple[list[Entry], bool]:
        """Some entries, and whether they are the last."""

    @abstractmethod
    async def open(self, path: bytes, opening: Opening, *, writing: bool) -> int:
        """A writer shares the file with nobody, and a reader with other readers."""

    @abstractmethod
    async def read(self, handle: int, count: int) -> bytes: ...

    @abstractmethod
    async def write(self, handle: int, data: bytes) -> None: ...

    @abstractmethod
    async def seek(self, handle: int, offset: int) -> int:
        """Where it got to: it stops at the file's end."""

    @abstractmethod
    async def set_size(self, handle: int, size: int) -> None: ...

    @abstractmethod
    async def flush(self, handle: int) -> None: ...

    @abstractmethod
    async def close(self, handle: int) -> None: ...

    @abstractmethod
    async def make_folder(self, path: bytes) -> None: ...

    @abstractmethod
    async def remove(self, path: bytes, *, is_dir: bool) -> None: ...

    @abstractmethod
    async def rename(self, source: bytes, target: bytes) -> None:
        """It never overwrites."""

    @abstractmethod
    async def set_flags(self, path: bytes, read_only: bool | None, hidden: bool | None) -> None: ...

    @abstractmethod
    async def set_stamp(self, path: bytes, stamp: int) -> None: ...

    async def replace(self, source: bytes, target: bytes) -> None:
        """Rename a file over another, in one step."""
        raise Refused(Status.UNSUPPORTED)

    async def copy(self, source: int, target: int, count: int) -> int:
        """From one open file to another, up to `count` bytes. Returns how many."""
        raise Refused(Status.UNSUPPORTED)
