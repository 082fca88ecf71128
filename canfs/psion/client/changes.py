"""Changes that take several requests, or that must not be made twice.

Each is a job that may be run again in a later session, not knowing whether its last request was
carried out. So it looks before it acts, and compares what it finds with what it saw the first time.
"""

import errno
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass

from canfs.psion.client.tree import Tree
from canfs.psion.protocol.rfsv import Opening, Refused, Status
from canfs.store import Entry, Path, os_error, temporary_beside

LooseEnds = list[Callable[[Tree], Awaitable[None]]]
"""What must be done to a temporary name of ours if its job is given up. As no other file has that
name, it is safe on any medium."""

_COPY_BLOCK = 65_536


class Removal:
    def __init__(self, path: Path, *, is_dir: bool) -> None:
        self._path = path
        self._is_dir = is_dir
        self._doomed: Entry | None = None

    async def __call__(self, tree: Tree) -> None:
        path = self._path
        if self._doomed and not _is_same(await tree.find(path), self._doomed):
            return  # it is gone, though its name may have been used again
        entry = await tree.stat(path)
        _require_kind(entry, path, self._is_dir)  # SIBO's one command would take either
        if self._is_dir and await tree.list(path, limit=1):
            raise os_error(errno.ENOTEMPTY, path)
        self._doomed = entry
        await tree.remove(path, is_dir=self._is_dir)


@dataclass
class Relocation(ABC):
    _source: Path
    _target: Path
    _is_dir: bool
    _replace: bool
    _loose_ends: LooseEnds
    _moving: Entry | None = None
    _occupant: Entry | None = None
    """The source and the target, as they were when work began."""

    @abstractmethod
    async def __call__(self, tree: Tree) -> None: ...

    async def _begin(self, tree: Tree, occupant: Entry | None) -> Entry:
        entry = await tree.stat(self._source)
        _require_kind(entry, self._source, self._is_dir)
        old, new = tree.names.path_key(self._source), tree.names.path_key(self._target)
        if occupant and (entry.is_dir or occupant.is_dir or not self._replace or old == new):
            raise os_error(errno.EEXIST, self._target)
        if new[: len(old)] == old:
            raise os_error(errno.EINVAL, self._target)
        self._moving, self._occupant = entry, occupant
        return entry


class Move(Relocation):
    async def __call__(self, tree: Tree) -> None:
        source, target = self._source, self._target
        if tree.names.path_key(source) == tree.names.path_key(target):
            return await self._respell(tree)
        occupant = await tree.find(target)
        if self._moving and occupant and not _is_same(await tree.find(source), self._moving):
            is_untouched = _is_same(occupant, self._occupant)
            if _is_same(occupant, self._moving) or not is_untouched:
                return None  # it has happened, whatever was done to either name since
        await self._begin(tree, occupant)
        return await (tree.replace if occupant else tree.rename)(source, target)

    async def _respell(self, tree: Tree) -> None:
        """Never by replacing: "the target" is the file itself."""
        source, target = self._source, self._target
        if (await tree.stat(source)).name == tree.names.existing(target[-1]):
            return
        try:
            await tree.rename(source, target)
        except Refused as refusal:
            if refusal.status is not Status.EXISTS:
                raise
            await self._take_detour(tree)

    async def _take_detour(self, tree: Tree) -> None:
        source, target = self._source, self._target
        detour = temporary_beside(source)

        async def finish(tree: Tree) -> None:
            await tree.rename(detour, target)

        self._loose_ends.append(finish)
        await tree.rename(source, detour)
        await finish(tree)
        self._loose_ends.remove(finish)


class Copy(Relocation):
    """Each file is made under a spare name, so none is ever seen half done."""

    async def __call__(self, tree: Tree) -> None:
        entry = self._moving or await self._begin(tree, await tree.find(self._target))
        await self._copy(tree, self._source, entry, self._target)

    async def _copy(self, tree: Tree, source: Path, entry: Entry, target: Path) -> None:
        if entry.is_dir:
            await tree.mkdir(target)
            for child in await tree.list(source):
                await self._copy(tree, (*source, child.name), child, (*target, child.name))
            return
        spare = temporary_beside(target)

        async def discard(tree: Tree) -> None:
            await tree.remove(spare, is_dir=False)

        self._loose_ends.append(discard)
        await _copy_content(tree, source, spare)
        if entry.stamp is not None:
            await tree.set_stamp(spare, entry.stamp)
        await (tree.replace if await tree.find(target) else tree.rename)(spare, target)
        self._loose_ends.remove(discard)
        if entry.read_only or entry.hidden:
            await tree.service.set_flags(tree.encode(target), entry.read_only, entry.hidden)


async def tie_up(tree: Tree, loose_ends: LooseEnds) -> None:
    while loose_ends:
        with suppress(Refused):  # most often because there was nothing left to do
            await loose_ends[-1](tree)
        loose_ends.pop()


async def _copy_content(tree: Tree, source: Path, target: Path) -> None:
    handles = [await tree.open(source, Opening.EXISTING, writing=False)]
    try:
        handles.append(await tree.open(target, Opening.NEW, writing=True))
        while await tree.service.copy(handles[0], handles[1], _COPY_BLOCK):
            pass
        await tree.save(handles.pop())
    finally:
        for handle in handles:
            await tree.release(handle)


def _require_kind(entry: Entry, path: Path, is_dir: bool) -> None:
    if entry.is_dir != is_dir:
        raise os_error(errno.ENOTDIR if is_dir else errno.EISDIR, path)


def _is_same(entry: Entry | None, other: Entry | None) -> bool:
    """As far as can be told. A folder's stamp is no evidence, since a move may change it."""
    if entry is None or other is None or entry.is_dir != other.is_dir:
        return False
    return entry.is_dir or (entry.size, entry.stamp) == (other.size, other.stamp)
