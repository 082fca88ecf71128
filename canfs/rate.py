"""How fast file data is moving, for `canfs status`."""

from collections import deque

import trio

_SECONDS = 3.0


class RateMeter:
    def __init__(self) -> None:
        self._moved: deque[tuple[float, int]] = deque()

    @property
    def rate(self) -> float:
        """Bytes a second, lately."""
        self._forget_old()
        return sum(count for _, count in self._moved) / _SECONDS

    def count(self, size: int) -> None:
        self._moved.append((trio.current_time(), size))
        self._forget_old()

    def _forget_old(self) -> None:
        while self._moved and self._moved[0][0] < trio.current_time() - _SECONDS:
            self._moved.popleft()
