"""When to sleep and when to wake: a wake-up costs as much as fifty frames do.

A working bus is never quiet, so after each batch of frames the node lets more gather, for as long
as that keeps no peer waiting.
"""

import math

from canfs.isobus.link.pacing import Pacer
from canfs.isobus.link.transfers import Transfers
from canfs.isobus.link.wire import TYPICAL_FRAME_BITS

_IN_WINDOW = 0.015
_WHILE_SENDING = 0.003
_WHILE_HELD_BACK = 0.025
_SLACK_ON_A_FULL_BUS = 0.01
_WHEN_IDLE = 0.08  # well inside the 0.2 s for an answer, and what a socket's buffer holds
_OF_THE_SILENCE = 1 / 16  # so an answer is late by at most this much of the time that it took
_MARGIN = 0.007  # adapters deliver in batches, so more may have arrived than we know
_SHORTEST = 0.002
_STIR_BEFORE = 0.0018  # timers round up; any later, and a local receiver needs the core just then
_STAY_AWAKE = 1.0


class Torrent:
    """Notices a bus that outruns its bit rate, as vcan does. There a nap keeps a peer waiting."""

    def __init__(self, bitrate: int) -> None:
        self._most_a_second = 2 * bitrate / TYPICAL_FRAME_BITS
        self._heard_at = self._until = -math.inf

    def goes_on(self, frames: int, now: float) -> bool:
        """Call it with each batch."""
        if frames > (now - self._heard_at + _MARGIN) * self._most_a_second:
            self._until = now + _STAY_AWAKE
        self._heard_at = now
        return now < self._until


def time_to_gather(transfers: Transfers, pacer: Pacer, last_active: float, now: float) -> float:
    """How long to sleep before receiving again; 0 if a peer may be waiting for our answer."""
    window_left = transfers.time_to_window_end(now)
    if outgoing := transfers.outgoing.values():
        mid_window = all(len(transfer.ready) > pacer.burst for transfer in outgoing)
        nap = min(_WHILE_SENDING, window_left - _MARGIN) if mid_window else 0
    elif window_left < math.inf:
        nap = min(_IN_WINDOW, window_left - _MARGIN)
    else:
        nap = min(_WHEN_IDLE, (now - last_active) * _OF_THE_SILENCE)
        return nap if nap >= _SHORTEST else 0
    if not pacer.flat_out:
        # Whatever arrives, the pacer lets no transfer go on sooner than this.
        held_back = pacer.clear_after(window_left if window_left < math.inf else 0) - now
        # The more that others send, the more of each window's time is spent yielding to them.
        slack = _SLACK_ON_A_FULL_BUS * pacer.load_of_others(now)
        nap = max(nap, min(_WHILE_HELD_BACK, held_back), slack)
    return nap if nap >= _SHORTEST else 0


def time_to_stir(transfers: Transfers, now: float) -> float:
    """Just before our window has left the wire: a core in deep sleep answers the next CTS late."""
    ends = (each.drained_at for each in transfers.outgoing.values() if not each.ready)
    return min((end - _STIR_BEFORE for end in ends if end > now + _SHORTEST), default=math.inf)
