"""A client that builds and reads bytes by Annex C's layouts, owing nothing to our codec.

Paths are written with `/`, which goes out as a backslash. Pass bytes to send a path as it is.
"""

import contextlib
import os
import struct
from typing import NamedTuple

import trio

from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.server import ServerConfig, run_server
from canfs.isobus.sim.bus import SimBus
from canfs.tasks import open_service_nursery

SERVER = 0xF8
READ, WRITE, BOTH, LIST = 0, 1, 2, 3
CREATE, APPEND, EXCLUSIVE, HIDDEN_TOO = 0x04, 0x08, 0x10, 0x20
COPY, FORCE, RECURSIVE = 1, 2, 4


class Entry(NamedTuple):
    attributes: int
    date: int
    time: int
    size: int


def make(folder, tree):
    """Create `{"a/b": b"bytes", "empty": None}`."""
    for name, content in tree.items():
        path = folder / name
        (path if content is None else path.parent).mkdir(parents=True, exist_ok=True)
        if content is not None:
            path.write_bytes(content)


def tree_of(folder):
    """The reverse of `make`, with every folder named."""
    return {
        str(path.relative_to(folder)): path.read_bytes() if path.is_file() else None
        for path in folder.rglob("*")
    }


def open_in(folder):
    """What this process holds open at or below `folder`."""
    links = []
    for fd in os.listdir("/proc/self/fd"):
        with contextlib.suppress(FileNotFoundError):
            links.append(os.readlink(f"/proc/self/fd/{fd}"))
    return [link for link in links if link.startswith(str(folder))]


def parse_entries(reply, encoding="utf-8"):
    entries, at = {}, 5
    for _ in range(int.from_bytes(reply[3:5], "little")):
        end = at + 1 + reply[at]
        entries[reply[at + 1 : end].decode(encoding)] = Entry(
            *struct.unpack_from("<BHHI", reply, end)
        )
        at = end + 9
    return entries


