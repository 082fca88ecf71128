"""What is mounted where. All of it comes from /proc, so asking never keeps a stick busy."""

import os
import re
import select
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

_MOUNT_TABLE = Path("/proc/self/mountinfo")
_FSTAB = Path("/etc/fstab")


@dataclass(frozen=True, slots=True)
class Mount:
    """One line of the kernel's mount table."""

    number: int
    parent: int
    device: str
    """MAJOR:MINOR, which no other mounted filesystem has."""
    path: str
    kind: str = ""
    source: str = ""
    options: tuple[str, ...] = field(default=(), compare=False)
    """A remount changes these, and it is still the same mount."""


def read_mounts() -> list[Mount]:
    mounts = []
    for line in filter(None, _MOUNT_TABLE.read_bytes().split(b"\n")):
        number, parent, device, _, path, *_, kind, source, listed = map(_unescape, line.split(b" "))
        options = tuple(listed.split(","))
        mounts.append(Mount(int(number), int(parent), device, path, kind, source, options))
    return mounts


def mount_at(folder: Path, mounts: list[Mount]) -> Mount | None:
    """The mount whose root `folder` shows, passing over any that later mounts have covered."""
    numbers = {mount.number for mount in mounts}
    children = {
        (m.parent if m.parent in numbers and m.parent != m.number else None, m.path): m
        for m in mounts
    }
    top: Mount | None = None
    for step in [*reversed(folder.parents), folder]:
        while child := children.get((top.number if top else None, str(step))):
            top = child
    return top if top and top.path == str(folder) else None


def mount_number(fd: int) -> int:
    """Which mount an open file is on."""
    with open(f"/proc/self/fdinfo/{fd}", "rb", buffering=0) as info:
        return int(info.readall().partition(b"mnt_id:")[2].split()[0])


def in_fstab(folder: Path) -> bool:
    """Whether `folder` is meant to have something mounted on it."""
    with suppress(OSError):
        rows = (line.partition(b"#")[0].split() for line in _FSTAB.read_bytes().splitlines())
        return any(len(row) > 1 and Path(_unescape(row[1])) == folder for row in rows)
    return False


@contextmanager
def watch_mounts() -> Iterator[int]:
    """A descriptor that turns readable when anything is mounted or unmounted."""
    with _MOUNT_TABLE.open("rb") as table, select.epoll() as poller:
        poller.register(table, select.EPOLLPRI)
        yield poller.fileno()


def _unescape(text: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda m: bytes([int(m[1], 8)]), text))
