"""The terminal on the bus: power, connections, status and volumes (4.3, 4.10, C.1)."""

import contextlib
import math
import struct
import time

import trio

from canfs.isobus.link.node import open_node
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.transport import TransferError
from tests.support.power import Powered
from tests.support.terminal import paths
from tests.support.terminal.commands import NAMES, Client, Commands, Request
from tests.support.terminal.etp_filter import WithoutEtp
from tests.support.terminal.paths import Refused
from tests.support.terminal.quirks import KINDS
from tests.support.terminal.stick import Stick

TO_SERVER, TO_CLIENT, EVERYONE = 0xAA00, 0xAB00, 0xFF
MAINTENANCE, PROPERTIES, VOLUME_STATUS = range(3)
PRESENT, IN_USE, LEAVING, REMOVED = range(4)
BUSY_WRITING = 2
CLIENT_TIMEOUT = 6
HOLD_SECONDS = 2
LONGEST_HOLD_MINUTES = 1


class Terminal(Powered):
    """`quirks` is a `Quirks`, or a name from `KINDS`. `files` go on the first stick."""

    def __init__(
        self, quirks="v4", files=None, *, sticks=None, address=0xF8, identity=1200, clock_offset=0
    ):
        super().__init__(address)
        self.quirks = KINDS[quirks] if isinstance(quirks, str) else quirks
        self.identity = identity
        self.clock_offset = clock_offset
        self.epoch = time.time()
        """Unix time when it was first switched on. Set it for stamps that repeat."""
        self.sticks = []
        self.handles = {}
        self.requests = []
        """A `Request` for each one carried out."""
        self.volume_requests = []
        """(time, mode, volume) of each Volume Status request."""
        self.keepalives = []
        """The time of each."""
        self.replays = 0
        self.stall = 0
        """Be busy for this many seconds over the next request."""
        self.before = None
        """Called with each new `Request`. May return an error code to fail it with."""
        self.after = None
        """Called with the `Request` and its answer. Returns what to send, or None for nothing."""
        self.listing_hook = None
        """Called with a folder's path and `Listed` entries. Returns the ones to list, if need be
        without end."""
        self.node = None
        self._clock = None
        self._clients = {}
        self._pulled = set()
        self._leaving = set()
        self._held_until = {}
        self._sending = {}
        self._busy = 0
        for stick in [Stick()] if sticks is None else sticks:
            self.insert(stick)
        for path, data in (files or {}).items():
            self.stick.put(path, data)

    @property
    def stick(self):
        """The primary volume."""
        return self.sticks[0]

    def now(self):
        elapsed = self._clock.current_time() - self._started if self._clock else 0
        return self.epoch + elapsed + self.clock_offset

    def count(self, *commands):
        return sum(request.command in commands for request in self.requests)

    def forget(self, keep="nothing"):
        """Restart so quickly that only the handles show it. See `Stick.roll_back` for `keep`."""
        self.handles.clear()
        self._clients.clear()
        for stick in self.sticks:
            stick.roll_back(keep)

    def power_off(self, keep="nothing"):
        super().power_off()
        self.node = None
        self.forget(keep)

    def insert(self, stick, announce=True, place=None):
        fold = str.upper if self.quirks.version >= 4 else paths.upper_a_to_z
        stick.fit(self.now, str if self.quirks.case_sensitive else fold)
        self.sticks.insert(len(self.sticks) if place is None else place, stick)
        self._pulled.discard(stick.name.upper())
        if announce:
            self._announce(stick, PRESENT)

    def pull(self, stick=None, announce=True, keep="nothing"):
        """Take a stick out without warning, and return it."""
        stick = stick or self.stick
        self.sticks.remove(stick)
        self._pulled.add(stick.name.upper())
        for number in self._handles_on(stick):
            del self.handles[number]
        stick.roll_back(keep)
        if announce:
            self._announce(stick, REMOVED)
        return stick

    def swap(self, new, announce=True):
        """Put another stick in the primary one's place, and return the old one."""
        old = self.pull(announce=announce)
        self._pulled.clear()
        self.insert(new, announce, place=0)
        for client in self._clients.values():
            client.directory = ()
        return old

    async def eject(self, stick=None):
        """The operator asks for a stick: it goes once no client holds it any more."""
        stick = stick or self.stick
        self._leaving.add(stick)
        self._held_until[stick] = trio.current_time() + HOLD_SECONDS
        self._announce(stick, LEAVING)
        with trio.move_on_after(60 * LONGEST_HOLD_MINUTES):
            while trio.current_time() < self._held_until[stick]:
                await trio.sleep_until(self._held_until[stick])
        self._leaving.remove(stick)
        return self.pull(stick) if stick in self.sticks else stick

    def volume(self, name):
        for stick in self.sticks:
            if stick.name.upper() == name.upper():
                return stick
        raise Refused(paths.NO_MEDIA if name.upper() in self._pulled else paths.NOT_FOUND)

    def close_handle(self, number):
        handle = self.handles.pop(number)
        if item := handle.item:
            if handle.writes and item.saved:
                item.saved, item.stamp = None, self.now()
            item.is_new = item.is_new and item.saved is not None

    async def serve(self, bus, task_status):
        if self._clock is None:
            self._started = trio.current_time()
            self._clock = trio.lowlevel.current_clock()
        if self.quirks.etp != "works":
            bus = WithoutEtp(bus, self.quirks.etp == "refused", lambda: self.address)
        options = NodeOptions(
            self.address, 339, max_load=100, grant=self.quirks.window, identity=self.identity
        )
        async with (
            open_node(bus, Role.SERVER, options, {TO_SERVER}) as node,
            trio.open_nursery() as self._tasks,
        ):
            self.node, self._busy = node, 0
            self._tasks.start_soon(self._beat)
            task_status.started()
            while True:
                _, source, destination, data = await node.receive()
                if destination != EVERYONE and data:
                    await self._handle(source, data)

    async def _beat(self):
        while True:
            self._send_status()
            await trio.sleep(2)
            for address, client in list(self._clients.items()):
                if trio.current_time() - client.heard > CLIENT_TIMEOUT and not self._busy:
                    del self._clients[address]
                    for number, handle in list(self.handles.items()):
                        if handle.client is client:
                            self.close_handle(number)

    def _send_status(self):
        if self.node:
            status = bytes([0, self._busy, len(self.handles)]).ljust(8, b"\xff")
            self.node.post(TO_CLIENT, EVERYONE, status, priority=5)

    async def _handle(self, source, data):
        command = data[0]
        client = self._clients.setdefault(source, Client())
        client.heard = trio.current_time()
        if command == MAINTENANCE:
            client.version = data[1]
            self.keepalives.append(client.heard)
        elif command == PROPERTIES:
            abilities = 3 if self.quirks.version >= 3 else 1
            self._send(source, bytes([1, self.quirks.version, self.quirks.handles, abilities]))
        elif command == VOLUME_STATUS and self.quirks.version >= 3:
            self._volume_status(source, client, data)
        elif command in NAMES and len(data) > 1:
            await self._transact(source, client, data)
        elif self.quirks.version >= 3:
            self.node.nack(TO_SERVER, source, command)

    async def _transact(self, source, client, data):
        last_tan = client.last_request[1:2]
        if data[1:2] == last_tan or (self.quirks.tan_ff_bug and data[1] == 0xFF and last_tan):
            self.replays += 1
            if data[1:2] == last_tan and data != client.last_request and self.quirks.version >= 4:
                self._send(source, data[:2] + bytes([paths.TAN_ERROR]))
            elif source not in self._sending:
                self._send(source, client.last_answer)
            return
        request = Request(NAMES[data[0]], data, trio.current_time())
        self.requests.append(request)
        await self._take_time(request)
        request.error = (self.before and self.before(request)) or 0
        if self.node is None:
            return
        client = self._clients.setdefault(source, Client())
        name = self.node.name_of(source)
        client.manufacturer = name.manufacturer if name else 0
        answer = Commands(self, client, request).answer()
        client.last_request, client.last_answer, client.heard = data, answer, trio.current_time()
        if answer := (self.after(request, answer) if self.after else answer):
            self._send(source, answer)

    async def _take_time(self, request):
        seconds, self.stall = self.stall, 0
        closed = self.handles.get(request.data[2]) if request.command == "close" else None
        if request.command in ("move", "delete") or (closed and closed.writes):
            seconds += self.quirks.busy_seconds
        if seconds:
            self._busy = BUSY_WRITING
            for _ in range(math.ceil(seconds / 0.2)):
                self._send_status()
                await trio.sleep(0.2)
            self._busy = 0
            self._send_status()
            for client in self._clients.values():
                client.heard = trio.current_time()

    def _volume_status(self, source, client, data):
        mode, length = struct.unpack_from("<BH", data.ljust(4, b"\xff"), 1)
        name = data[4 : 4 + length].decode("latin-1").strip("\\")
        self.volume_requests.append((trio.current_time(), mode, name))
        current = client.directory or [stick.name for stick in self.sticks]
        name = name or (current[0] if current else "")
        try:
            stick = self.volume(name)
        except Refused as refusal:
            answer = (REMOVED, 0) if refusal.code == paths.NO_MEDIA else (0xFF, refusal.code)
            self._send(source, _volume_message(name, *answer))
            return
        if mode & 1:
            self._held_until[stick] = trio.current_time() + HOLD_SECONDS
        if stick in self._leaving:
            self._send(source, _volume_message(name, LEAVING))
        elif mode & 2 and stick.removable:
            self._tasks.start_soon(self.eject, stick)
        elif mode & 2:
            self._send(source, _volume_message(name, 0xFF, paths.INVALID_ACCESS))
        else:
            status = IN_USE if mode & 1 or self._handles_on(stick) else PRESENT
            self._send(source, _volume_message(name, status))

    def _handles_on(self, stick):
        return [number for number, handle in self.handles.items() if handle.stick is stick]

    def _announce(self, stick, status):
        if self.quirks.version >= 3:
            self._send(EVERYONE, _volume_message(stick.name, status))

    def _send(self, destination, data):
        if self.node is None:
            return
        if len(data) <= 8:
            self.node.post(TO_CLIENT, destination, data.ljust(8, b"\xff"))
        else:
            self._sending[destination] = data
            self._tasks.start_soon(self._transfer, self.node, destination, data)

    async def _transfer(self, node, destination, data):
        try:
            with contextlib.suppress(TransferError):
                await node.send(TO_CLIENT, destination, data)
        finally:
            if self._sending.get(destination) is data:
                del self._sending[destination]


def _volume_message(name, status, error=0):
    raw = name.encode("latin-1", "replace")
    return struct.pack("<BBBBH", VOLUME_STATUS, status, LONGEST_HOLD_MINUTES, error, len(raw)) + raw
