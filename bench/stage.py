"""A bus, a server and a mount for one row, and the instruments on them."""

import contextlib
import math
import os
import random
import re
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

from canfs.isobus.link.frame import parse
from canfs.isobus.link.transport import ETP_DATA, TP_DATA
from canfs.isobus.link.wire import frame_bits
from canfs.isobus.sim.relay import Relay
from canfs.mount import mountpoint
from tests.support.processes import (
    CANFS,
    running_server,
    running_service,
    running_terminal,
    terminal_in_thread,
)

BITRATE = 250_000
DEFAULT_LOAD = 80
LISTINGS_EXPIRE = 5.5
_FILE_SERVER_PGNS = (0xAA00, 0xAB00)
_QUIET_SECONDS = 0.3
_PATIENCE = 900


@dataclass
class Run:
    seconds: float
    frames: list
    """Every frame from its start until the bus fell quiet, whoever sent it."""

    @property
    def wire_limit(self):
        """Bytes a second, had the wire carried nothing but this run's data frames."""
        bits = [frame_bits(f) for f in self.frames if parse(f).pgn in (TP_DATA, ETP_DATA)]
        return 7 * BITRATE * len(bits) / sum(bits)


class Stage:
    """Commands run in `folder`, where `usb` is served and `mnt` is the mount point."""

    def __init__(self, folder, relay, undo):
        self.folder, self.relay, self._undo = folder, relay, undo
        self.server = self.mount = None
        self.log = []
        if relay.medium.paced:
            with relay.paused() as wire:
                self.log = wire.tap()

    def make(self, path, size, count=1):
        """Files of random bytes. `path` is formatted with a number."""
        for number in range(count):
            self.write(path.format(number), random.Random(path + str(number)).randbytes(size))

    def write(self, path, data):
        """A file that was last changed an hour ago."""
        file = self.folder / path
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_bytes(data)
        os.utime(file, (time.time() - 3600,) * 2)

    def serve(self, max_load=100):
        server = running_server(self.relay.url, self.folder / "usb", max_load=max_load)
        self.server = self._undo.enter_context(server)

    def serve_terminal(self, quirks):
        usb = self.folder / "usb"
        flags = ("--quirks", quirks, "--load", usb, "--save", usb)
        self.server = self._undo.enter_context(running_terminal(self.relay.url, "v3", *flags))

    def host(self, terminal):
        """Run a `Terminal` in this process, so for counts and not for rates. Returns its `call`."""
        return self._undo.enter_context(terminal_in_thread(self.relay.url, terminal))

    def start_mount(self, max_load=100, *flags):
        if self.mount:
            self.mount.stop()
        command = [*CANFS, "mount", "-f", self.relay.url, self.folder / "mnt", *flags]
        self.mount = self._undo.enter_context(running_service([*command, "--max-load", max_load]))

    def run(self, command):
        """Run a shell command to its end."""
        self._wait_until_quiet()
        first, began = len(self.log), time.monotonic()
        self.shell(command)
        seconds = time.monotonic() - began
        self._wait_until_quiet()
        return Run(seconds, [frame for _, frame in self.log[first:]])

    def shell(self, command):
        """Run a shell command beside whatever else goes on, and say how long it took."""
        began = time.monotonic()
        # A timeout here would make `run` poll, and so round the time up by as much as 50 ms.
        limited = ["timeout", str(_PATIENCE), "sh", "-ec", command]
        subprocess.run(limited, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)
        return time.monotonic() - began

    @contextlib.contextmanager
    def meanwhile(self, *command):
        """Keep a program running throughout the block."""
        with subprocess.Popen(command, cwd=self.folder) as program:
            try:
                yield
                assert program.poll() is None, f"{command} ended too soon"
            finally:
                program.terminate()

    @contextlib.contextmanager
    def neighbours(self, percent):
        """Other nodes, at the priority that loses arbitration to every frame of ours."""
        with self.relay.paused() as wire:
            background = wire.add_background(percent / 100, priority=7)
        try:
            yield background
        finally:
            with self.relay.paused() as wire:
                wire.detach(background)

    def load_over(self, seconds):
        """Wait, and return the percentage of that time in which the wire was busy."""
        with self.relay.paused() as wire:
            began, bits = time.monotonic(), wire.bits
        time.sleep(seconds)
        with self.relay.paused() as wire:
            return 100 * (wire.bits - bits) / BITRATE / (time.monotonic() - began)

    def _wait_until_quiet(self):
        """So that frames which a command leaves for later still count against it."""
        seen = None
        while seen is None or not all(_is_heartbeat(frame) for _, frame in self.log[seen:]):
            seen = len(self.log)
            time.sleep(_QUIET_SECONDS)


@contextlib.contextmanager
def open_stage(paced=True):
    with contextlib.ExitStack() as undo:
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="canfs-bench-")))
        for name in ("usb", "mnt"):
            (folder / name).mkdir()
        undo.callback(_unmount, str(folder.resolve() / "mnt"))
        homes = {"XDG_STATE_HOME": f"{folder}/state", "XDG_CACHE_HOME": f"{folder}/cache"}
        undo.enter_context(mock.patch.dict(os.environ, homes))
        yield Stage(folder, undo.enter_context(Relay(0, BITRATE, paced).in_thread()), undo)


def frames_for(size):
    return math.ceil(size / 7)


def cpu_seconds(process):
    """User and system time of all its threads, from the clock that clock_getcpuclockid names."""
    return time.clock_gettime(~process.pid << 3 | 2)


def peak_megabytes(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+) kB", status)[1]) * 1024 / 1e6


def _is_heartbeat(frame):
    return parse(frame).pgn in _FILE_SERVER_PGNS and frame.data[0] == 0


def _unmount(path):
    if mountpoint.mounted_at(path):
        mountpoint.unmount(path, lazy=True)
