"""Whether a folder is only in memory, as on a machine whose root is read-only."""

import pathlib
import re

from canfs import mount_table
from canfs.mount_table import Mount

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")


def memory_behind(folder: pathlib.Path) -> str | None:
    """What kind of memory holds `folder`, or None for a disk."""
    try:
        mounts = mount_table.read_mounts()
    except OSError:
        return None
    mount = _mount_of(folder.resolve(), mounts)
    if upper := re.search(r"upperdir=([^,]*)", ",".join(mount.options)):
        # Raspberry Pi OS mounts the upper layer in its initramfs, where it is then out of sight.
        kind = _mount_of(pathlib.Path(upper[1]), mounts).kind
        hidden = kind == "overlay" and re.match(r"/upper/|.*(tmpfs|ram|/run/)", upper[1])
        return "an overlay in RAM" if kind in _IN_MEMORY or hidden else None
    if mount.kind in _IN_MEMORY:
        return f"RAM ({mount.kind})"
    return f"RAM ({mount.source})" if re.fullmatch(r"/dev/z?ram\d+", mount.source) else None


def _mount_of(path: pathlib.Path, mounts: list[Mount]) -> Mount:
    above = (mount for mount in reversed(mounts) if path.is_relative_to(mount.path))
    return max(above, key=lambda mount: len(mount.path), default=Mount(0, 0, "", "/"))
