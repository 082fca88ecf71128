"""The filesystem's calls, each passed on to the tree of the medium that its path is on."""

import errno
import math
import os
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import trio

from canfs.store import Path, Traits, Unreachable, os_error
from canfs.vfs.calls import despite_breaks
from canfs.vfs.medium import Medium
from canfs.vfs.metadata import Metadata, Stat
from canfs.vfs.mirror.records import FRESH
from canfs.vfs.options import Options
from canfs.vfs.posix.file import OpenFile
from canfs.vfs.posix.tree import Tree
from canfs.vfs.volumes import Volumes

Result = TypeVar("Result")

GLANCE = 1.5
"""Seconds that `df`, or a look at the mount point itself, waits for the server."""


class Namespace:
    """A path means whichever medium is in its slot now.

    With `all_volumes`, the root has a folder for each. A stick that was taken out keeps its folder,
    so that no backup takes it for deleted.
    """

    def __init__(
        self, volumes: Volumes, trees: dict[Medium, Tree], options: Options, nursery: trio.Nursery
    ) -> None:
        self._volumes = volumes
        self._trees = trees
        self._nursery = nursery
        self._only = options.only_slot
        self._names = {slot.casefold(): slot for slot in volumes.current if slot}
        self._present: list[str] = []
        self._asked_at = -math.inf
        self._plain_folder = Stat("", is_dir=True, size=0, mtime_ns=time.time_ns())

    @property
    def longest_name(self) -> int:
        stores = [medium.mirror.last_store for medium in self._volumes.current.values()]
        return min((s.traits.longest_name for s in stores if s), default=Traits().longest_name)

    def key(self, path: Path) -> Path:
        """Equal for two paths that mean the same file, as far as is known without waiting."""
        slot, top = self._only, path[: self._only is None]
        if top:
            slot, top = self._names.get(top[0].casefold()), (top[0].casefold(),)
        medium = None if slot is None else self._volumes.current.get(slot)
        return top + (medium.mirror.locate(path[len(top) :]).key if medium else path[len(top) :])

    def forget(self, path: Path) -> None:
        """Have the server asked again about `path` and all below it."""
        self._asked_at = -math.inf
        for medium in self._volumes.current.values():
            medium.mirror.expire(self.key(path)[self._only is None :])

    async def stat(self, path: Path) -> Stat:
        if not path:
            return self._plain_folder if self._only is None else await self._stat_root(self._only)
        slot, inner = await self._locate(path)
        if not inner:
            return replace(await self._stat_root(slot), name=slot)
        return await self._on(slot, lambda tree: tree.stat(inner))

    async def open(
        self, path: Path, flags: int, new: Metadata | None = None, basis: str | None = None
    ) -> OpenFile:
        """`basis` names a file beside a new one, which that is likely to resemble."""
        slot, inner = await self._locate(path, creating=bool(flags & os.O_CREAT))

        async def open_in(tree: Tree) -> OpenFile:
            node = await tree.open(inner, flags, new, basis)
            return OpenFile(tree, node, flags, self._nursery, lambda: self._tree(slot))

        return await self._on(slot, open_in)

    async def mkdir(self, path: Path, new: Metadata | None = None) -> Stat:
        slot, inner = await self._locate(path, creating=True)
        return await self._on(slot, lambda tree: tree.mkdir(inner, new))

    async def rmdir(self, path: Path) -> None:
        slot, inner = await self._locate(path)
        if not inner:
            raise os_error(errno.EBUSY, path)
        await self._on(slot, lambda tree: tree.remove(inner, is_dir=True))

    async def unlink(self, path: Path) -> None:
        slot, inner = await self._locate(path)
        await self._on(slot, lambda tree: tree.remove(inner, is_dir=False))

    async def rename(self, source: Path, target: Path, *, replace: bool = True) -> None:
        slot, old = await self._locate(source)
        other, new = await self._locate(target, creating=True)
        if not old or not new:
            raise os_error(errno.EBUSY, source)
        if slot != other:
            raise os_error(errno.EXDEV, source)
        await self._on(slot, lambda tree: tree.rename(old, new, replace))

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        if not path and self._only is None:
            self._plain_folder |= change
            return
        slot, inner = await self._locate(path)
        await self._on(slot, lambda tree: tree.set_metadata(inner, change))

    async def _slots(self) -> list[str]:
        """Those with a medium now."""
        if self._only is not None:
            return [self._only]
        source = self._volumes.source
        if trio.current_time() - self._asked_at >= FRESH or not source.online:
            self._present = await source.volumes()
            self._asked_at = trio.current_time()
            for name in (*self._present, *await self._volumes.absent_sticks(self._present)):
                self._names.setdefault(name.casefold(), name)
        if not self._present:
            raise Unreachable("the server has no volume: is a stick plugged in?")
        return [self._names[name.casefold()] for name in self._present]

    async def _locate(self, path: Path, *, creating: bool = False) -> tuple[str, Path]:
        """The slot that `path` is in, and the path within it."""
        if self._only is not None:
            return self._only, path
        if not path:
            raise os_error(errno.EISDIR, path)
        if path[0].casefold() not in self._names:
            await self._slots()
        if (slot := self._names.get(path[0].casefold())) is None:
            raise os_error(errno.EPERM if creating and len(path) == 1 else errno.ENOENT, path)
        return slot, path[1:]

    async def _on(self, slot: str, work: Callable[[Tree], Awaitable[Result]]) -> Result:
        """Only a call that has changed nothing yet is broken off by an interruption."""

        async def attempt() -> Result:
            return await work(await self._tree(slot))

        await trio.lowlevel.checkpoint()
        return await despite_breaks(attempt)

    async def _tree(self, slot: str) -> Tree:
        return self._trees[await self._volumes.medium(slot)]

    async def _stat_root(self, slot: str) -> Stat:
        """Never fails, or a mount without its server could not even be unmounted."""
        await trio.lowlevel.checkpoint()
        if slot not in self._volumes.current and self._volumes.source.online:
            with trio.move_on_after(GLANCE), suppress(OSError):
                await self._volumes.find(slot)
        medium = self._volumes.current.get(slot)
        return (medium and self._trees[medium].view.peek(()).stat) or self._plain_folder

    async def list(self, path: Path) -> list[Stat]:
        if not path and self._only is None:
            await self._slots()
            return [await self.stat((name,)) for name in tuple(self._names.values())]
        slot, inner = await self._locate(path)
        return await self._on(slot, lambda tree: tree.entries(inner))
