"""The commands that carry a TAN (C.2 to C.4): bytes in, bytes out."""

import copy
import itertools
import struct
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.support.terminal import paths
from tests.support.terminal.paths import Refused
from tests.support.terminal.stick import Content, Item, Stick

NAMES = {
    0x10: "get_directory",
    0x11: "change_directory",
    0x20: "open",
    0x21: "seek",
    0x22: "read",
    0x23: "write",
    0x24: "close",
    0x30: "move",
    0x31: "delete",
    0x32: "get_attributes",
    0x33: "set_attributes",
    0x34: "get_date",
    0x40: "initialize",
}
READ, WRITE, READ_WRITE, FOLDER = range(4)
CREATE, APPEND, EXCLUSIVE, SHOW_HIDDEN = 0x04, 0x08, 0x10, 0x20
COPY, FORCE, RECURSIVE = 1, 2, 4
LARGEST_FILE = 2**32 - 1
LARGE_STICK = 16 * 10**9


@dataclass
class Request:
    """One line of the log. A repeat that was answered from memory is not logged."""

    command: str
    data: bytes
    time: float
    path: str = ""
    """Below the volume, with `/`; for a handle, as it was opened."""
    error: int = 0


class Listed(NamedTuple):
    """A directory entry (B.21)."""

    name: bytes
    attributes: int = 0
    date: int = 0
    time: int = 0
    size: int = 0

    def pack(self):
        return bytes([len(self.name)]) + self.name + struct.pack("<BHHI", *self[1:])


@dataclass(eq=False)
class Client:
    manufacturer: int = 0
    version: int = 0xFF
    directory: tuple = ()
    heard: float = 0
    last_request: bytes = b""
    last_answer: bytes = b""


@dataclass(eq=False)
class Handle:
    client: Client
    stick: Stick | None
    item: Item | None
    path: str
    flags: int
    position: int = 0
    entries: list = field(default_factory=list)

    @property
    def mode(self):
        return self.flags & 3

    @property
    def writes(self):
        return self.mode in (WRITE, READ_WRITE)


