"""The demo's stage: a simulated bus, and a real server and mount on it, in a throwaway folder."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FrameType

from canfs.cli.errors import Exit, Failure
from canfs.isobus.sim import tractor
from canfs.isobus.sim.relay import Relay
from canfs.mount import mountpoint

STICK, MOUNT = "usb", "tractor"

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_MOUNT_SECONDS = 30
_STOP_SECONDS = 10


class Farm:
    def __init__(self, folder: Path, relay: Relay, undo: ExitStack) -> None:
        self.folder = folder
        self.relay = relay
        self.environment = {
            **os.environ,
            "BUS": relay.url,
            "PATH": os.pathsep.join([*os.get_exec_path(), os.path.dirname(sys.executable)]),
        }
        self._undo = undo
        self._services: list[tuple[subprocess.Popen[bytes], Path]] = []

    def start(self, *arguments: str) -> None:
        """Run a canfs command in the background, out of reach of the terminal's Ctrl-C."""
        log = self.folder / f".{arguments[0]}.log"
        private = {f"XDG_{kind}_HOME": str(self.folder / ".xdg") for kind in ("STATE", "CACHE")}
        # So that not even `kill -9` of the demo leaves anything running.
        tether = ["setpriv", "--pdeathsig", "TERM"] if shutil.which("setpriv") else []
        with log.open("wb") as output:
            service = subprocess.Popen(
                [*tether, sys.executable, "-m", "canfs", *arguments],
                cwd=self.folder,
                env={**self.environment, **private},
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        self._undo.callback(_stop, service)
        self._services.append((service, log))

    def wait_until_mounted(self) -> None:
        deadline = time.monotonic() + _MOUNT_SECONDS
        while not mountpoint.mounted_at(str(self.folder / MOUNT)):
            for service, log in self._services:
                if service.poll() is not None:
                    lines = log.read_text(errors="replace").splitlines() or ["a program stopped"]
                    raise Failure(lines[-1].removeprefix("canfs: "))
            if time.monotonic() > deadline:
                raise Failure(f"the mount was not ready after {_MOUNT_SECONDS} s; try again")
            time.sleep(0.02)


@contextmanager
def open_farm() -> Iterator[Farm]:
    """However the block ends, nothing stays running, mounted or on the disk."""
    with ExitStack() as undo:
        for number in _STOPPING:
            if signal.getsignal(number) != signal.SIG_IGN:
                undo.callback(signal.signal, number, signal.signal(number, _give_up))
        folder = Path(tempfile.mkdtemp(prefix="canfs-demo-")).resolve()
        undo.callback(_clear_away, folder)
        (folder / MOUNT).mkdir()
        mountpoint.prepare(str(folder / MOUNT))
        tractor.write_files(folder / STICK, tractor.stick_files())
        tractor.write_files(folder, tractor.office_files())
        try:
            yield Farm(folder, undo.enter_context(Relay().in_thread()), undo)
        finally:
            _ignore_signals()


def _give_up(number: int, frame: FrameType | None) -> None:
    _ignore_signals()
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    raise Failure(f"stopped by {signal.Signals(number).name}", Exit.TERMINATED)


def _ignore_signals() -> None:
    """A second Ctrl-C must not cut the clearing up short."""
    for number in _STOPPING:
        signal.signal(number, signal.SIG_IGN)


def _stop(service: subprocess.Popen[bytes]) -> None:
    service.terminate()
    try:
        service.wait(_STOP_SECONDS)
    except subprocess.TimeoutExpired:
        service.kill()
        service.wait()


def _clear_away(folder: Path) -> None:
    if mountpoint.mounted_at(str(folder / MOUNT)):
        mountpoint.unmount(str(folder / MOUNT), lazy=True)
    shutil.rmtree(folder)
