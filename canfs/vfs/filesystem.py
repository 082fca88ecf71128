"""The filesystem over a server: finds the tree of the volume that a path is on."""

import errno
import math
import os
import pathlib
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import replace
from typing import TypeVar

import trio

from canfs.store import Path, Source, Space, Store, Traits, Unreachable, os_error
from canfs.vfs.catalog import merged
from canfs.vfs.content import ContentCache
from canfs.vfs.folder import FRESH
from canfs.vfs.interface import File, Metadata, Stat
from canfs.vfs.kept import Keeper
from canfs.vfs.tree import Tree
from canfs.vfs.trees import Trees

Result = TypeVar("Result")

GLANCE = 1.5
"""Seconds that `df`, or a look at the mount point itself, waits for the server."""


@asynccontextmanager
async def open_filesystem(
    source: Source,
    volume: str | None = None,
    all_volumes: bool = False,
    read_only: bool = False,
    state_dir: pathlib.Path | None = None,
    cache_dir: pathlib.Path | None = None,
) -> AsyncIterator["RemoteFilesystem"]:
    """Entering never waits for the server. Leaving delivers what is pending, unless cancelled.

    Call `sync` first to hear whether that worked. Without a directory, nothing of that kind is
    kept beyond this block.
    """
    keeper, content = Keeper(state_dir), ContentCache(cache_dir)
    failure = None
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(keeper.run)
            trees = Trees(source, nursery, keeper, content, read_only)
            nursery.start_soon(trees.run)
            try:
                yield _AllVolumes(trees) if all_volumes else RemoteFilesystem(trees, volume)
            except Exception as error:
                failure = error  # raised outside, to keep it out of an exception group
            await trees.close()
            nursery.cancel_scope.cancel()
    finally:
        with trio.CancelScope(shield=True):
            await keeper.close()
            await content.close()
    if failure:
        raise failure


class RemoteFilesystem:
    """An `interface.Filesystem` that shows one volume: whichever is there under that name."""

    def __init__(self, trees: Trees, volume: str | None) -> None:
        self._trees = trees
        self._volume = volume
        self._spaces: dict[str | None, Space] = {}
        self._plain_folder = Stat("", is_dir=True, size=0, mtime_ns=time.time_ns())

    @property
    def pending_bytes(self) -> int:
        return sum(tree.pending_bytes for tree in self._trees.all)

    @property
    def longest_name(self) -> int:
        tree = self._tree(self._volume)
        return (tree.store.traits if tree else Traits()).longest_name

    def key(self, path: Path) -> Path:
        tree = self._tree(self._volume)
        return tree.key(path) if tree else path

    def forget(self, path: Path) -> None:
        """Have the server asked again about `path` and all below it."""
        if tree := self._tree(self._volume):
            tree.expire(path)

    def forget_listings(self) -> None:
        """For after a change that was made past this filesystem."""
        for tree in self._trees.all:
            tree.expire(())

    async def pinned(self, store: Store) -> "RemoteFilesystem":
        """A view of `store` alone, sharing caches and open files with this one."""
        return _Pinned(self._trees, await self._trees.of(store))

    async def space(self) -> Space:
        if self._trees.source.online:
            with trio.move_on_after(GLANCE), suppress(OSError):
                await self._measure()
        known = self._spaces.values()
        return Space(sum(space.total for space in known), sum(space.free for space in known))

    async def stat(self, path: Path) -> Stat:
        if not path:
            return await self._stat_root(self._volume)
        volume, inner = await self._locate(path)
        if not inner:
            return replace(await self._stat_root(volume), name=volume or "")
        return await self._call(volume, lambda tree: tree.stat(inner))

    async def open(self, path: Path, flags: int, new: Metadata | None = None) -> File:
        volume, inner = await self._locate(path, creating=bool(flags & os.O_CREAT))
        return await self._call(volume, lambda tree: tree.open(inner, flags, new))

    async def mkdir(self, path: Path, new: Metadata | None = None) -> Stat:
        volume, inner = await self._locate(path, creating=True)
        return await self._call(volume, lambda tree: tree.mkdir(inner, new))

    async def rmdir(self, path: Path) -> None:
        volume, inner = await self._locate(path)
        if not inner:
            raise os_error(errno.EBUSY, path)
        await self._call(volume, lambda tree: tree.rmdir(inner))

    async def unlink(self, path: Path) -> None:
        volume, inner = await self._locate(path)
        await self._call(volume, lambda tree: tree.unlink(inner))

    async def rename(self, source: Path, target: Path, *, replace: bool = True) -> None:
        volume, old = await self._locate(source)
        other, new = await self._locate(target, creating=True)
        if not old or not new:
            raise os_error(errno.EBUSY, source)
        if volume != other:
            raise os_error(errno.EXDEV, source)
        await self._call(volume, lambda tree: tree.rename(old, new, replace))

    async def copy(self, source: Path, target: Path, *, is_dir: bool, replace: bool) -> None:
        """See `Tree.copy`."""
        volume, old = await self._locate(source)
        other, new = await self._locate(target, creating=True)
        if volume != other:
            raise os_error(errno.EXDEV, source)
        await self._call(volume, lambda tree: tree.copy(old, new, is_dir=is_dir, replace=replace))

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        volume, inner = await self._locate(path)
        await self._call(volume, lambda tree: tree.set_metadata(inner, change))

    async def sync(self) -> None:
        await self._trees.sync()

    async def _locate(self, path: Path, *, creating: bool = False) -> tuple[str | None, Path]:
        """The volume that `path` is on, and the path within it."""
        return self._volume, path

    def _tree(self, volume: str | None) -> Tree | None:
        return self._trees.current.get(volume)

    async def _call(self, volume: str | None, work: Callable[[Tree], Awaitable[Result]]) -> Result:
        return await self._trees.call(volume, work)

    async def _measure(self) -> None:
        await self._measure_volume(self._volume)

    async def _measure_volume(self, volume: str | None) -> None:
        self._spaces[volume] = await self._call(volume, lambda tree: tree.store.space())

    async def _stat_root(self, volume: str | None) -> Stat:
        """Never fails, or a mount without its server could not even be unmounted."""
        await trio.lowlevel.checkpoint()
        if not self._tree(volume) and self._trees.source.online:
            with trio.move_on_after(GLANCE), suppress(OSError):
                await self._trees.get(volume)
        tree = self._tree(volume)
        return tree.stat_root() if tree else self._plain_folder

    async def list(self, path: Path) -> list[Stat]:
        volume, inner = await self._locate(path)
        return await self._call(volume, lambda tree: tree.entries(inner))


