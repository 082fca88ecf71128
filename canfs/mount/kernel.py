"""Mounting: the connection between the kernel and `Operations`."""

import os
import re
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO

import pyfuse3
import trio

from canfs.mount import mountpoint
from canfs.mount.errors import MountError
from canfs.mount.mountpoint import Mounted
from canfs.mount.operations import Operations


@contextmanager
def mounted(
    operations: Operations, path: str, source: str, options: Iterable[str]
) -> Iterator[Mounted]:
    """Mount for the length of the block. Calls wait until `Channel.serve` runs."""
    mountpoint.check_unused(path)
    name = re.sub(r"[\\,]", r"\\\g<0>", source.encode("ascii", "replace").decode())
    # Any user of the mount can set any owner and mode, so those must never grant anything.
    fixed = {f"fsname={name}", f"subtype={mountpoint.SUBTYPE}", "nosuid", "nodev"}
    inherited = _fuse_descriptors()
    with _stderr_captured() as complaints:
        try:
            pyfuse3.init(operations, path, {*fixed, *options})
        except RuntimeError:
            complaints.seek(0)
            raise _explain(path, complaints.read().decode(errors="replace")) from None
    ours = mountpoint.mounted_at(path)
    try:
        if ours is None:
            raise MountError(f"{path} was moved or unmounted while mounting; try again")
        (device,) = _fuse_descriptors() - inherited
        with operations.channel.replacing(device):
            yield ours
    finally:
        # After `umount -l`, what is mounted there now may be someone else's.
        now = mountpoint.mounted_at(path)
        pyfuse3.close(unmount=bool(now and ours and now.device == ours.device))


def _fuse_descriptors() -> set[int]:
    """pyfuse3 does not say which is its own."""
    found = set()
    for name in os.listdir("/proc/self/fd"):
        with suppress(FileNotFoundError):
            if os.readlink(f"/proc/self/fd/{name}") == os.path.realpath(mountpoint.FUSE_DEVICE):
                found.add(int(name))
    return found


async def write_back(files: Collection[bytes]) -> None:
    """Have the kernel hand over what programs wrote to their maps of these files."""
    if files:
        # In a process of its own: one that waits for its own mount cannot be killed.
        with suppress(OSError):
            await trio.run_process([b"sync", *files], check=False, capture_stderr=True)


def _explain(path: str, complaint: str) -> MountError:
    complaint = " ".join(complaint.split())
    if "user_allow_other" in complaint:
        return MountError(
            "only root may let other users in; add the line user_allow_other to /etc/fuse.conf"
        )
    if "exec fusermount3" in complaint:
        return MountError(f"fusermount3 is missing; {mountpoint.INSTALL_FUSE}")
    if "not permitted" in complaint:
        complaint += "; in a container, mounting needs `--cap-add SYS_ADMIN`"
    return MountError(f"cannot mount at {path}: {complaint}")


@contextmanager
def _stderr_captured() -> Iterator[BinaryIO]:
    """libfuse and fusermount3 give their reasons only there."""
    saved = os.dup(2)
    with open(os.memfd_create("stderr"), "w+b", buffering=0) as capture:
        os.dup2(capture.fileno(), 2)
        try:
            yield capture
        finally:
            os.dup2(saved, 2)
            os.close(saved)
