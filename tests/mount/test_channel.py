"""What passes between the kernel and pyfuse3, on a real mount."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

from tests.support.mounts import eventually, mount_status, running_mount
from tests.support.processes import PATIENCE, Process

# Lets the daemon learn of a request, and then holds it still before it reads the request.
HELD_BEFORE_READING = """
import os, signal, sys, trio
from canfs.cli.main import run

async def wait_readable(file, real=trio.lowlevel.wait_readable):
    await real(file)
    is_device = isinstance(file, int) and os.readlink(f"/proc/self/fd/{file}") == "/dev/fuse"
    if is_device and os.path.exists(sys.argv[1]):
        os.unlink(sys.argv[1])
        signal.raise_signal(signal.SIGSTOP)

trio.lowlevel.wait_readable = wait_readable
sys.exit(run(sys.argv[sys.argv.index("mount") :]))
"""


def test_a_request_that_is_withdrawn_stalls_nothing(server, local):
    mount, trigger = local / "mnt", local / "hold"
    held = [sys.executable, "-c", HELD_BEFORE_READING, trigger]
    with running_mount(server.url, mount, prefix=held) as daemon:
        os.statvfs(mount)
        trigger.touch()
        with Process(["stat", "--file-system", mount]) as caller:
            eventually(lambda: os.waitid(os.P_PID, daemon.pid, os.WSTOPPED | os.WNOHANG))
            caller.terminate()
            assert caller.wait(PATIENCE) == -signal.SIGTERM
        daemon.send_signal(signal.SIGCONT)
        for _ in range(2):  # the first may be under way before the read
            assert mount_status(mount)["pending_bytes"] == 0


def test_many_large_replies_at_once_stall_nothing(place):
    data = os.urandom(140_000)
    (place.mounted / "f").write_bytes(data)
    with open(place.mounted / "f", "rb", 0) as file, ThreadPoolExecutor(8) as readers:
        copies = readers.map(lambda _: os.pread(file.fileno(), len(data), 0), range(8))
        assert list(copies) == [data] * 8
