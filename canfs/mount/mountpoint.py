"""Mount points: what is mounted there, whether one can be used, and unmounting."""

import errno
import logging
import os
import stat
import subprocess
from dataclasses import astuple

from canfs.mount.errors import MountError
from canfs.mount_table import Mount, read_mounts

log = logging.getLogger(__name__)

SUBTYPE = "canfs"
FUSE_DEVICE = "/dev/fuse"
INSTALL_FUSE = "install FUSE 3 (sudo apt install fuse3)"


class Mounted(Mount):
    @property
    def is_canfs(self) -> bool:
        return self.kind == f"fuse.{SUBTYPE}"

    @property
    def owner(self) -> int:
        """The user who made this FUSE mount."""
        return next(int(o.partition("=")[2]) for o in self.options if o.startswith("user_id="))

    @property
    def is_stale(self) -> bool:
        """Whether its daemon has died. Unlike stat, statvfs is never answered from a cache."""
        try:
            os.statvfs(self.path)
        except OSError as error:
            return error.errno in (errno.ENOTCONN, errno.ECONNABORTED)
        return False


def mounted_at(path: str) -> Mounted | None:
    """The topmost mount at this real path, found without touching it."""
    return _table().get(path)


def all_canfs() -> list[Mounted]:
    return [mounted for _, mounted in sorted(_table().items()) if mounted.is_canfs]


def _table() -> dict[str, Mounted]:
    return {mount.path: Mounted(*astuple(mount)) for mount in read_mounts()}


def find_canfs(path: str) -> Mounted:
    # Resolving links has to stat the mount, so try without.
    mounted = mounted_at(os.path.abspath(path)) or mounted_at(os.path.realpath(path))
    if mounted is None or not mounted.is_canfs:
        raise MountError(f"{path} is not a canfs mount point; `findmnt -t fuse.canfs` lists them")
    return mounted


def prepare(path: str) -> None:
    """Make sure that this real path can be mounted on, clearing what a crash left there."""
    _check_fuse_device()
    clear_stale(path)
    check_unused(path)
    try:
        mode = os.stat(path).st_mode
    except FileNotFoundError:
        raise MountError(f"the mount point {path} does not exist; create it with mkdir") from None
    except OSError as error:
        raise MountError(f"cannot mount at {path}: {error.strerror}; use another folder") from None
    if not stat.S_ISDIR(mode):
        raise MountError(f"the mount point {path} is not a folder; use an empty folder")
    if not os.access(path, os.W_OK) and os.geteuid() != 0:
        raise MountError(f"you may not write to the mount point {path}; use a folder of your own")


def clear_stale(path: str) -> bool:
    """Unmount what a crash left here, and say whether there was any."""
    cleared = False
    while (mounted := mounted_at(path)) and mounted.is_canfs and mounted.is_stale:
        unmount(path, lazy=True)
        log.warning("cleared the stale mount at %s", path)
        cleared = True
    return cleared


def check_unused(path: str) -> None:
    mounted = mounted_at(path)
    if mounted is not None and mounted.kind != "autofs":  # x-systemd.automount waits there for us
        command = "canfs umount" if mounted.is_canfs else "umount"
        raise MountError(
            f"the mount point {path} is busy: {mounted.source} is already mounted there; "
            f"use another folder, or run `{command} {path}`"
        )


def unmount(path: str, *, lazy: bool = False) -> None:
    command = ["fusermount3", "-uz" if lazy else "-u", "--", path]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except FileNotFoundError:
        raise MountError(f"fusermount3 is missing; {INSTALL_FUSE}") from None
    if os.strerror(errno.EBUSY) in done.stderr:
        raise MountError(
            f"{path} is busy; close its files and leave its folders (`fuser -vm {path}` shows who)"
        )
    if done.returncode:
        raise MountError(f"cannot unmount {path}: {' '.join(done.stderr.split())}")


def _check_fuse_device() -> None:
    if not os.path.exists(FUSE_DEVICE):
        raise MountError(
            f"{FUSE_DEVICE} is missing; run `sudo modprobe fuse`, or start the container with "
            f"`--device {FUSE_DEVICE}`. `canfs get` and `canfs put` work without it"
        )
    if not os.access(FUSE_DEVICE, os.R_OK | os.W_OK):
        raise MountError(
            f"you may not open {FUSE_DEVICE}; mount as root, or give it its usual mode 666"
        )