class Probe:
    def __init__(self, node, encoding):
        self.node = node
        self.encoding = encoding
        self.tan = 0
        self.broadcasts = []
        """(time, bytes) of what the server sent to everyone."""
        self.silent = False
        self._deliver, self._replies = trio.open_memory_channel(1000)

    async def listen(self):
        while True:
            message = await self.node.receive()
            if message.destination == 0xFF:
                self.broadcasts.append((trio.current_time(), message.data))
            else:
                self._deliver.send_nowait(message.data)

    async def maintain(self, version):
        while True:
            if not self.silent:
                await self.send(bytes([0, version]))
            await trio.sleep(2)

    async def send(self, data):
        await self.node.send(0xAA00, SERVER, data.ljust(8, b"\xff"))

    async def reply(self, seconds=30):
        with trio.move_on_after(seconds):
            return await self._replies.receive()
        return None

    async def exchange(self, data):
        await self.send(bytes.fromhex(data) if isinstance(data, str) else data)
        return await self.reply()

    async def ask(self, command, rest=b""):
        self.tan = (self.tan + 1) % 256
        reply = await self.exchange(bytes([command, self.tan]) + rest)
        assert reply[:2] == bytes([command, self.tan])
        assert len(reply) >= 8
        return reply

    def spell(self, path):
        return path if isinstance(path, bytes) else path.replace("/", "\\").encode(self.encoding)

    def counted(self, path):
        return struct.pack("<H", len(self.spell(path))) + self.spell(path)

    async def try_open(self, path, flags=READ):
        """The error code. On success the handle is closed again."""
        reply = await self.ask(0x20, bytes([flags]) + self.counted(path))
        if reply[2] == 0:
            assert await self.close(reply[3]) == 0
        else:
            assert reply[3] == 0xFF
        return reply[2]

    async def open(self, path, flags=READ):
        reply = await self.ask(0x20, bytes([flags]) + self.counted(path))
        assert reply[2] == 0
        return reply[3]

    async def seek(self, handle, mode, offset):
        reply = await self.ask(0x21, struct.pack("<BBi", handle, mode, offset))
        return reply[2], int.from_bytes(reply[4:8], "little")

    async def read(self, handle, count):
        reply = await self.ask(0x22, struct.pack("<BH", handle, count))
        return reply[2], reply[5 : 5 + int.from_bytes(reply[3:5], "little")]

    async def entries(self, handle, count=0xFFFF, hidden=0xFF):
        reply = await self.ask(0x22, struct.pack("<BHB", handle, count, hidden))
        return reply[2], parse_entries(reply, self.encoding)

    async def list(self, path, flags=0, hidden=0xFF):
        handle = await self.open(path, LIST | flags)
        _, entries = await self.entries(handle, hidden=hidden)
        await self.close(handle)
        return entries

    async def write(self, handle, data):
        reply = await self.ask(0x23, struct.pack("<BH", handle, len(data)) + data)
        assert reply[2] or reply[3:5] == struct.pack("<H", len(data))
        return reply[2]

    async def close(self, handle):
        return (await self.ask(0x24, bytes([handle])))[2]

    async def move(self, source, destination, mode=0):
        source, destination = self.spell(source), self.spell(destination)
        head = struct.pack("<BHH", mode, len(source), len(destination))
        return (await self.ask(0x30, head + source + destination))[2]

    async def delete(self, path, mode=0):
        return (await self.ask(0x31, bytes([mode]) + self.counted(path)))[2]

    async def attributes(self, path):
        return struct.unpack("<BBI", (await self.ask(0x32, self.counted(path)))[2:])

    async def set_attributes(self, path, command):
        return (await self.ask(0x33, bytes([command]) + self.counted(path)))[2]

    async def stamp(self, path):
        return struct.unpack("<BHH", (await self.ask(0x34, self.counted(path)))[2:7])

    async def cd(self, path):
        return (await self.ask(0x11, self.counted(path)))[2]

    async def pwd(self):
        reply = await self.ask(0x10)
        assert len(reply) == 13 + int.from_bytes(reply[11:13], "little")
        return reply[2], reply[13:].decode(self.encoding).replace("\\", "/")

    async def initialize(self, name, flags=1, space=0):
        return (await self.ask(0x40, struct.pack("<IB", space, flags) + self.counted(name)))[2]

    async def tell_volume(self, mode, name="USB"):
        await self.send(bytes([2, mode]) + self.counted(name))

    async def volume(self, mode=0, name="USB"):
        """Status and error code."""
        await self.tell_volume(mode, name)
        reply = await self.reply()
        return reply[1], reply[3]

    def announced(self):
        """The volume statuses broadcast so far."""
        return [data[1] for _, data in self.broadcasts if data[0] == 2]

    async def errors_for(self, path):
        """What each command that takes a path says to this one. A file `spare` must exist."""
        return {
            await self.try_open(path),
            await self.try_open(path, BOTH | CREATE),
            await self.try_open(path, LIST),
            await self.try_open(path, LIST | CREATE),
            await self.cd(path),
            await self.move(path, "//USB/loot", COPY | RECURSIVE),
            await self.move(path, "//USB/loot", RECURSIVE),
            await self.move("//USB/spare", path, COPY | FORCE),
            await self.move("//USB/spare", path, FORCE),
            await self.delete(path, FORCE | RECURSIVE),
            (await self.attributes(path))[0],
            await self.set_attributes(path, 0xF5),
            (await self.stamp(path))[0],
        }


class Site:
    """A bus with our server on it."""

    def __init__(self, nursery, paced):
        self.nursery = nursery
        self.bus = SimBus(paced=paced)
        self._joined = 0
        self._power = trio.CancelScope()

    async def serve(self, volumes, **config):
        config = ServerConfig(volumes if isinstance(volumes, dict) else {"USB": volumes}, **config)
        options = NodeOptions(address=SERVER, identity=99, max_load=100)

        async def run(task_status):
            with self._power:
                await run_server(self.bus, config, options, task_status)

        await self.nursery.start(run)

    async def stop(self):
        self._power.cancel()
        await trio.sleep(0.1)

    async def join(self, version=4, manufacturer=339):
        """With `version` None it sends no maintenance message."""
        self._joined += 1
        options = NodeOptions(0x80 + self._joined, manufacturer, 100, identity=self._joined)

        async def run(task_status):
            async with open_node(self.bus, Role.CLIENT, options, {0xAB00}) as node:
                probe = Probe(node, "utf-8" if version == 4 else "latin-1")
                task_status.started(probe)
                await probe.listen()

        probe = await self.nursery.start(run)
        if version is not None:
            self.nursery.start_soon(probe.maintain, version)
            await trio.sleep(0.05)
        return probe

    async def connect(self, volumes, **config):
        await self.serve(volumes, **config)
        return await self.join()


@contextlib.asynccontextmanager
async def open_site(paced=False):
    async with open_service_nursery() as nursery:
        yield Site(nursery, paced)
