"""Real canfs processes on a bus of their own, on a free loopback port.

    with running_bus() as bus, running_server(bus.url, folder):
        run_canfs("ls", bus.url)

The bus is unpaced unless asked, but a node still paces itself without `--max-load 100`.
"""

import contextlib
import os
import select
import socket
import subprocess
import sys
import tempfile
import threading
import uuid
from pathlib import Path

import trio

from canfs.isobus.link.adapters import find_bus

CANFS = [sys.executable, "-m", "canfs"]
PROJECT = Path(__file__).parents[2]
PATIENCE = 60


def run_canfs(*arguments, timeout=PATIENCE, **popen):
    command = [*CANFS, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **popen)


class Process(subprocess.Popen):
    """Stopped on leaving its `with` block."""

    def __init__(self, command, **popen):
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        command = [str(word) for word in command]
        popen = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, **popen}
        super().__init__(command, stderr=self._log, text=True, **popen)

    @property
    def log(self):
        """Its standard error so far."""
        return os.pread(self._log.fileno(), 1 << 24, 0).decode(errors="replace")

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.terminate()
        try:
            return self.wait(PATIENCE)
        finally:
            self.kill()

    def __exit__(self, *failure):
        self.stop()
        if any(failure):
            sys.stderr.write(self.log)
        self._log.close()
        super().__exit__(*failure)


@contextlib.contextmanager
def running_bus(*flags, paced=False, port=0):
    """`canfs bus`, as a `Process` with a `url` and a `port`."""
    command = [*CANFS, "bus", "--port", port, *([] if paced else ["--unpaced"]), *flags]
    with Process(command) as bus:
        bus.url = bus.stdout.readline().strip()
        assert bus.url, f"canfs bus did not start: {bus.log}"
        bus.port = int(bus.url.rpartition(":")[2].partition("/")[0])
        yield bus


@contextlib.contextmanager
def running_service(command, **popen):
    """A `Process` that has told systemd it is ready."""
    address = f"canfs-test-{uuid.uuid4().hex}"
    environment = {**os.environ, "NOTIFY_SOCKET": f"@{address}"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{address}")
        with Process(command, env=environment, **popen) as service:
            while True:
                ready = select.select([manager, service.stdout], [], [], PATIENCE)[0]
                assert manager in ready, f"{command} did not get ready: {service.log}"
                if b"READY=1" in manager.recv(4096):
                    break
            yield service


def running_server(url, *folders_and_flags, max_load=100):
    """`canfs serve`, once it is on the bus."""
    return running_service([*CANFS, "serve", url, "--max-load", max_load, *folders_and_flags])


def running_terminal(url, kind="v4", *flags):
    """The test terminal as a process. Its `--help` has the flags."""
    command = [sys.executable, "-m", "tests.support.terminal", url, kind, *flags]
    return running_service(command, cwd=PROJECT)


@contextlib.contextmanager
def terminal_in_thread(url, terminal):
    """A `Terminal` on a real bus, with its sticks and log within the test's reach.

    Yields `call(function, *args)`, which runs a method, async or not, in the terminal's thread.
    """
    started, state = threading.Event(), {}

    async def serve():
        async with trio.open_nursery() as nursery:
            await terminal.start(nursery, find_bus(url))
            state.update(token=trio.lowlevel.current_trio_token(), scope=nursery.cancel_scope)
            started.set()
            await trio.sleep_forever()

    async def invoke(function, args):
        result = function(*args)
        return await result if hasattr(result, "__await__") else result

    def call(function, *args):
        return trio.from_thread.run(invoke, function, args, trio_token=state["token"])

    thread = threading.Thread(target=trio.run, args=[serve], daemon=True)
    thread.start()
    assert started.wait(PATIENCE), "the terminal did not come onto the bus"
    try:
        yield call
    finally:
        state["token"].run_sync_soon(state["scope"].cancel)
        thread.join()