class Commands:
    """Carries out one request. Each method gets what follows the TAN and returns what follows
    the error code, or raises `Refused`."""

    def __init__(self, terminal, client, request):
        self.terminal = terminal
        self.quirks = terminal.quirks
        self.handles = terminal.handles
        self.client = client
        self.request = request
        both_new = self.quirks.version >= 4 and 4 <= client.version < 0xFF
        self.encoding = self.quirks.charset or ("utf-8" if both_new else "latin-1")

    def answer(self):
        request, rest = self.request, b""
        try:
            if request.error == 0:
                rest = getattr(self, request.command)(request.data[2:]) or b""
        except Refused as refusal:
            request.error = refusal.code
        except struct.error:
            request.error = paths.MALFORMED
        if request.error and not rest and request.command in ("read", "write"):
            rest = bytes(2)
        return (request.data[:2] + bytes([request.error]) + rest).ljust(8, b"\xff")

    def get_directory(self, _):
        names = self._current()
        shown = ["", *names] if self.quirks.directory_has_volume else names[1:]
        path = ("\\" + "\\".join(shown)).encode(self.encoding, "replace") if names else b""
        try:
            stick = self.terminal.volume(names[0] if names else "")
        except Refused as refusal:
            self.request.error = refusal.code
            return struct.pack("<IIH", 0, 0, len(path)) + path
        total = LARGE_STICK if stick.capacity is None else stick.capacity
        free = max(total - stick.used, 0)
        return struct.pack("<IIH", total // 512, free // 512, len(path)) + path

    def change_directory(self, body):
        place = self._place(body)
        if place.names and not self._existing(place)[2].is_folder:
            raise Refused(paths.INVALID_ACCESS)
        self.client.directory = place.names

    def open(self, body):
        (flags,) = struct.unpack_from("B", body)
        place = self._place(body[1:])
        if len(self.handles) >= self.quirks.handles:
            raise Refused(paths.TOO_MANY_OPEN)
        handle = (self._open_folder if flags & 3 == FOLDER else self._open_file)(place, flags)
        number = next(number for number in itertools.count() if number not in self.handles)
        self.handles[number] = handle
        return bytes([number, self._attributes(handle.stick, handle.item) if handle.item else 0x10])

    def seek(self, body):
        number, mode, offset = struct.unpack_from("<BBi", body)
        handle = self._handle(number)
        if handle.mode != FOLDER:
            end = handle.item.content.size
        elif self.quirks.folder_seek:
            end = len(list(itertools.islice(copy.copy(handle.entries), 100_000)))
        else:
            raise Refused(paths.INVALID_HANDLE)
        if mode > 2:
            raise Refused(paths.BAD_LENGTH)
        position = (0, handle.position, end)[mode] + offset
        if position > end and handle.position == end:
            raise Refused(paths.END_OF_FILE)
        if not 0 <= position <= end:
            raise Refused(paths.BAD_LENGTH)
        handle.position = position
        return struct.pack("<BI", 0xFF, position)

    def read(self, body):
        number, wanted, show_hidden = struct.unpack_from("<BHB", body)
        handle = self._handle(number)
        room = 65530 if self.quirks.etp == "works" else 1780
        if handle.mode == WRITE:
            raise Refused(paths.ACCESS_DENIED)
        if handle.mode == FOLDER:
            hidden = handle.flags & SHOW_HIDDEN if self.quirks.version >= 4 else show_hidden == 1
            count, data, at_end = self._read_folder(handle, wanted, room, hidden)
        elif wanted > room and self.quirks.big_read_error:
            raise Refused(self.quirks.big_read_error)
        else:
            content = handle.item.content
            data = content.read(handle.position, min(wanted, room, self.quirks.longest_read))
            count = len(data)
            handle.position += count
            at_end = handle.position >= content.size
        style = self.quirks.end_of_file
        if at_end and style != "silent" and count < (wanted if style == "early" else 1):
            self.request.error = paths.END_OF_FILE
            count = 0xFFFF if style == "count-ffff" else count
        return struct.pack("<H", count) + data

    def write(self, body):
        number, count = struct.unpack_from("<BH", body)
        (data,) = struct.unpack_from(f"{count}s", body, 3)
        handle = self._handle(number)
        if not handle.writes:
            raise Refused(paths.ACCESS_DENIED)
        handle.item.will_change()
        content, stick = handle.item.content, handle.stick
        if handle.flags & APPEND:
            handle.position = content.size
        largest = min(LARGEST_FILE, content.size + stick.free)
        data = data[: max(largest - handle.position, 0)]
        content.write(handle.position, data)
        handle.position += len(data)
        if len(data) < count:
            self.request.error = paths.FULL
        return struct.pack("<H", len(data))

    def close(self, body):
        (number,) = struct.unpack_from("B", body)
        self._handle(number)
        self.terminal.close_handle(number)

    def move(self, body):
        mode, source_length, target_length = struct.unpack_from("<BHH", body)
        source, target = struct.unpack_from(f"{source_length}s{target_length}s", body, 5)
        target, source = self._resolve(target), self._resolve(source)
        stick, names, item = self._existing(source)
        to_stick, to_names = self._locate(target, paths.BAD_TARGET_NAME)
        if not source.is_folder == target.is_folder == item.is_folder:
            raise Refused(paths.NOT_FOUND)
        old = to_stick.find(to_names)
        inside = any(to_stick.find(to_names[:n]) is item for n in range(len(to_names)))
        if inside or (item.children and not mode & RECURSIVE) or (old and not mode & FORCE):
            raise Refused(paths.ACCESS_DENIED)
        self._check_parents(to_stick, to_names)
        if not mode & COPY:
            self._check_removable(stick, item)
        elif sum(each.content.size for each in item.walk()) > to_stick.free:
            raise Refused(paths.FULL)
        if old:
            # As a naive server does, even when the two spellings are one file.
            self._check_removable(to_stick, old)
            to_stick.delete(to_names)
            if stick.find(names) is None:
                raise Refused(paths.NOT_FOUND)
        to_stick.link(to_names, copy.deepcopy(item) if mode & COPY else stick.delete(names))

    def delete(self, body):
        (mode,) = struct.unpack_from("B", body)
        stick, names, item = self._existing(self._place(body[1:]))
        protected = any(each.read_only for each in item.walk())
        if (item.children and not mode & RECURSIVE) or (protected and not mode & FORCE):
            raise Refused(paths.ACCESS_DENIED)
        self._check_removable(stick, item)
        stick.delete(names)

    def get_attributes(self, body):
        stick, _, item = self._existing(self._place(body))
        return struct.pack("<BI", self._attributes(stick, item), item.listed_size)

    def set_attributes(self, body):
        (command,) = struct.unpack_from("B", body)
        stick, _, item = self._existing(self._place(body[1:]))
        if stick.write_protected:
            raise Refused(paths.ACCESS_DENIED)
        item.read_only = {0: False, 1: True}.get(command & 3, item.read_only)
        item.hidden = {0: False, 1: True}.get(command >> 2 & 3, item.hidden)

    def get_date(self, body):
        _, names, item = self._existing(self._place(body))
        if not names:
            raise Refused(paths.ACCESS_DENIED)
        return struct.pack("<HH", *self._date_and_time(item))

    def initialize(self, _):
        raise Refused(paths.NOT_SUPPORTED)

    def _open_file(self, place, flags):
        stick, names = self._locate(place)
        item = stick.find(names)
        if place.is_folder or (item and item.is_folder):
            raise Refused(paths.INVALID_ACCESS)
        if item is None:
            if not flags & CREATE:
                raise Refused(paths.NOT_FOUND)
            self._check_parents(stick, names)
            item = stick.link(names, Item("", stick.now(), is_new=True))
        handle = Handle(self.client, stick, item, self.request.path, flags)
        for other in self.handles.values():
            clash = (flags | other.flags) & EXCLUSIVE or (handle.writes and other.writes)
            if other.item is item and clash:
                raise Refused(paths.ACCESS_DENIED)
        if handle.writes and (item.read_only or stick.write_protected):
            raise Refused(paths.ACCESS_DENIED)
        if flags & APPEND:
            handle.position = item.content.size
        elif handle.mode == WRITE and self.quirks.truncates:
            item.will_change()
            item.content = Content()
        return handle

    def _open_folder(self, place, flags):
        if not place.names:
            volumes = [self._listed(stick, stick.root) for stick in self.terminal.sticks]
            volumes = [each._replace(attributes=each.attributes ^ 0x18) for each in volumes]
            return Handle(self.client, None, None, "", flags, entries=volumes)
        pattern = "*"
        # Only version 4 says that a last name without wildcards is a pattern too.
        is_pattern = self.quirks.version >= 4 or {"*", "?"} & set(place.names[-1])
        if is_pattern and len(place.names) > 1 and not (place.is_folder or flags & CREATE):
            pattern, place = place.names[-1], paths.Place(place.names[:-1], True)
        stick, names = self._locate(place)
        if flags & CREATE and stick.find(names) is None:
            self._check_parents(stick, names)
            stick.mkdir(names)
        folder = self._existing(place._replace(is_folder=False))[2]
        if not folder.is_folder:
            raise Refused(paths.INVALID_ACCESS)
        entries = [
            self._listed(stick, item)
            for key, item in folder.children.items()
            if pattern == "*" or paths.matches(stick.key(pattern), key)
        ]
        if hook := self.terminal.listing_hook:
            (entries,) = itertools.tee(hook("/".join(names), entries), 1)
        return Handle(self.client, stick, folder, self.request.path, flags, entries=entries)

    def _read_folder(self, handle, wanted, room, show_hidden):
        count, data = 0, b""
        for entry in itertools.islice(copy.copy(handle.entries), handle.position, None):
            if show_hidden or not entry.attributes & 2:
                packed = entry.pack()
                too_long = count and len(data + packed) > min(room, self.quirks.longest_read)
                if count == wanted or too_long:
                    return count, data, False
                count, data = count + 1, data + packed
            handle.position += 1
        return count, data, True

    def _current(self):
        if not self.client.directory and self.terminal.sticks:
            self.client.directory = (self.terminal.stick.name,)
        return self.client.directory

    def _place(self, body):
        (length,) = struct.unpack_from("<H", body)
        return self._resolve(*struct.unpack_from(f"{length}s", body, 2))

    def _resolve(self, raw):
        try:
            text = raw.decode(self.encoding)
        except UnicodeDecodeError:
            raise Refused(paths.BAD_SOURCE_NAME) from None
        place = paths.resolve(text, self._current(), self.client.manufacturer)
        self.request.path = "/".join(place.names[1:])
        return place

    def _locate(self, place, error=paths.BAD_SOURCE_NAME):
        if not place.names:
            raise Refused(paths.ACCESS_DENIED)
        volume, *names = place.names
        stick = self.terminal.volume(volume)
        return stick, [paths.stored_name(name, self.quirks, self.encoding, error) for name in names]

    def _existing(self, place):
        stick, names = self._locate(place)
        item = stick.find(names)
        if item is None:
            raise Refused(paths.NOT_FOUND)
        if place.is_folder and not item.is_folder:
            raise Refused(paths.INVALID_ACCESS)
        return stick, names, item

    def _handle(self, number):
        if number not in self.handles:
            raise Refused(paths.INVALID_HANDLE)
        if self.handles[number].client is not self.client:
            raise Refused(paths.ACCESS_DENIED)
        self.request.path = self.handles[number].path
        return self.handles[number]

    def _check_parents(self, stick, names):
        if stick.write_protected:
            raise Refused(paths.ACCESS_DENIED)
        parents = (stick.find(names[:depth]) for depth in range(len(names)))
        if any(parent and not parent.is_folder for parent in parents):
            raise Refused(paths.INVALID_ACCESS)

    def _check_removable(self, stick, item):
        open_items = {handle.item for handle in self.handles.values()}
        held = self.quirks.open_files_stay and not open_items.isdisjoint(item.walk())
        if held or item is stick.root or stick.write_protected:
            raise Refused(paths.ACCESS_DENIED)

    def _attributes(self, stick, item):
        return (
            (self.quirks.case_sensitive and self.quirks.version >= 3) << 7
            | (not stick.removable) << 6
            | (not self.quirks.short_names) << 5
            | item.is_folder << 4
            | 1 << 2
            | item.hidden << 1
            | (item.read_only or stick.write_protected)
        )

    def _date_and_time(self, item):
        year, month, day, hour, minute, second, *_ = time.gmtime(item.stamp)
        if not (self.quirks.clock and 1980 <= year < 2108):
            return 0, 0
        return (year - 1980) << 9 | month << 5 | day, hour << 11 | minute << 5 | second // 2

    def _listed(self, stick, item):
        name = item.name.encode(self.encoding, "replace")
        stamp = self._date_and_time(item)
        return Listed(name, self._attributes(stick, item), *stamp, item.listed_size)
