"""Whether the server is away, as against slow to answer or not yet found."""

import math
from collections.abc import Awaitable, Callable

import trio

from canfs.store import Source
from canfs.tasks import open_service_nursery

FIRST_SIGHT = 4.0
"""A server that is there as the mount starts gets this long to show itself."""
LOOK_AROUND = 3.0
"""Once a server has fallen silent, it or another gets this long to turn up."""

_POLL = 0.25


class Presence:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._away_from = trio.current_time() + FIRST_SIGHT
        self._has_been_seen = False

    @property
    def is_away(self) -> bool:
        if self.source.online:
            self._away_from, self._has_been_seen = trio.current_time() + LOOK_AROUND, True
        elif self.source.status().arriving:
            self._away_from, self._has_been_seen = trio.current_time() + LOOK_AROUND, False
        return trio.current_time() >= self._away_from

    @property
    def is_starting(self) -> bool:
        """Whether a server is expected that has not been talked to yet."""
        return not self.is_away and not self._has_been_seen

    async def unless_away(
        self, work: Callable[[], Awaitable[object]], patience: float = math.inf
    ) -> bool:
        """Do `work` once there is a server, unless that has gone. Says whether it ended."""
        if self.is_away:
            return False
        with trio.move_on_after(patience) as scope:
            async with open_service_nursery() as nursery:
                nursery.start_soon(self._cancel_once_away, scope)
                await self.source.wait_online()
                await work()
                return True
        return False

    async def _cancel_once_away(self, scope: trio.CancelScope) -> None:
        while not self.is_away:
            await trio.sleep(_POLL)
        scope.cancel()
