"""A second Psion, in memory. It shares only the link and NCP with ours, and takes nothing kindly.

It has a ROM and an empty slot, few handles, and short listings. What was written since the last
flush is gone when the link falls. Growth is garbage, and a request that a real device might not
bear is added to `complaints`.
"""

import itertools
import re
import struct
import time
from dataclasses import dataclass, field
from functools import partial

from canfs.psion.protocol import ncp
from canfs.psion.protocol.link import Link
from canfs.psion.station import Station
from tests.support.psion.devices import Device

CODES = {
    "not found": (-1, -33),
    "unsupported": (-5, -4),
    "argument": (-6, -2),
    "handle": (-8, -2),
    "exists": (-11, -32),
    "no path": (-12, -42),
    "in use": (-14, -40),
    "not ready": (-18, -62),
    "denied": (-21, -39),
    "end": (-25, -36),
    "full": (-26, -37),
    "bad name": (-28, -38),
    "memory": (-4, -10),
}
HANDLES = 12
EPOC_1970 = 719_540 * 86_400


class No(Exception):
    pass


def refuse_if(condition, why):
    if condition:
        raise No(why)


@dataclass(eq=False)
class Node:
    name: str
    children: dict | None = None
    """By upper-case name. None for a file."""
    data: bytearray = field(default_factory=bytearray)
    saved: bytes = b""
    stamp: int = 1_000_000_000
    """By the wall clock."""
    read_only: bool = False
    hidden: bool = False


class Card:
    """A medium. `files` maps paths such as "D/A.TXT" to bytes, or to None for a folder."""

    def __init__(self, files=(), *, serial=1, size=4_000_000, rom=False):
        self.root, self.serial, self.size, self.rom = Node("", {}), serial, size, rom
        for path, data in dict(files).items():
            self.put(path, data)

    def put(self, path, data):
        node = self.root
        for name in path.split("/"):
            node = node.children.setdefault(name.upper(), Node(name, {}))
        if data is not None:
            node.children, node.data, node.saved = None, bytearray(data), data
        return node

    def nodes(self, folder=None, prefix=""):
        for node in (folder or self.root).children.values():
            yield prefix + node.name, node
            if node.children:
                yield from self.nodes(node, f"{prefix}{node.name}/")

    @property
    def files(self):
        return {path: bytes(n.data) if n.children is None else None for path, n in self.nodes()}

    @property
    def free(self):
        return self.size - sum(len(node.data) for _, node in self.nodes())


@dataclass
class Handle:
    card: Card | None
    node: Node | None = None
    writing: bool = False
    position: int = 0
    listing: list | None = None


