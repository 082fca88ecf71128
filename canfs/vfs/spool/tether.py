"""A lane's hold on its own volume, and never on any other."""

import contextlib
from collections.abc import Awaitable, Callable, Iterator
from typing import NamedTuple

import trio

from canfs.store import Source, Store, Unreachable, VolumeGone
from canfs.vfs.filesystem import RemoteFilesystem

_POLL = 0.25


class Pinned(NamedTuple):
    store: Store
    plain: RemoteFilesystem


class Tether:
    def __init__(self, source: Source, look: Callable[[], Awaitable[object]]) -> None:
        """`look` asks the server for the volume, and attaches whichever lane that belongs to."""
        self.pinned: Pinned | None = None
        self._source = source
        self._look = look
        self._attached = trio.Event()

    @property
    def usable(self) -> bool:
        """Whether a call is likely to be answered."""
        return self.pinned is not None and self._source.online

    def attach(self, pinned: Pinned | None) -> None:
        self.pinned = pinned
        self._attached.set()
        self._attached = trio.Event()

    async def wait(self) -> Pinned:
        """For as long as it takes."""
        while not (self.pinned and self.usable):
            await (self._source.wait_online() if self.pinned else self._attached.wait())
        return self.pinned

    async def reach(self) -> Pinned:
        """For as long as a plain mount would wait."""
        if self.pinned is None:
            await self._look()
        if self.pinned is None:
            raise Unreachable("another volume or terminal is there; bring back the earlier one")
        return self.pinned

    @contextlib.contextmanager
    def using(self, pinned: Pinned) -> Iterator[None]:
        try:
            yield
        except VolumeGone:
            if self.pinned is pinned:
                self.attach(None)
            raise

    async def while_online(self, work: Callable[[], Awaitable[None]]) -> None:
        """Do `work`, but not at the cost of waiting for a server that has gone."""
        failure = None
        async with trio.open_nursery() as nursery:

            async def cancel_once_gone() -> None:
                while self.usable:
                    await trio.sleep(_POLL)
                nursery.cancel_scope.cancel()

            nursery.start_soon(cancel_once_gone)
            try:
                await work()
            except OSError as error:
                failure = error  # raised outside, to keep it out of an exception group
            nursery.cancel_scope.cancel()
        if failure:
            raise failure
