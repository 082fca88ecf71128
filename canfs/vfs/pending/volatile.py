"""Whether a folder is only in memory, as on a machine whose root is read-only."""

import os
import pathlib
import re

_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs", "rootfs")


def memory_behind(folder: pathlib.Path) -> str | None:
    """What kind of memory holds `folder`, or None for a disk."""
    try:
        table = pathlib.Path("/proc/self/mountinfo").read_text(errors="surrogateescape")
    except OSError:
        return None
    return kind_of_memory(os.path.realpath(folder), table)


def kind_of_memory(path: str, table: str) -> str | None:
    kind, device, options = _mount_of(path, table)
    if kind == "overlay" and (upper := re.search(r"upperdir=([^,]*)", options)):
        # Raspberry Pi OS mounts the upper layer in its initramfs, where it is then out of sight.
        upper_kind = _mount_of(upper[1], table)[0]
        hidden = upper_kind == "overlay" and re.match(r"/upper/|.*(tmpfs|ram|/run/)", upper[1])
        return "an overlay in RAM" if upper_kind in _IN_MEMORY or hidden else None
    if kind in _IN_MEMORY:
        return f"RAM ({kind})"
    return f"RAM ({device})" if re.fullmatch(r"/dev/z?ram\d+", device) else None


def _mount_of(path: str, table: str) -> tuple[str, str, str]:
    """The type, device and options of the mount that a path is on."""
    found, longest = ("", "", ""), -1
    for line in table.splitlines():
        before, _, after = line.partition(" - ")
        point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), before.split(" ")[4])
        if len(point) >= longest and pathlib.PurePath(path).is_relative_to(point):
            kind, device, options = after.split(" ")[:3]
            found, longest = (kind, device, options), len(point)
    return found
