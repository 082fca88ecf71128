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
        self.count(0)
        return sum(count for _, count in self._moved) / _SECONDS

    def count(self, size: int) -> None:
        now = trio.current_time()
        self._moved.append((now, size))
        while self._moved[0][0] < now - _SECONDS:
            self._moved.popleft()
