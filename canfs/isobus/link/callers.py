"""Who has been addressing us, and since when."""

import math

from canfs.isobus.link.options import Role

_GONE_AFTER = 6.0  # either end of a connection drops it after this much silence
_STATUS_ROUND = 2.5


class Callers:
    def __init__(self, role: Role) -> None:
        # When two buses are joined, a twin's clients address us as well until its status shows it.
        self._established_after = _STATUS_ROUND if role is Role.SERVER else 0.0
        self._first: dict[int, float] = {}
        self._last: dict[int, float] = {}

    def heard(self, address: int, now: float) -> None:
        if now > self.last_heard(address) + _GONE_AFTER:
            self._first[address] = now
        self._last[address] = now

    def last_heard(self, address: int) -> float:
        return self._last.get(address, -math.inf)

    def any_connected(self, now: float) -> bool:
        """Whether some node is in a connection with us, and so relies on our NAME."""
        return any(
            first + self._established_after <= now <= self._last[address] + _GONE_AFTER
            for address, first in self._first.items()
        )
