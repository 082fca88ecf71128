"""The client's side of RFSV16."""

from string import ascii_uppercase

from canfs.psion.client.service import FROM_START, FileService
from canfs.psion.protocol import rfsv16, stamps
from canfs.psion.protocol.rfsv import Drive, Opening, Refused
from canfs.psion.protocol.variant import Variant
from canfs.store import Entry


class SiboService(FileService):
    variant = Variant.SIBO
    closes_silently = False
    most_read, most_written = rfsv16.MAX_DATA, rfsv16.MAX_WRITE

    async def _request(self, code: int, fields: bytes) -> tuple[int, bytes]:
        return rfsv16.decode_reply(await self._exchange(rfsv16.encode_request(code, fields)))

    async def letters(self) -> list[str]:
        handle, found = await self._open(rfsv16.DEVICES, b"M:\\"), set()
        for _ in ascii_uppercase:
            try:
                data, ended = await self.call_to_end(rfsv16.READ_DEVICE, handle)
            except Refused:  # an empty slot need not be the last
                continue
            if ended:
                break
            found.add(rfsv16.decode_listed_letter(data))
        await self.close(handle)
        return [letter for letter in ascii_uppercase if letter in found]

    async def drive(self, letter: str) -> Drive | None:
        (data,) = await self.call(rfsv16.DEVICE, f"{letter}:\\".encode())
        return rfsv16.decode_drive(letter, data)

    async def entry(self, path: bytes) -> Entry:
        (data,) = await self.call(rfsv16.INFO, path)
        return rfsv16.decode_info("", data)

    async def open_folder(self, inside: bytes) -> int:
        return await self._open(rfsv16.FOLDER, inside)

    async def read_folder(self, handle: int) -> tuple[list[Entry], bool]:
        data, ended = await self.call_to_end(rfsv16.READ_DIR, handle)
        return rfsv16.decode_entries(data), ended

    async def open(self, path: bytes, opening: Opening, *, writing: bool) -> int:
        access = rfsv16.WRITING if writing else rfsv16.SHARING
        return await self._open(rfsv16.OPENINGS[opening] | access, path)

    async def read(self, handle: int, count: int) -> bytes:
        data, _ = await self.call_to_end(rfsv16.READ, handle, count)
        return data

    async def write(self, handle: int, data: bytes) -> None:
        await self.call(rfsv16.WRITE, handle, data)

    async def seek(self, handle: int, offset: int) -> int:
        return int(*await self.call(rfsv16.SEEK, handle, offset, FROM_START))

    async def set_size(self, handle: int, size: int) -> None:
        await self.call(rfsv16.SET_SIZE, handle, size)

    async def flush(self, handle: int) -> None:
        await self.call(rfsv16.FLUSH, handle)

    async def close(self, handle: int) -> None:
        await self.call(rfsv16.CLOSE, handle)

    async def make_folder(self, path: bytes) -> None:
        await self.call(rfsv16.MAKE_DIR, path)

    async def remove(self, path: bytes, *, is_dir: bool) -> None:
        await self.call(rfsv16.DELETE, path)

    async def rename(self, source: bytes, target: bytes) -> None:
        await self.call(rfsv16.RENAME, source, target)

    async def set_flags(self, path: bytes, read_only: bool | None, hidden: bool | None) -> None:
        wanted = rfsv16.WRITABLE * (read_only is False) | rfsv16.HIDDEN * (hidden is True)
        mask = rfsv16.WRITABLE * (read_only is not None) | rfsv16.HIDDEN * (hidden is not None)
        await self.call(rfsv16.SET_ATTRIBUTES, wanted, mask, path)

    async def set_stamp(self, path: bytes, stamp: int) -> None:
        await self.call(rfsv16.SET_DATE, stamps.to_sibo(stamp), path)

    async def _open(self, mode: int, path: bytes) -> int:
        return int(*await self.call(rfsv16.OPEN, mode | rfsv16.RANDOM_ACCESS, path))