class _Pinned(RemoteFilesystem):
    """Raises `VolumeGone` where the others would move on to the next stick."""

    def __init__(self, trees: Trees, tree: Tree) -> None:
        super().__init__(trees, None)
        self._only = tree

    def _tree(self, volume: str | None) -> Tree:
        return self._only

    async def _call(self, volume: str | None, work: Callable[[Tree], Awaitable[Result]]) -> Result:
        await trio.lowlevel.checkpoint_if_cancelled()
        return await work(self._only)

    async def sync(self) -> None:
        await self._only.sync()


class _AllVolumes(RemoteFilesystem):
    """A root with a folder for each volume.

    A volume that was taken out keeps its folder, so that no backup takes it for deleted.
    """

    def __init__(self, trees: Trees) -> None:
        super().__init__(trees, None)
        self._names: dict[str, str] = {}
        self._present: list[str] = []
        self._asked_at = -math.inf

    def key(self, path: Path) -> Path:
        if not path:
            return path
        name = path[0].casefold()
        tree = self._tree(self._names.get(name))
        return (name, *(tree.key(path[1:]) if tree else path[1:]))

    def forget(self, path: Path) -> None:
        if not path:
            self.forget_listings()
        elif tree := self._tree(self._names.get(path[0].casefold())):
            tree.expire(path[1:])

    def forget_listings(self) -> None:
        super().forget_listings()
        self._asked_at = -math.inf

    async def stat(self, path: Path) -> Stat:
        return await super().stat(path) if path else self._plain_folder

    async def set_metadata(self, path: Path, change: Metadata) -> None:
        if path:
            await super().set_metadata(path, change)
        else:
            self._plain_folder = merged(self._plain_folder, change)

    async def _locate(self, path: Path, *, creating: bool = False) -> tuple[str | None, Path]:
        if not path:
            raise os_error(errno.EISDIR, path)
        name = path[0].casefold()
        if name not in self._names:
            await self._ask_volumes()
        if name not in self._names:
            beside_volumes = creating and len(path) == 1
            raise os_error(errno.EPERM if beside_volumes else errno.ENOENT, path)
        return self._names[name], path[1:]

    async def _measure(self) -> None:
        await self._ask_volumes()
        self._spaces = {name: self._spaces[name] for name in self._present if name in self._spaces}
        for name in self._present:
            await self._measure_volume(name)

    async def _ask_volumes(self) -> None:
        source = self._trees.source
        if trio.current_time() - self._asked_at >= FRESH or not source.online:
            self._present = await source.volumes()
            self._asked_at = trio.current_time()
            for name in self._present:
                self._names.setdefault(name.casefold(), name)
        if not self._present:
            raise Unreachable("the server has no volume: is a stick plugged in?")

    async def list(self, path: Path) -> list[Stat]:
        if path:
            return await super().list(path)
        await self._ask_volumes()
        return [await self.stat((name,)) for name in tuple(self._names.values())]
