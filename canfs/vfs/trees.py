"""One tree for each store that the server hands out."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import TypeVar

import trio

from canfs.store import Source, Store, VolumeGone
from canfs.vfs.backing import Backing
from canfs.vfs.content import ContentCache
from canfs.vfs.kept import Keeper
from canfs.vfs.tree import Tree

Result = TypeVar("Result")

_TIDY_PATIENCE = 10.0
_REVISIT_INTERVAL = 10.0


class Trees:
    def __init__(
        self,
        source: Source,
        nursery: trio.Nursery,
        keeper: Keeper,
        content: ContentCache,
        read_only: bool,
    ) -> None:
        self.source = source
        self.current: dict[str | None, Tree] = {}
        """By the name that it was last asked for under, None being the primary volume."""
        self.all: list[Tree] = []
        self._nursery = nursery
        self._keeper = keeper
        self._content = content
        self._read_only = read_only
        self._planting = trio.Lock()

    async def get(self, volume: str | None) -> Tree:
        tree = await self.of(await self.source.store(volume))
        old, self.current[volume] = self.current.get(volume, tree), tree
        if old is not tree:
            await old.retire()
        return tree

    async def of(self, store: Store) -> Tree:
        if tree := self._find(store):
            return tree
        async with self._planting:
            if tree := self._find(store):
                return tree
            for old in self.all:
                if old.store.volume.identity == store.volume.identity:
                    await old.retire()
            kept = await self._keeper.load(store.volume.identity)
            backing = Backing(self.source, store, self._nursery, self._content, self._keeper, kept)
            self.all.append(Tree(backing, read_only=self._read_only))
            return self.all[-1]

    def _find(self, store: Store) -> Tree | None:
        return next((tree for tree in reversed(self.all) if tree.store is store), None)

    async def call(self, volume: str | None, work: Callable[[Tree], Awaitable[Result]]) -> Result:
        """A path means whichever volume is there now."""
        await trio.lowlevel.checkpoint_if_cancelled()
        with suppress(VolumeGone):
            return await work(await self.get(volume))
        return await work(await self.get(volume))

    async def sync(self) -> None:
        failures = []
        for tree in list(self.all):
            try:
                await tree.sync()
            except OSError as error:
                failures.append(error)
        if failures:
            raise failures[0]

    async def run(self) -> None:
        while True:
            await trio.sleep(_REVISIT_INTERVAL)
            await self._revisit()

    async def _revisit(self) -> None:
        """A stick that left with our temporary files is tidied once back, used or not."""
        for name in sorted({tree.store.volume.name for tree in self.all if tree.has_leftovers}):
            if self.source.online:
                with suppress(OSError):
                    await self.of(await self.source.store(name))

    async def close(self) -> None:
        with suppress(OSError):  # each loss was logged when it happened
            await self.sync()
        with trio.move_on_after(_TIDY_PATIENCE):
            await self._revisit()
            for tree in list(self.all):
                await tree.tidy_up()
