"""Opening a spool's folder: its lock, its format, and the tasks behind it."""

import errno
import fcntl
import json
import os
import pathlib
import re
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager

import trio

from canfs.store import Source
from canfs.vfs.filesystem import RemoteFilesystem
from canfs.vfs.spool import durable
from canfs.vfs.spool.errors import SpoolError, on_local_disk
from canfs.vfs.spool.filesystem import Spool
from canfs.vfs.spool.journal import Journal, Tag
from canfs.vfs.spool.lanes import Lanes

VERSION = 1
DEFAULT_LIMIT = 256 * 2**20


@asynccontextmanager
async def open_spool(
    source: Source,
    plain: RemoteFilesystem,
    directory: pathlib.Path,
    volume: str | None = None,
    all_volumes: bool = False,
    limit: int = DEFAULT_LIMIT,
) -> AsyncIterator[Spool]:
    """Neither entering nor leaving waits for the server. EBUSY means another mount has it."""
    with ExitStack() as stack:
        with on_local_disk(directory):
            durable.make_folder(directory)
            lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
            stack.callback(os.close, lock)
            _claim(directory, lock)
            lanes = Lanes(source, plain, directory, limit)
            stack.callback(lanes.close)
            lanes.recover()
        await lanes.sync_journals()
        failure = None
        try:
            async with trio.open_nursery() as nursery:
                lanes.start(nursery)
                try:
                    yield Spool(lanes, plain, None if all_volumes else volume or "")
                except Exception as error:
                    failure = error  # raised outside, to keep it out of an exception group
                nursery.cancel_scope.cancel()
        finally:
            with trio.CancelScope(shield=True):
                for lane in lanes.couriers:
                    await lane.ledger.seal()
        if failure:
            raise failure


def has_pending(directory: pathlib.Path) -> bool:
    """Whether a spool holds undelivered changes. Takes no lock, and changes nothing."""
    try:
        for folder in directory.glob("volume-*"):
            last_step = done = 0
            for record in Journal(folder).scan():
                if record.tag == Tag.STEP:
                    last_step = record.serial
                elif record.tag == Tag.PROGRESS:
                    done = json.loads(record.body)[0]["done"]
            if last_step > done:
                return True
    except (OSError, ValueError, LookupError):
        return True  # a newer format, say
    return False


def _claim(directory: pathlib.Path, lock: int) -> None:
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise SpoolError(
            errno.EBUSY, f"the spool {directory} is in use by another mount; unmount that first"
        ) from None
    label = directory / "format"
    if not label.exists():
        durable.replace(label, b"canfs spool %d\n" % VERSION)
    found = re.fullmatch(rb"canfs spool (\d+)\n", label.read_bytes())
    if not found:
        raise SpoolError(
            errno.EINVAL, f"{label} is damaged; delete it to have the spool read as version 1"
        )
    if int(found[1]) > VERSION:
        raise SpoolError(
            errno.EPROTONOSUPPORT,
            f"the spool {directory} is from a newer canfs (format {int(found[1])}); "
            "upgrade canfs to deliver it",
        )
