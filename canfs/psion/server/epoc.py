"""The device's side of RFSV32."""

from functools import partial
from string import ascii_uppercase

from canfs.psion.protocol import rfsv32, stamps
from canfs.psion.protocol.rfsv import Opening, Refused, Status
from canfs.psion.protocol.variant import Variant
from canfs.psion.server.answers import Handlers, carry_out
from canfs.psion.server.files import Files, Sharing

_SHARING = {rfsv32.SHARE_READING: Sharing.READERS, rfsv32.SHARE_ANY: Sharing.ANYONE}
_SHOWN_ON_REQUEST = rfsv32.HIDDEN | rfsv32.DIRECTORY
_COPY_BLOCK = 65_536


class EpocServer:
    def __init__(self, files: Files) -> None:
        self.files = files
        self._handlers: Handlers = {
            **{command: partial(self._open, how) for how, command in rfsv32.OPENERS.items()},
            rfsv32.CLOSE: files.close,
            rfsv32.OPEN_DIR: self._open_dir,
            rfsv32.READ_DIR: lambda handle: files.listing(handle).take(rfsv32.MAX_DATA),
            rfsv32.DRIVE_LIST: self._drive_list,
            rfsv32.VOLUME: self._volume,
            rfsv32.READ: lambda handle, count: files.file(handle).read(min(count, rfsv32.MAX_DATA)),
            rfsv32.WRITE: lambda handle, data: files.file(handle).write(data),
            rfsv32.SEEK: lambda offset, handle, sense: files.file(handle).seek(offset, sense),
            rfsv32.FLUSH: lambda handle: files.file(handle).file.sync(),
            rfsv32.SET_SIZE: lambda handle, size: files.file(handle).set_size(size),
            rfsv32.COPY: self._copy,
            rfsv32.ENTRY: lambda path: rfsv32.encode_entry(files.entry(path)),
            rfsv32.ATTRIBUTES: lambda path: rfsv32.attributes_of(files.entry(path)),
            rfsv32.MODIFIED: lambda path: stamps.to_epoc(files.entry(path).stamp or 0),
            rfsv32.SET_ATTRIBUTES: self._set_attributes,
            rfsv32.SET_MODIFIED: lambda time, path: files.set_stamp(path, stamps.from_epoc(time)),
            rfsv32.DELETE: partial(files.remove, is_dir=False),
            rfsv32.REMOVE_DIR: lambda path: files.remove(_folder_of(path), is_dir=True),
            rfsv32.MAKE_DIRS: lambda path: files.make_folders(_folder_of(path)),
            rfsv32.RENAME: partial(files.rename, replace=False),
            rfsv32.REPLACE: partial(files.rename, replace=True),
            rfsv32.PATH_TEST: files.test_folder,
            rfsv32.SET_SESSION_PATH: files.change_folder,
            rfsv32.SESSION_PATH: lambda: files.drives.names.encode(files.current.text),
        }

    def answer(self, request: bytes) -> bytes:
        code, operation, fields = rfsv32.decode_request(request)
        status, fields = carry_out(self._handlers, code, fields)
        return rfsv32.encode_reply(operation, status.codes(Variant.EPOC)[0], fields)

    def _open(self, opening: Opening, mode: int, path: bytes) -> int:
        sharing, writing = _SHARING.get(mode & 0x0F, Sharing.NOBODY), bool(mode & rfsv32.WRITING)
        if writing and sharing is Sharing.READERS:
            raise Refused(Status.BAD_ARGUMENT)
        return self.files.open(path, opening, sharing, writing=writing)

    def _open_dir(self, wanted: int, pattern: bytes) -> int:
        unwanted = _SHOWN_ON_REQUEST & ~wanted
        found = self.files.search(pattern)
        found = [entry for entry in found if not rfsv32.attributes_of(entry) & unwanted]
        return self.files.open_listing([rfsv32.encode_entry(entry) for entry in found])

    def _drive_list(self) -> bytes:
        drives = self.files.drives.by_letter
        return bytes(
            rfsv32.drive_attributes(drives[letter].is_slot) if letter in drives else 0
            for letter in ascii_uppercase
        )

    def _volume(self, number: int) -> bytes:
        return rfsv32.encode_drive(self.files.drives.drive(ascii_uppercase[number:][:1]).describe())

    def _copy(self, count: int, target: int, source: int) -> int:
        reader, writer, done = self.files.file(source), self.files.file(target), 0
        count = min(count, reader.file.size() - reader.position)  # the two may be one file
        while done < count and (data := reader.read(min(count - done, _COPY_BLOCK))):
            writer.write(data)
            done += len(data)
        return done

    def _set_attributes(self, on: int, off: int, path: bytes) -> None:
        read_only, hidden = (
            bool(on & bit) if (on | off) & bit else None
            for bit in (rfsv32.READ_ONLY, rfsv32.HIDDEN)
        )
        self.files.set_flags(path, read_only, hidden)


def _folder_of(path: bytes) -> bytes:
    """Without a final backslash, EPOC would take the last name for a file's."""
    if not path.endswith(b"\\"):
        raise Refused(Status.BAD_NAME)
    return path
