"""The client's side of RFSV32."""

from string import ascii_uppercase

from canfs.psion.client.service import FROM_START, FileService
from canfs.psion.protocol import rfsv32, stamps
from canfs.psion.protocol.rfsv import Drive, Opening
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.store import Entry

_EVERYTHING = rfsv32.HIDDEN | rfsv32.SYSTEM | rfsv32.DIRECTORY


class EpocService(FileService):
    variant = Variant.EPOC
    closes_silently = True
    most_read = most_written = rfsv32.MAX_DATA
    _operation = -1

    async def _request(self, code: int, fields: bytes) -> tuple[int, bytes]:
        self._operation = (self._operation + 1) % 2**16
        reply = await self._exchange(rfsv32.encode_request(code, self._operation, fields))
        return rfsv32.decode_reply(self._operation, reply)

    async def letters(self) -> list[str]:
        (flags,) = await self.call(rfsv32.DRIVE_LIST)
        return [letter for letter, there in zip(ascii_uppercase, flags, strict=False) if there]

    async def drive(self, letter: str) -> Drive | None:
        (data,) = await self.call(rfsv32.VOLUME, ascii_uppercase.index(letter))
        return rfsv32.decode_drive(letter, data)

    async def entry(self, path: bytes) -> Entry:
        (data,) = await self.call(rfsv32.ENTRY, path)
        for entry in rfsv32.decode_entries(data):
            return entry
        raise Malformed("no entry for a file that it has")

    async def open_folder(self, inside: bytes) -> int:
        return int(*await self.call(rfsv32.OPEN_DIR, _EVERYTHING, inside))

    async def read_folder(self, handle: int) -> tuple[list[Entry], bool]:
        data, ended = await self.call_to_end(rfsv32.READ_DIR, handle)
        return rfsv32.decode_entries(data), ended

    async def open(self, path: bytes, opening: Opening, *, writing: bool) -> int:
        mode = rfsv32.WRITING if writing else rfsv32.SHARE_READING
        return int(*await self.call(rfsv32.OPENERS[opening], mode, path))

    async def read(self, handle: int, count: int) -> bytes:
        data, _ = await self.call_to_end(rfsv32.READ, handle, count)
        return data

    async def write(self, handle: int, data: bytes) -> None:
        await self.call(rfsv32.WRITE, handle, data)

    async def seek(self, handle: int, offset: int) -> int:
        return int(*await self.call(rfsv32.SEEK, offset, handle, FROM_START))

    async def set_size(self, handle: int, size: int) -> None:
        await self.call(rfsv32.SET_SIZE, handle, size)

    async def flush(self, handle: int) -> None:
        await self.call(rfsv32.FLUSH, handle)

    async def close(self, handle: int) -> None:
        await self.call(rfsv32.CLOSE, handle)

    async def make_folder(self, path: bytes) -> None:
        await self.call(rfsv32.MAKE_DIRS, path + b"\\")

    async def remove(self, path: bytes, *, is_dir: bool) -> None:
        if is_dir:
            await self.call(rfsv32.REMOVE_DIR, path + b"\\")
        else:
            await self.call(rfsv32.DELETE, path)

    async def rename(self, source: bytes, target: bytes) -> None:
        await self.call(rfsv32.RENAME, source, target)

    async def set_flags(self, path: bytes, read_only: bool | None, hidden: bool | None) -> None:
        on = rfsv32.READ_ONLY * (read_only is True) | rfsv32.HIDDEN * (hidden is True)
        off = rfsv32.READ_ONLY * (read_only is False) | rfsv32.HIDDEN * (hidden is False)
        await self.call(rfsv32.SET_ATTRIBUTES, on, off, path)

    async def set_stamp(self, path: bytes, stamp: int) -> None:
        await self.call(rfsv32.SET_MODIFIED, stamps.to_epoc(stamp), path)

    async def replace(self, source: bytes, target: bytes) -> None:
        await self.call(rfsv32.REPLACE, source, target)

    async def copy(self, source: int, target: int, count: int) -> int:
        return int(*await self.call(rfsv32.COPY, count, target, source))