class StrictPsion(Device):
    """`slots` has a `Card` or None for each letter. `internal` and `slot` are the usual two."""

    def __init__(self, variant, files=(), *, baud=None, clock=time.time):
        super().__init__(variant, baud)
        self.epoc = variant == "epoc"
        self.internal, self.slot = ("C", "D") if self.epoc else ("M", "A")
        self.slots = {self.internal: Card(files, serial=0xC0FFEE), self.slot: None}
        if self.epoc:
            self.slots["Z"] = Card({"System/Boot": b"rom"}, serial=0, rom=True)
        self.clock = clock
        self.requests = []
        """The name of each command, as it came."""
        self.lose_answer = None
        """A command's name: the next one is carried out, and then the link falls."""
        self.after = {}
        """A function for a command's name, called once when that has been carried out."""
        self.empty_slot_says = "not ready"
        self.mute = False
        self.seek_stops = True
        self.handles = {}
        self._numbers = itertools.count(0x100)

    @property
    def files(self):
        return self.slots[self.internal].files

    async def run(self, line, task_status):
        link = Link([self.baud], plays=self.variant)
        self.station = Station(line, link, partial(ncp.Ncp, offers=[b"SYS$RFSV"]), self._on_event)
        try:
            await self.station.run(task_status=task_status)
        finally:
            self._forget()

    def _forget(self):
        for handle in self.handles.values():
            if handle.writing:
                handle.node.data = bytearray(handle.node.saved)
        self.handles.clear()

    def _on_event(self, session, event):
        if isinstance(event, ncp.Ended | ncp.Closed):
            self._forget()
        elif isinstance(event, ncp.Message) and not self.mute:
            reply = self._answer(event.data)
            self.after.pop(self.requests[-1], lambda: None)()
            if self.lose_answer == self.requests[-1]:
                self.lose_answer = None
                self.station.hang_up()
            else:
                session.send(event.channel, reply)

    def _answer(self, request):
        code, word = struct.unpack_from("<HH", request)
        self._rest = request[4:]
        if len(self._rest) > (2052 if self.epoc else 852):
            self.complaints.append(f"a request of {len(request)} bytes")
        if not self.epoc and word != len(self._rest):
            self.complaints.append("a wrong length")
        name = (EPOC_COMMANDS if self.epoc else SIBO_COMMANDS)[code]
        self.requests.append(name)
        try:
            status, data = 0, getattr(self, f"_{name}")() or b""
            if self._rest:
                self.complaints.append(f"bytes after {name}")
        except No as no:
            status, data = CODES[no.args[0]][not self.epoc], b"".join(no.args[1:])
        if self.epoc:
            return struct.pack("<HHi", 0x11, word, status) + data
        return struct.pack("<HHh", 0x2A, len(data) + 2, status) + data

    # Fields

    def _take(self, size):
        taken, self._rest = self._rest[:size], self._rest[size:]
        assert len(taken) == size
        return taken

    def _number(self, size=None):
        return int.from_bytes(self._take(size or (4 if self.epoc else 2)), "little")

    def _text(self):
        if self.epoc:
            return self._take(self._number(2)).decode("cp1252")
        return self._take(self._rest.index(0) + 1)[:-1].decode("cp850")

    def _handle(self, **wanted):
        handle = self.handles.get(self._number())
        if handle is None:
            self.complaints.append("a handle that is not open")
            raise No("handle")
        refuse_if(handle.card and handle.card not in self.slots.values(), "not ready")
        refuse_if(any(getattr(handle, key) != value for key, value in wanted.items()), "denied")
        return handle

    def _new(self, handle):
        refuse_if(len(self.handles) >= HANDLES, "memory")
        self.handles[number := next(self._numbers) % 2**16] = handle
        return number.to_bytes(4 if self.epoc else 2, "little")

    def _card(self, letter):
        refuse_if(self.slots.get(letter) is None, self.empty_slot_says)
        return self.slots[letter]

    def _walk(self, text, *, changing=False):
        """The card, the folder and the last name, which is empty after a final backslash."""
        part = (
            r'[^\\/:*?"<>|]*[^\\/:*?"<>|. ]'
            if self.epoc
            else r"[^\\/:*?. a-z]{1,8}(\.[^\\.]{1,3})?"
        )
        if not re.fullmatch(rf"[A-Z]:\\({part}\\)*({part})?", text) or len(text) > (
            256 if self.epoc else 127
        ):
            self.complaints.append(f"the path {text}")
            raise No("bad name")
        card = self._card(text[0])
        refuse_if(changing and card.rom, "denied")
        folder, (*parents, name) = card.root, text[3:].split("\\")
        for parent in parents:
            folder = folder.children.get(parent.upper())
            refuse_if(folder is None or folder.children is None, "no path")
        return card, folder, name

    def _existing(self, text, *, changing=False):
        _, folder, name = self._walk(text, changing=changing)
        refuse_if(not name, "bad name")
        refuse_if(name.upper() not in folder.children, "not found")
        node = folder.children[name.upper()]
        refuse_if(changing and any(h.node is node for h in self.handles.values()), "in use")
        return folder, node

    def _touch(self, node):
        node.stamp = int(self.clock()) // 2 * 2

    # Files

    def _open_file(self, text, how, writing, shared):
        card, folder, name = self._walk(text, changing=writing)
        node = folder.children.get(name.upper())
        refuse_if(node is None and how == "open", "not found")
        refuse_if(node and how == "create", "exists")
        refuse_if(node and (node.children is not None or (writing and node.read_only)), "denied")
        others = [each for each in self.handles.values() if node and each.node is node]
        refuse_if(others and (not shared or any(each.writing for each in others)), "in use")
        node = node or Node(name)
        number = self._new(Handle(card, node, writing))
        if how != "open":
            folder.children[name.upper()], node.data, node.saved = node, bytearray(), b""
            self._touch(node)
        return number

    def _open(self, how="open"):
        mode, text = self._number(), self._text()
        if self.epoc:
            return self._open_file(text, how, bool(mode & 0x200), mode & 3 == 1)
        if mode & 0xF0 == 0x30:
            return self._list(text)
        if mode & 0xF0 == 0x50:
            listing = [self._describe(each) + f"{each}:\0".encode() for each in sorted(self.slots)]
            return self._new(Handle(None, listing=listing))
        if not mode & 0x200:
            self.complaints.append("no random access")
        how = ("open", "create", "empty")[mode & 0xFF]
        return self._open_file(text, how, bool(mode & 0x100), bool(mode & 0x400))

    def _create(self):
        return self._open("create")

    def _empty(self):
        return self._open("empty")

    def _close(self):
        handle = self.handles.pop(self._number())
        if handle.writing:
            node, is_in = handle.node, handle.card in self.slots.values()
            node.saved = bytes(node.data) if is_in else node.saved
            node.data = bytearray(node.saved)
            refuse_if(not is_in and not self.epoc, "not ready")

    def _flush(self):
        node = self._handle(writing=True).node
        node.saved = bytes(node.data)

    def _read(self):
        handle, count = self._handle(), self._number()
        if count > (2048 if self.epoc else 852):
            self.complaints.append(f"a read of {count} bytes")
        data = bytes(handle.node.data[handle.position : handle.position + count])
        refuse_if(not data and not self.epoc, "end")
        handle.position += len(data)
        return data

    def _write(self):
        self._put(self._handle(writing=True), self._take(len(self._rest)))

    def _put(self, handle, data):
        end = handle.position + len(data)
        refuse_if(end - len(handle.node.data) > handle.card.free, "full")
        handle.node.data[handle.position : end], handle.position = data, end
        self._touch(handle.node)

    def _copy(self):
        count, target, source = self._number(), self._handle(writing=True), self._handle()
        data = source.node.data[source.position : source.position + count]
        self._put(target, data)
        source.position += len(data)
        return struct.pack("<I", len(data))

    def _seek(self):
        if self.epoc:
            offset, handle = self._number(4), self._handle()
        else:
            handle, offset = self._handle(), self._number(4)
        if self._number() != 1 or offset >= 2**31:
            self.complaints.append("a seek that is not from the start")
        handle.position = min(offset, len(handle.node.data)) if self.seek_stops else offset
        return struct.pack("<I", handle.position)

    def _set_size(self):
        node, size = self._handle(writing=True).node, self._number(4)
        node.data = node.data[:size].ljust(size, b"\xa5")
        self._touch(node)

    # Folders and drives

    def _info(self, node):
        is_dir = node.children is not None
        if not self.epoc:
            flags = (not node.read_only) | node.hidden << 1 | is_dir << 4
            return struct.pack("<HHIII", 2, flags, len(node.saved), node.stamp - 3600, 0)
        flags = node.read_only | node.hidden << 1 | is_dir << 4
        name, short = node.name.encode("cp1252"), b"LONGNA~1.X" * (len(node.name) > 12)
        modified = (node.stamp + EPOC_1970) * 10**6
        head = struct.pack("<IIIQ12xI", len(short), flags, len(node.saved), modified, len(name))
        return head + name + b"\xee" * (-len(name) % 4) + short

    def _entry(self):
        return self._info(self._existing(self._text())[1])

    def _open_dir(self):
        if self._number() & 0x16 != 0x16:
            self.complaints.append("a listing without the hidden files")
        return self._list(self._text())

    def _list(self, text):
        card, folder, name = self._walk(text)
        refuse_if(name, "bad name")
        listing = []
        for node in folder.children.values():
            info = self._info(node)
            tail = bytes(-len(info) % 4) if self.epoc else node.name.encode("cp850") + b"\0"
            listing.append(info + tail)
        return self._new(Handle(card, listing=listing))

    def _read_dir(self):
        listing = self._handle().listing
        data, listing[:] = b"".join(listing[:12]), listing[12:]
        if self.epoc and not listing:
            raise No("end", data)  # the last entries come with the end, as from RDir::Read
        refuse_if(not data, "end")
        return data if self.epoc else struct.pack("<H", len(data)) + data

    def _read_device(self):
        listing = self._handle().listing
        refuse_if(not listing, "end")
        return listing.pop(0)

    def _drive_list(self):
        return bytes(0x21 * (chr(letter) in self.slots) for letter in range(65, 91))

    def _volume(self):
        letter = chr(65 + self._number()) if self.epoc else self._text()[0]
        self._card(letter)
        return self._describe(letter)

    def _describe(self, letter):
        card, removable = self.slots[letter], letter == self.slot
        if card is None:
            return struct.pack("<HHH58x", 2, 0, 1)
        label = b"CARD%d" % card.serial
        if not self.epoc:
            kind = 6 if card.rom else 3 if removable else 0x6004
            return struct.pack("<HHHII50s", 2, kind, removable, card.size, card.free, label)
        head = 7 if card.rom else 5, 3, 0x21 if removable else 0x11, 0, card.serial
        return struct.pack("<5IQQI", *head, card.size, card.free, len(label)) + label

    def _make_dir(self):
        """One level at a time, though a real one is said to make parents."""
        text = self._text()
        refuse_if(text.endswith("\\") != self.epoc, "bad name")
        _, folder, name = self._walk(text.removesuffix("\\"), changing=True)
        refuse_if(name.upper() in folder.children, "exists")
        self._touch(folder.children.setdefault(name.upper(), Node(name, {})))

    def _remove_dir(self):
        text = self._text()
        refuse_if(not text.endswith("\\"), "bad name")
        self._unlink(*self._existing(text[:-1], changing=True))

    def _delete(self):
        folder, node = self._existing(self._text(), changing=True)
        refuse_if(self.epoc and node.children is not None, "denied")
        self._unlink(folder, node)

    def _unlink(self, folder, node):
        refuse_if(node.read_only, "denied")
        refuse_if(node.children, "in use" if self.epoc else "denied")
        del folder.children[node.name.upper()]

    def _rename(self, *, replace=False):
        """Even a change of case alone finds its target in the way."""
        old, new = self._text(), self._text()
        folder, node = self._existing(old, changing=True)
        _, target, name = self._walk(new, changing=True)
        if name.upper() in target.children:
            refuse_if(not replace, "exists")
            self._unlink(*self._existing(new, changing=True))
        del folder.children[node.name.upper()]
        node.name, target.children[name.upper()] = name, node

    def _replace(self):
        self._rename(replace=True)

    def _set_attributes(self):
        first, second = self._number(), self._number()
        node = self._existing(self._text(), changing=True)[1]
        wanted, mask = (first, first | second) if self.epoc else (first ^ 1, second)
        node.read_only = bool(wanted & 1) if mask & 1 else node.read_only
        node.hidden = bool(wanted & 2) if mask & 2 else node.hidden

    def _set_date(self):
        stamp = self._number(8) / 10**6 - EPOC_1970 if self.epoc else self._number(4) + 3600
        node = self._existing(self._text(), changing=True)[1]
        if stamp % 2:
            self.complaints.append("an odd second")
        refuse_if(node.read_only or (node.children is not None and not self.epoc), "denied")
        node.stamp = int(stamp)


# fmt: off
EPOC_COMMANDS = {
    0x01: "close", 0x10: "open_dir", 0x12: "read_dir", 0x13: "drive_list", 0x14: "volume",
    0x16: "open", 0x18: "read", 0x19: "write", 0x1A: "seek", 0x1B: "delete", 0x1C: "entry",
    0x1D: "flush", 0x1E: "set_size", 0x1F: "rename", 0x20: "make_dir", 0x21: "remove_dir",
    0x22: "set_attributes", 0x24: "set_date", 0x28: "copy", 0x29: "create", 0x2A: "empty",
    0x32: "replace",
}
SIBO_COMMANDS = {
    0x00: "open", 0x02: "close", 0x04: "read", 0x06: "read_dir", 0x08: "read_device",
    0x0A: "write", 0x0C: "seek", 0x0E: "flush", 0x10: "set_size", 0x12: "rename", 0x14: "delete",
    0x16: "entry", 0x18: "set_attributes", 0x1C: "make_dir", 0x20: "volume", 0x28: "set_date",
}
# fmt: on
