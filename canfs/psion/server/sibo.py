"""The device's side of RFSV16."""

from canfs.folder.errors import NoMedium
from canfs.psion.protocol import rfsv16, stamps
from canfs.psion.protocol.rfsv import Drive, Refused, Status, pack
from canfs.psion.protocol.variant import Variant
from canfs.psion.server.answers import Handlers, carry_out
from canfs.psion.server.drives import ServedDrive
from canfs.psion.server.files import Files, Sharing

_OPENINGS = {number: opening for opening, number in rfsv16.OPENINGS.items()}


class SiboServer:
    def __init__(self, files: Files) -> None:
        self.files = files
        self._handlers: Handlers = {
            rfsv16.OPEN: self._open,
            rfsv16.CLOSE: files.close,
            rfsv16.READ: self._read,
            rfsv16.READ_DIR: lambda at: pack("s", files.listing(at).take(rfsv16.MAX_DATA - 2)),
            rfsv16.READ_DEVICE: lambda handle: files.listing(handle).take(0),
            rfsv16.WRITE: lambda handle, data: files.file(handle).write(data),
            rfsv16.SEEK: lambda handle, offset, sense: files.file(handle).seek(offset, sense),
            rfsv16.FLUSH: lambda handle: files.file(handle).file.sync(),
            rfsv16.SET_SIZE: lambda handle, size: files.file(handle).set_size(size),
            rfsv16.RENAME: lambda old, new: files.rename(old, new, replace=False),
            rfsv16.DELETE: lambda path: files.remove(path, is_dir=None),
            rfsv16.INFO: lambda path: rfsv16.encode_info(files.entry(path)),
            rfsv16.SET_ATTRIBUTES: self._set_attributes,
            rfsv16.SET_DATE: lambda time, path: files.set_stamp(path, stamps.from_sibo(time)),
            rfsv16.PARSE: self._parse,
            rfsv16.MAKE_DIR: files.make_folders,
            rfsv16.DEVICE: lambda path: rfsv16.encode_drive(files.locate(path).drive.describe()),
            rfsv16.PATH_TEST: files.test_folder,
            rfsv16.CHANGE_DIR: files.change_folder,
        }

    def answer(self, request: bytes) -> bytes:
        status, fields = carry_out(self._handlers, *rfsv16.decode_request(request))
        return rfsv16.encode_reply(status.codes(Variant.SIBO)[0], fields)

    def _open(self, mode: int, path: bytes) -> int:
        files, stream = self.files, mode & rfsv16.STREAM_MASK
        if stream == rfsv16.FOLDER:
            return files.open_listing([rfsv16.encode_entry(each) for each in files.search(path)])
        if stream == rfsv16.DEVICES:
            drives = sorted(files.drives.by_letter.items())
            return files.open_listing(
                [rfsv16.encode_listed_drive(letter, _described(each)) for letter, each in drives]
            )
        opening = _OPENINGS.get(mode & rfsv16.OPENING_MASK)
        if opening is None or stream not in (rfsv16.BINARY, rfsv16.TEXT):
            raise Refused(Status.UNSUPPORTED)
        writing = bool(mode & rfsv16.WRITING)
        sharing = Sharing.READERS if mode & rfsv16.SHARING and not writing else Sharing.NOBODY
        return files.open(path, opening, sharing, writing=writing)

    def _read(self, handle: int, count: int) -> bytes:
        data = self.files.file(handle).read(min(count, rfsv16.MAX_DATA))
        if count and not data:
            raise Refused(Status.END)
        return data

    def _set_attributes(self, wanted: int, mask: int, path: bytes) -> None:
        if mask & rfsv16.LABEL:
            raise Refused(Status.UNSUPPORTED)
        read_only = not wanted & rfsv16.WRITABLE if mask & rfsv16.WRITABLE else None
        hidden = bool(wanted & rfsv16.HIDDEN) if mask & rfsv16.HIDDEN else None
        self.files.set_flags(path, read_only, hidden)

    def _parse(self, path: bytes) -> bytes:
        place = self.files.locate(path)
        place.drive.describe()  # an empty slot is not ready
        is_file = place.path and path[-1:] not in b"\\:"
        return rfsv16.encode_parsed(place.text[:-1] if is_file else place.text)


def _described(drive: ServedDrive) -> Drive | None:
    try:
        return drive.describe()
    except NoMedium:
        return None
