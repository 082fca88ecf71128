"""Taking a spool's folder over from the mount before, which may be of another release."""

import errno
import fcntl
import os
import pathlib
import re
from contextlib import ExitStack, suppress

import trio

from canfs import durable
from canfs.vfs.errors import SpoolError, on_local_disk

VERSION = 2
HANDOVER = 10.0
"""Seconds to wait for the mount before, since `umount` returns before its daemon has ended."""
SLOW_HANDOVER = 45.0
"""The first release does not give way, but waits out its timeout for a server that is away."""


async def lock(folder: pathlib.Path, undo: ExitStack) -> None:
    """EBUSY means that another mount has it.

    While waiting, hold the format file's lock, by which that mount knows to give way.
    """
    with ExitStack() as waiting, on_local_disk(folder):
        durable.make_folder(folder)
        deadline = trio.current_time() + (SLOW_HANDOVER if read_version(folder) == 1 else HANDOVER)
        while not _try_lock(undo, folder):
            if trio.current_time() > deadline:
                cure = "unmount that, or let it finish delivering"
                reason = f"the spool {folder} is in use by another mount; {cure}"
                raise SpoolError(errno.EBUSY, reason)
            _try_lock(waiting, folder / "format")
            await trio.sleep(0.1)


def is_wanted(folder: pathlib.Path) -> bool:
    """Whether another mount is waiting for this spool."""
    with ExitStack() as stack:
        return not _try_lock(stack, folder / "format")


def read_version(folder: pathlib.Path) -> int:
    """0 for a new spool. Where the format file is lost, the other files tell."""
    with suppress(FileNotFoundError):
        if found := re.fullmatch(rb"canfs spool (\d+)\n", (folder / "format").read_bytes()):
            if int(found[1]) > VERSION:
                raise SpoolError(
                    errno.EPROTONOSUPPORT,
                    f"the spool {folder} is from a newer canfs (format {int(found[1])}); "
                    "upgrade canfs to deliver it",
                )
            return int(found[1])
    if any(folder.glob("volume-*")):
        return 1
    return VERSION if any(folder.glob("*.journal")) or (folder / "format").exists() else 0


def _try_lock(stack: ExitStack, path: pathlib.Path) -> bool:
    """A file that is not there counts as locked by us."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return True
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(descriptor)
        return False
    stack.callback(os.close, descriptor)
    return True
