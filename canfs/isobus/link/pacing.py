"""How much of the bus we may fill, given what everybody else is sending."""

import math
from collections.abc import Sequence

from canfs.isobus.link.frame import Frame
from canfs.isobus.link.wire import TYPICAL_FRAME_BITS, BitCounter

_GUARANTEED_SHARE = 0.10
_POLITE_WINDOW = 32  # 18 ms of wire: no frame waits long behind a peer's burst
_POLITE_BURST = 8  # fits the ten frames that a CAN interface queues by default
_FAST_BURST = 24  # the wire can start on these while the rest of a window is prepared
_LOAD_MEMORY = 1.0


class _Budget:
    """Seconds of wire that may be used now. Spent after the fact, so it runs into debt."""

    _DEEPEST_DEBT = 0.04  # forgiven beyond this, so that we follow a falling load at once

    def __init__(self, share: float) -> None:
        self._share = share
        # Savings are spent in one burst, which drains only through the share left unused.
        self._most = 0.015 * (1 - share)
        self._balance = 0.0
        self._updated = -math.inf

    def spend(self, seconds: float, now: float, *, already_passed: bool) -> None:
        earned = self._balance + (now - self._updated) * self._share
        balance = earned - seconds if already_passed else min(earned, self._most) - seconds
        self._balance = max(-self._DEEPEST_DEBT, min(balance, self._most))
        self._updated = now

    def clear_after(self, seconds: float) -> float:
        return self._updated + (seconds - self._balance) / self._share


class _Load:
    """The share of about the last second that some frames took."""

    def __init__(self) -> None:
        self._share = 0.0
        self._updated = -math.inf

    def at(self, now: float) -> float:
        return min(1.0, self._share * math.exp((self._updated - now) / _LOAD_MEMORY))

    def add(self, seconds: float, now: float) -> None:
        self._share, self._updated = self.at(now) + seconds / _LOAD_MEMORY, now


class Pacer:
    """Data may flow while the whole bus is under `max_load`, or our own traffic under a tenth."""

    def __init__(self, bitrate: int, max_load: int) -> None:
        self.flat_out = max_load >= 100
        self.frame_time = TYPICAL_FRAME_BITS / bitrate
        self.window = 255 if self.flat_out else _POLITE_WINDOW
        self.burst = _FAST_BURST if self.flat_out else _POLITE_BURST
        self._bitrate = bitrate
        self._total = _Budget(max_load / 100)
        self._own = _Budget(_GUARANTEED_SHARE)
        self._bits_heard, self._bits_sent = BitCounter(), BitCounter()
        self._load, self._load_of_others = _Load(), _Load()

    @property
    def clear_at(self) -> float:
        """When more data may be sent or granted."""
        return self.clear_after(0)

    def clear_after(self, seconds: float) -> float:
        """The same at the earliest, if we first use this much more of the wire."""
        if self.flat_out:
            return -math.inf
        return min(self._total.clear_after(seconds), self._own.clear_after(seconds))

    def load(self, now: float) -> float:
        """The share of about the last second in which the bus was busy."""
        return self._load.at(now)

    def load_of_others(self, now: float) -> float:
        return self._load_of_others.at(now)

    def heard(self, frames: Sequence[Frame], for_us: int, now: float) -> None:
        if self.flat_out:  # nothing to decide, and the wire idles until we have answered
            self._load.add(len(frames) * self.frame_time, now)
            return
        seconds = self._bits_heard.count(frames) / self._bitrate
        self._load.add(seconds, now)
        self._load_of_others.add((len(frames) - for_us) * self.frame_time, now)
        self._total.spend(seconds, now, already_passed=True)
        self._own.spend(for_us * self.frame_time, now, already_passed=True)

    def sent(self, frames: Sequence[Frame], now: float) -> None:
        if self.flat_out:
            self._load.add(len(frames) * self.frame_time, now)
            return
        seconds = self._bits_sent.count(frames) / self._bitrate
        self._load.add(seconds, now)
        self._total.spend(seconds, now, already_passed=False)
        self._own.spend(seconds, now, already_passed=False)
