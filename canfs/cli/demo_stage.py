"""The demo's stage: real programs in a throwaway folder, each shown as it is run."""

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
from typing import TYPE_CHECKING

from canfs.cli.errors import Exit, Failure
from canfs.mount import mountpoint

if TYPE_CHECKING:
    from rich.console import Console

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_MOUNT_SECONDS = 30
_STOP_SECONDS = 10


class Stage:
    def __init__(self, console: "Console", folder: Path, mount: str, undo: ExitStack) -> None:
        self.console = console
        self.folder = folder
        self.mount = folder / mount
        self.undo = undo
        self.environment = {
            **os.environ,
            "PATH": os.pathsep.join([*os.get_exec_path(), os.path.dirname(sys.executable)]),
        }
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
        self.undo.callback(_stop, service)
        self._services.append((service, log))

    def wait_until_mounted(self) -> None:
        deadline = time.monotonic() + _MOUNT_SECONDS
        while not mountpoint.mounted_at(str(self.mount)):
            for service, log in self._services:
                if service.poll() is not None:
                    lines = log.read_text(errors="replace").splitlines() or ["a program stopped"]
                    raise Failure(lines[-1].removeprefix("canfs: "))
            if time.monotonic() > deadline:
                raise Failure(f"the mount was not ready after {_MOUNT_SECONDS} s; try again")
            time.sleep(0.02)

    def show(self, command: str, remark: str = "") -> None:
        self.console.print("$ ", style="dim", end="")
        self.console.print(f"{command:<40}" if remark else command, style="bold cyan", end="")
        self.console.print(remark and f"# {remark}", style="dim")

    def run(self, command: str) -> str:
        done = subprocess.run(
            command.split(), cwd=self.folder, capture_output=True, text=True, errors="replace"
        )
        if done.returncode:
            complaint = done.stderr.partition("\n")[0]
            raise Failure(f"'{command}' failed ({complaint}); please report this")
        return done.stdout

    def check(self, command: str, source: str, copy: str) -> int:
        """Compare the two where they lie on the disk, and return their size."""
        files = _contents(self.folder / source)
        if files != _contents(self.folder / copy):
            raise Failure(f"'{command}' left a copy that differs; please report this")
        return sum(map(len, files.values()))

    def open_shell(self, introduction: str) -> None:
        self.console.print(f"\n{introduction} 'exit' deletes it all.", style="bold")
        # Ctrl-C now belongs to the shell. Unlike SIG_IGN, a handler is not inherited.
        signal.signal(signal.SIGINT, lambda *_: None)
        shell = shutil.which(os.environ.get("SHELL", "")) or "sh"
        with subprocess.Popen([shell], cwd=self.mount, env=self.environment) as process:
            try:
                process.wait()
            finally:
                process.send_signal(signal.SIGHUP)


@contextmanager
def open_stage(mount: str) -> Iterator[Stage]:
    """However the block ends, nothing stays running, mounted or on the disk."""
    from rich.console import Console

    if not shutil.which("rsync"):
        raise Failure("the demo needs rsync; install it (sudo apt install rsync)")
    console = Console(highlight=False, markup=False, soft_wrap=True)
    with ExitStack() as undo:
        for number in _STOPPING:
            if signal.getsignal(number) != signal.SIG_IGN:
                undo.callback(signal.signal, number, signal.signal(number, _give_up))
        folder = Path(tempfile.mkdtemp(prefix="canfs-demo-")).resolve()
        undo.callback(_clear_away, folder, mount)
        (folder / mount).mkdir()
        mountpoint.prepare(str(folder / mount))
        try:
            yield Stage(console, folder, mount, undo)
        finally:
            _ignore_signals()


def _contents(path: Path) -> dict[Path, bytes]:
    return {
        file.relative_to(path): file.read_bytes()
        for file in (path, *path.rglob("*"))
        if file.is_file()
    }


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


def _clear_away(folder: Path, mount: str) -> None:
    if mountpoint.mounted_at(str(folder / mount)):
        mountpoint.unmount(str(folder / mount), lazy=True)
    shutil.rmtree(folder)
