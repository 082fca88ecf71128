"""The simulated bus between processes: a socketcand server on the loopback interface.

This is a plain `select` loop. trio's timers round up to a millisecond, which is two frames, and
the bus would add that to every turn of every conversation on it. A wire has no scheduler either,
so frames count from when they reached the socket, and the last moments of a burst are polled.
"""

import math
import select
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TextIO

from canfs.isobus.link.frame import Frame
from canfs.isobus.sim.medium import Medium
from canfs.isobus.sim.socketcand import CHANNEL, Client, frame_text

HOST = "127.0.0.1"

_MOST_CLIENTS = 250
_QUEUE_FRAMES = 32
"""A client with this many waiting is not read from, so TCP holds it back."""
_PACED_READ, _UNPACED_READ = 4096, 65536
_POLLED_SECONDS = 0.0012


class Relay:
    def __init__(
        self, port: int = 0, bitrate: int = 250_000, paced: bool = True, seed: int = 0
    ) -> None:
        self.medium = Medium(time.monotonic, bitrate, paced, seed)
        """While `run` is in another thread, touch it only within `paused`."""
        self._listener = socket.create_server((HOST, port))
        self._listener.setblocking(False)
        self.url = f"socketcand://{HOST}:{self._listener.getsockname()[1]}/{CHANNEL}"
        self._bell, self._bell_push = socket.socketpair()
        self._clients: list[Client] = []
        self._lock = threading.Lock()
        self._stopping = False
        self._log: TextIO | None = None
        self._epoch = time.time() - time.monotonic()

    def log_to(self, log: TextIO) -> None:
        """Write each frame as `candump -L` does."""

        def note(when: float, frame: Frame) -> None:
            log.write(f"({self._epoch + when:.6f}) {CHANNEL} {frame_text(frame, '#')}\n")

        self._log = log
        self.medium.taps.append(note)

    def run(self) -> None:
        """Serve until `stop`, and then close every socket."""
        try:
            readable: list[Client | socket.socket] = []
            while not self._stopping:
                with self._lock:
                    self._step(readable)
                    readers, writers, wake = self._wanted()
                timeout = max(wake - time.monotonic(), 0) if wake < math.inf else None
                readable = select.select(readers, writers, [], timeout)[0]
        finally:
            for client in self._clients:
                client.socket.close()
            for own in (self._listener, self._bell, self._bell_push):
                own.close()

    def stop(self) -> None:
        """Safe from a signal handler, and from another thread."""
        self._stopping = True
        self._ring()

    @contextmanager
    def in_thread(self) -> Iterator["Relay"]:
        thread = threading.Thread(target=self.run, name="simulated bus", daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self.stop()
            thread.join()

    @contextmanager
    def paused(self) -> Iterator[Medium]:
        with self._lock:
            yield self.medium
        self._ring()

    def _ring(self) -> None:
        with suppress(OSError):
            self._bell_push.send(b"!", socket.MSG_DONTWAIT)

    def _step(self, readable: list[Client | socket.socket]) -> None:
        for ready in readable:
            if isinstance(ready, Client):
                self._read(ready)
            elif ready is self._listener:
                self._accept()
            else:
                ready.recv(4096)
        self.medium.advance()
        now = time.monotonic()
        for client in self._clients:
            client.write(now, self._epoch + now)
        if self._log:
            self._log.flush()

    def _wanted(self) -> tuple[list[Client | socket.socket], list[Client], float]:
        """What to wait for: sockets to read, sockets to write, and a time."""
        now, wake = time.monotonic(), self.medium.next_delivery()
        wake = min(wake, self.medium.falls_idle_at - _POLLED_SECONDS)
        readers: list[Client | socket.socket] = [self._listener, self._bell]
        writers = []
        for client in self._clients:
            if len(client.queue) < _QUEUE_FRAMES:
                readers.append(client)
            if client.unsent and now < client.paused_until:
                wake = min(wake, client.paused_until)
            elif client.unsent:
                writers.append(client)
        return readers, writers, wake

    def _accept(self) -> None:
        with suppress(BlockingIOError, ConnectionError):
            connection, _ = self._listener.accept()
            if len(self._clients) < _MOST_CLIENTS:
                self._clients.append(Client(connection))
            else:
                connection.close()

    def _read(self, client: Client) -> None:
        was_listening = client.listening
        frames = client.read(_PACED_READ if self.medium.paced else _UNPACED_READ, time.monotonic())
        if client.listening and not was_listening:
            self.medium.attach(client)
        if frames:
            self.medium.send(client, frames, client.arrived_at)
        if client.gone:
            self.medium.detach(client, drain=True)
            self._clients.remove(client)
            client.socket.close()
