"""Real mounts, and a shell to try them with."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from canfs.mount import mountpoint
from tests.support.needs import need
from tests.support.processes import CANFS, PATIENCE, run_canfs, running_service


def need_fuse():
    usable = os.access("/dev/fuse", os.R_OK | os.W_OK) and shutil.which("fusermount3")
    need(usable, "mounting needs /dev/fuse and fusermount3")


def need_programs(*names):
    for name in names:
        need(shutil.which(name), f"{name} is not installed")


def is_mounted(folder):
    return mountpoint.mounted_at(str(folder)) is not None


@contextlib.contextmanager
def mount_point(folder):
    """Make the folder, and leave nothing mounted there."""
    need_fuse()
    folder.mkdir(exist_ok=True)
    try:
        yield folder
    finally:
        if is_mounted(folder) and run_canfs("umount", folder).returncode and is_mounted(folder):
            mountpoint.unmount(str(folder), lazy=True)


@contextlib.contextmanager
def running_mount(url, folder, *flags, max_load=100, prefix=()):
    """`canfs mount --foreground`, once it is usable."""
    command = [*CANFS, "mount", url, folder, "--foreground", "--max-load", max_load, *flags]
    with mount_point(folder), running_service([*prefix, *command]) as process:
        yield process
        assert "unexpectedly" not in process.log


def mount_status(folder):
    done = run_canfs("status", folder, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def shell(script, cwd, *, user=None, **variables):
    """Run a bash script that must succeed without a word on stderr, and return its output."""
    programs = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    environment = {**os.environ, "PATH": programs, "LC_ALL": "C.UTF-8", "TZ": "UTC"}
    done = subprocess.run(
        ["bash", "-euo", "pipefail", "-c", script],
        cwd=cwd,
        env=environment | {name: str(value) for name, value in variables.items()},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=2 * PATIENCE,
        user=user,
        group=user,
        umask=0o022,
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it never came about"
        time.sleep(0.02)


def tree(folder):
    """Every path below a folder, with a file's bytes or None for a folder."""
    return {
        str(path.relative_to(folder)): None if path.is_dir() else path.read_bytes()
        for path in folder.rglob("*")
    }
