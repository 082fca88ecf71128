"""Any python-can interface. Their calls block, so a thread reads and another writes, in batches."""

import errno
import io
import queue
import threading
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import can
import trio

from canfs.errors import BusError
from canfs.isobus.link.adapters import drivers
from canfs.isobus.link.adapters.meter import SerialPace
from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.link.port import Bus

_TRANSMIT_QUEUE = 32
_RECEIVE_QUEUE = 4096
_POLL = 0.1
_RETRY_PAUSE = 0.002
_GIVE_UP_AFTER = 2.0
_OPTIONS: dict[str, dict[str, Any]] = {"slcan": {"timeout": _POLL}}  # or it polls each millisecond
# These also mark as sent what other programs on this machine send, and do not echo unless asked.
_SHARED_WITH_PROGRAMS = ("SocketcanBus", "KvaserBus")


class PythonCanBus:
    def __init__(self, interface: str, channel: str, bitrate: int) -> None:
        self.label = f"{interface}:{channel}"
        self.bitrate = bitrate
        self._interface = interface
        self._channel = int(channel) if channel.isdecimal() and interface != "virtual" else channel
        if interface == "udp_multicast":
            raise BusError("udp_multicast would flood the network; use 'canfs bus' instead")
        if interface not in can.VALID_INTERFACES:
            known = ", ".join(sorted(can.VALID_INTERFACES - {"udp_multicast"}))
            raise BusError(f"{self.label}: no interface is called {interface}; use one of {known}")

    async def open(self) -> "ThreadedPort":
        return ThreadedPort(self, await trio.to_thread.run_sync(self._connect), owned=True)

    def _connect(self) -> can.BusABC:
        options = {"bitrate": self.bitrate, **_OPTIONS.get(self._interface, {})}
        try:
            return can.Bus(self._channel, self._interface, ignore_config=True, **options)
        except Exception as error:  # each driver has its own idea of what to raise
            trouble = drivers.explain(self._interface, error)
        # Not chained: the traceback would keep the half-opened adapter, and so its tty, alive.
        raise BusError(f"{self.label}: {trouble}")


class BorrowedBus:
    """The caller's own bus, which stays open. Nobody else may read from it."""

    def __init__(self, adapter: can.BusABC, bitrate: int) -> None:
        self.label = str(adapter.channel_info)
        self.bitrate = bitrate
        self._adapter = adapter

    async def open(self) -> "ThreadedPort":
        await trio.lowlevel.checkpoint()
        return ThreadedPort(self, self._adapter, owned=False)


def from_message(message: can.Message) -> Frame:
    data = bytes(message.data[:8])
    if message.is_error_frame:
        return Frame(message.arbitration_id, data, Kind.ERROR)
    if message.is_extended_id and not message.is_remote_frame and not message.is_fd:
        return Frame(message.arbitration_id & 0x1FFFFFFF, data)
    return Frame(message.arbitration_id & 0x7FF, data, Kind.STANDARD)


def _serial_lines(adapter: can.BusABC) -> list[io.RawIOBase]:
    """Each driver has its own name for its `serial.Serial`."""
    return [each for each in vars(adapter).values() if isinstance(each, io.RawIOBase)]


class ThreadedPort:
    def __init__(self, bus: Bus, adapter: can.BusABC, *, owned: bool) -> None:
        self._label = bus.label
        self._pace = SerialPace(bus.bitrate) if _serial_lines(adapter) else None
        self._marks_echoes = not any(
            kind.__name__ in _SHARED_WITH_PROGRAMS for kind in type(adapter).__mro__
        )
        self._adapter = adapter
        self._owned = owned
        self._received: deque[Frame] = deque(maxlen=_RECEIVE_QUEUE)
        self._to_send: queue.SimpleQueue[Frame | None] = queue.SimpleQueue()
        self._token = trio.lowlevel.current_trio_token()
        self._waiter: trio.Event | None = None
        self._woken: trio.Event | None = None
        self._failure: Exception | None = None
        self._closed = False
        self._threads = [
            threading.Thread(target=work, name=f"canfs {bus.label}", daemon=True)
            for work in (self._read, self._write)
        ]
        for thread in self._threads:
            thread.start()

    async def receive(self) -> list[Frame]:
        await trio.lowlevel.checkpoint()
        while True:
            self._waiter = waiter = trio.Event()  # before looking, or a wake-up could be missed
            if frames := self.receive_nowait():
                self._waiter = None
                return frames
            await waiter.wait()

    def receive_nowait(self) -> list[Frame]:
        self._check()
        return [self._received.popleft() for _ in range(len(self._received))]

    def offer(self, frames: Sequence[Frame]) -> int:
        self._check()
        taken = frames[: max(0, _TRANSMIT_QUEUE - self._to_send.qsize())]
        for frame in taken:
            self._to_send.put(frame)
        return len(taken)

    def close(self) -> None:
        self._closed = True
        self._to_send.put(None)
        for thread in self._threads:
            thread.join(2 * _POLL)  # so that no reader is left to steal a borrowed bus's frames
        if self._owned:
            with suppress(Exception):  # an unplugged adapter fails in its driver's own way
                self._adapter.shutdown()
            # That may not have got as far. While its tty is open, a stick returns under a new name.
            for line in _serial_lines(self._adapter):
                with suppress(OSError):
                    line.close()

    def _check(self) -> None:
        if self._failure is not None:
            raise BusError(f"{self._label}: {self._failure}; check the adapter") from self._failure

    def _wake(self) -> None:
        waiter = self._waiter
        if waiter is not None and waiter is not self._woken:
            self._woken = waiter
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(waiter.set)

    def _read(self) -> None:
        while not self._closed and self._failure is None:
            try:
                message = self._adapter.recv(_POLL)
                if message is None or self._is_echo(message):
                    continue
                self._received.append(frame := from_message(message))
                if self._pace:
                    self._pace.heard(frame)
            except (ValueError, IndexError):  # a garbled line from a serial adapter
                self._received.append(Frame(0, b"", Kind.ERROR))
            except Exception as error:
                self._failure = error
            self._wake()

    def _is_echo(self, message: can.Message) -> bool:
        return self._marks_echoes and not message.is_rx and not message.is_error_frame

    def _write(self) -> None:
        try:
            while (frame := self._to_send.get()) is not None:
                while self._pace and (pause := self._pace.time_to_room()) > 0:
                    time.sleep(pause)
                self._transmit(frame)
                if self._pace:
                    self._pace.sent(frame)
        except Exception as error:
            self._failure = error
            self._wake()

    def _transmit(self, frame: Frame) -> None:
        identifier, data, kind = frame
        extended = kind is Kind.EXTENDED
        message = can.Message(arbitration_id=identifier, data=data, is_extended_id=extended)
        give_up = time.monotonic() + _GIVE_UP_AFTER
        while True:
            try:
                return self._adapter.send(message, _POLL)
            except can.CanError as error:
                # Drivers share no code for a full queue, so any refusal is waited out for a while.
                gone = error.error_code in (errno.ENETDOWN, errno.ENODEV, errno.ENXIO)
                if gone or self._closed or time.monotonic() > give_up:
                    raise
                time.sleep(_RETRY_PAUSE)
