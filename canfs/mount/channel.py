"""The messages between the kernel and pyfuse3, which all pass through here.

Left alone with /dev/fuse, pyfuse3 waits until it is readable and then reads it, blocking. If a
signal withdraws the request in between, that read holds the whole process until the next one. So
pyfuse3 gets a socket in the device's place, where what is readable stays so, and only this module
reads the device, without blocking.

On the way it does two things that pyfuse3 has no means for. It settles the terms of the mount, in
INIT. And it notes who made each call on an open file, and how: pyfuse3 passes on only the file's
handle, so that is swapped for a ticket which `Channel.call` redeems. The layouts are those of
<linux/fuse.h>, which only ever grow at the end.
"""

import errno
import logging
import mmap
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass

import pyfuse3
import trio

from canfs.tasks import open_service_nursery

log = logging.getLogger(__name__)

# A request that finds no free task waits, even `df`. Idle tasks end by themselves.
_MAX_REQUESTS = 256
# A message has to fit the socket's buffer. The kernel splits larger calls.
_MAX_DATA = 128 * 1024
_MAX_PAGES = _MAX_DATA // mmap.PAGESIZE + 1  # a caller's buffer may start inside a page
_MAX_MESSAGE = (_MAX_PAGES + 1) * mmap.PAGESIZE
# What touching one byte of a mapped file may fetch. The usual 128 kB take 10 s.
_READ_AHEAD = 16 * 1024

_REQUEST = struct.Struct("=4xIQ16xI4x")  # opcode, unique, thread
_REPLY = struct.Struct("=4xiQ")  # error, unique
_HANDLE = struct.Struct("=Q")
_WRITE_FLAGS = struct.Struct("=20xI8xI")  # of the write, and of the open file just now
_OFFER = struct.Struct("=8x3I")  # read-ahead, flags, more flags
_TERMS = struct.Struct("=IIIIIIIHHI")

_READ, _WRITE, _FSYNC, _FLUSH, _INIT, _READDIRPLUS = 15, 16, 20, 25, 26, 44
_ON_A_HANDLE = {_READ, _WRITE, _FSYNC, _FLUSH, _READDIRPLUS}
_WRITE_KILLS_SET_ID = 1 << 2
_WE_KILL_SET_ID, _SETS_MAX_PAGES, _HAS_MORE_FLAGS = 1 << 19, 1 << 22, 1 << 30
_DIRECT_IO_ALLOWS_MMAP = 1 << 4  # of the further flags

_in_pyfuse3 = ContextVar("in_pyfuse3", default=False)


@dataclass(frozen=True, slots=True)
class Call:
    """A request on an open file or folder."""

    handle: int
    thread: int
    """0 for the kernel itself, and for a thread in another container."""
    appends: bool = False
    """A write under O_APPEND. The pages of a shared map are written without it."""
    unprivileged: bool = False
    """A write that takes away set-user-ID and set-group-ID."""


class Channel(trio.abc.Instrument):
    def __init__(self) -> None:
        self.maps_direct_files = False
        """Whether the kernel can share a map of a file that bypasses its cache. Since Linux 6.6."""
        self._calls: dict[int, Call] = {}
        self._init: int | None = None
        self._reply = memoryview(bytearray(_MAX_MESSAGE))

    def call(self, ticket: int) -> Call:
        """`ticket` stands for the handle in read, write, flush, fsync and readdir."""
        return self._calls[ticket]

    @contextmanager
    def replacing(self, descriptor: int) -> Iterator[None]:
        """Put the socket in the place of pyfuse3's device, for the length of the block."""
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        with self._socket, theirs:
            for end in (self._socket, theirs):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 * _MAX_MESSAGE)
            self._socket.setblocking(False)
            self._device = os.dup(descriptor)
            os.set_blocking(self._device, False)
            os.dup2(theirs.fileno(), descriptor, inheritable=False)
            try:
                yield
            finally:
                os.dup2(self._device, descriptor, inheritable=False)
                os.close(self._device)

    async def serve(self) -> None:
        """Answer the kernel until the unmount, or `pyfuse3.terminate`."""
        async with open_service_nursery() as nursery:
            nursery.start_soon(self._pass_requests)
            trio.lowlevel.add_instrument(self)
            outside = _in_pyfuse3.set(True)
            try:
                await pyfuse3.main(max_tasks=_MAX_REQUESTS)
            finally:
                _in_pyfuse3.reset(outside)
                trio.lowlevel.remove_instrument(self)

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        """Pass each reply on before the next is made: pyfuse3 would block on a full socket."""
        if task.context.get(_in_pyfuse3):
            with suppress(BlockingIOError):
                while size := self._socket.recv_into(self._reply):
                    self._pass_reply(self._reply[:size])

    async def _pass_requests(self) -> None:
        buffer = memoryview(bytearray(_MAX_MESSAGE))
        while True:
            await trio.lowlevel.wait_readable(self._device)
            try:
                request = buffer[: os.readv(self._device, [buffer])]
            except (BlockingIOError, FileNotFoundError):  # it was withdrawn
                continue
            except OSError as error:
                if error.errno != errno.ENODEV:
                    raise
                pyfuse3.terminate()
                return
            self._note(request)
            await self._send(request)

    async def _send(self, request: memoryview) -> None:
        while True:
            with suppress(BlockingIOError):
                self._socket.send(request)
                return
            await trio.lowlevel.wait_writable(self._socket)

    def _note(self, request: memoryview) -> None:
        opcode, unique, thread = _REQUEST.unpack_from(request)
        body = request[_REQUEST.size :]
        if opcode == _INIT:
            self._init = unique
            self._read_offer(body)
        elif opcode in _ON_A_HANDLE:
            (handle,) = _HANDLE.unpack_from(body)
            how, flags = _WRITE_FLAGS.unpack_from(body) if opcode == _WRITE else (0, 0)
            self._calls[unique] = Call(
                handle, thread, bool(flags & os.O_APPEND), bool(how & _WRITE_KILLS_SET_ID)
            )
            _HANDLE.pack_into(body, 0, unique)

    def _pass_reply(self, reply: memoryview) -> None:
        failure, unique = _REPLY.unpack_from(reply)
        self._calls.pop(unique, None)
        if unique == self._init and not failure:
            self._init = None
            self._amend_terms(reply[_REPLY.size :])
        try:
            os.write(self._device, reply)
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):  # nobody waits for it any more
                log.error("the kernel refused a reply: %s", error.strerror)

    def _read_offer(self, offer: memoryview) -> None:
        _, flags, more = _OFFER.unpack_from(bytes(offer).ljust(_OFFER.size, b"\0"))
        self.maps_direct_files = bool(flags & _HAS_MORE_FLAGS and more & _DIRECT_IO_ALLOWS_MMAP)
        # Not offered these, libfuse keeps its buffers small, and leaves set-ID bits to the kernel.
        flags &= ~(_SETS_MAX_PAGES | _WE_KILL_SET_ID)
        struct.pack_into("=II", offer, 8, _READ_AHEAD, flags)

    def _amend_terms(self, terms: memoryview) -> None:
        major, minor, ahead, flags, queue, _, tick, _, align, more = _TERMS.unpack_from(terms)
        flags |= _SETS_MAX_PAGES
        if self.maps_direct_files:
            flags |= _HAS_MORE_FLAGS
            more |= _DIRECT_IO_ALLOWS_MMAP
        _TERMS.pack_into(
            terms, 0, major, minor, ahead, flags, queue, _MAX_DATA, tick, _MAX_PAGES, align, more
        )
