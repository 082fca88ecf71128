"""Real programs at the two ends of a `PtyCable`: canfs, and Debian's plptools."""

import contextlib
import os
import socket
import subprocess
import sys
from pathlib import Path

from tests.support.mounts import eventually
from tests.support.needs import need
from tests.support.processes import CANFS, PATIENCE, Process, running_service

PLPTOOLS = Path(sys.prefix, "plptools")


def running_psion(cable, variant, *folders_and_flags):
    serve = [*CANFS, "serve", f"psion:{cable.device}", "--variant", variant]
    return running_service([*serve, *folders_and_flags])


def running_mount(cable, folder, *flags):
    return running_service([*CANFS, "mount", "-f", f"psion:{cable.computer}", folder, *flags])


@contextlib.contextmanager
def running_ncpd(cable, baud, scratch):
    """Yields `plpftp(commands)`, which runs in `scratch` and returns all that it printed."""
    need(PLPTOOLS.is_dir(), "plptools is not unpacked; run scripts/setup --dev")
    shim, source = scratch / "shim.so", Path(__file__).with_name("ncpd_on_a_pty.c")
    subprocess.run(["cc", "-shared", "-fPIC", "-o", shim, source, "-ldl"], check=True)
    (library,) = PLPTOOLS.glob("usr/lib/*/plptools")
    environment = {**os.environ, "LD_LIBRARY_PATH": str(library), "TZ": "UTC", "LC_ALL": "C"}
    with socket.create_server(("127.0.0.1", 0)) as spare:
        address = f"127.0.0.1:{spare.getsockname()[1]}"

    def plpftp(*commands):
        return subprocess.run(
            [PLPTOOLS / "usr/bin/plpftp", "-p", address],
            input="\n".join([*commands, "bye", ""]),
            cwd=scratch,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="latin-1",
            timeout=PATIENCE,
        ).stdout

    ncpd = [PLPTOOLS / "usr/sbin/ncpd", "-d", "-s", cable.computer, "-b", baud, "-p", address]
    with Process(ncpd, env=environment | {"LD_PRELOAD": str(shim)}) as daemon:
        try:
            eventually(lambda: cable.bytes > 150 and "Connected to" in plpftp())
            yield plpftp
        finally:
            daemon.kill()  # it can ignore SIGTERM
