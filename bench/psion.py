"""A mounted Psion, on two ptys that are paced at the baud rate."""

import contextlib
import os
import random
import subprocess
import tempfile
import time
from pathlib import Path
from unittest import mock

from bench.figure import Figure
from canfs.psion.cable import open_cable
from tests.support.mounts import mount_point
from tests.support.psion.processes import running_mount, running_psion

_SIZE = 50_000


def epoc():
    """cp of 50 kB each way, ls -l and a second rsync, with EPOC at 115200 baud"""
    yield from _measure("epoc", 115_200, targets=(88, 88), plpfuse=("76%", "85%", "39 kB"))


def sibo():
    """the same with SIBO at 19200 baud"""
    yield from _measure("sibo", 19_200, targets=(83, 86), plpfuse=("78%", "86%", "122 kB"))


def _measure(variant, baud, targets, plpfuse):
    name, besides = variant.upper(), [f"plpfuse, measured apart: {each}" for each in plpfuse]
    copies = {"to": "cp UP mnt/", "from": "cp mnt/DOWN ."}
    with _mounted(variant) as run:
        for (way, command), target, beside in zip(copies.items(), targets, besides, strict=False):
            share = 100 * _SIZE / run(command)[0] / (baud / 10)
            yield Figure(f"cp of 50 kB {way} {name}", share, "% of the line", beside, target)
        run("cmp UP drive/UP; cmp DOWN drive/DOWN")
        listed = run("ls -l mnt/MANY")[1] / 1000
        yield Figure(f"ls -l of 100 files on {name}", listed, "kB", besides[2], at_most=7)
        rsync = "rsync -a --delete --out-format=%n FEW/ mnt/FEW/ >sent"
        run(rsync)
        again = run(f"{rsync}; test ! -s sent")[1] / 1000
        yield Figure(f"rsync -a --delete again on {name}", again, "kB", "no file sent", at_most=1)


@contextlib.contextmanager
def _mounted(variant):
    """Yields `run(command)`, which returns its seconds and its bytes on the cable."""
    with contextlib.ExitStack() as undo:
        folder = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="canfs-bench-")))
        sizes = {"UP": _SIZE, "drive/DOWN": _SIZE}
        sizes |= {f"drive/MANY/FILE{number:04}.TXT": 100 for number in range(100)}
        sizes |= {f"FEW/FILE{number}.TXT": 300 for number in range(4)}
        for number, (name, size) in enumerate(sizes.items()):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(random.Random(name).randbytes(size))
            os.utime(folder / name, (time.time() - 3600 - number,) * 2)
        homes = {"XDG_STATE_HOME": f"{folder}/state", "XDG_CACHE_HOME": f"{folder}/cache"}
        undo.enter_context(mock.patch.dict(os.environ, homes))
        cable = undo.enter_context(open_cable())
        undo.enter_context(running_psion(cable, variant, folder / "drive"))
        undo.enter_context(running_mount(cable, undo.enter_context(mount_point(folder / "mnt"))))

        def run(command):
            began, before = time.monotonic(), cable.bytes
            script = ["timeout", "300", "sh", "-ec", command]
            subprocess.run(script, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            return time.monotonic() - began, cable.bytes - before

        yield run
