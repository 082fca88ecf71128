"""Mounting: the connection between the kernel and `Operations`."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

import pyfuse3

from canfs.mount import mountpoint
from canfs.mount.errors import MountError
from canfs.mount.mountpoint import Mounted
from canfs.mount.operations import Operations


@contextmanager
def mounted(
    operations: Operations, path: str, source: str, options: Iterable[str]
) -> Iterator[Mounted]:
    """Mount for the length of the block. Calls wait until `pyfuse3.main` runs."""
    mountpoint.check_unused(path)
    name = re.sub(r"[\\,]", r"\\\g<0>", source.encode("ascii", "replace").decode())
    # Any user of the mount can set any owner and mode, so those must never grant anything.
    fixed = {f"fsname={name}", f"subtype={mountpoint.SUBTYPE}", "nosuid", "nodev"}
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
        yield ours
    finally:
        # After `umount -l`, what is mounted there now may be someone else's.
        now = mountpoint.mounted_at(path)
        pyfuse3.close(unmount=bool(now and ours and now.device == ours.device))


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
