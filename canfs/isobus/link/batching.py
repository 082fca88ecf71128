"""When to sleep and when to wake: a wake-up costs several times more than a frame does."""

import math

import trio

from canfs.isobus.link.pacing import Pacer
from canfs.isobus.link.transfers import Transfers

_IN_WINDOW = 0.015
_WHILE_SENDING = 0.003
_WHEN_IDLE = 0.02
_MARGIN = 0.007  # adapters deliver in batches, so more may have arrived than we know
_SHORTEST = 0.002
_IDLE_AFTER = 0.7
_STIR_BEFORE = 0.0007  # timers round up, so this wakes within a millisecond of the grant


def time_to_gather(transfers: Transfers, pacer: Pacer, last_active: float) -> float:
    """How long to sleep before receiving again; 0 if a peer may be waiting for our answer."""
    now = trio.current_time()
    window_left = transfers.time_to_window_end(now)
    if outgoing := transfers.outgoing.values():
        mid_window = all(len(transfer.ready) > pacer.burst for transfer in outgoing)
        nap = min(_WHILE_SENDING, window_left - _MARGIN) if mid_window else 0
    elif window_left < math.inf:
        nap = min(_IN_WINDOW, window_left - _MARGIN)
    else:
        nap = _WHEN_IDLE if now > last_active + _IDLE_AFTER else 0
    return nap if nap >= _SHORTEST else 0


def time_to_stir(transfers: Transfers, now: float) -> float:
    """Just before our window has left the wire: a core in deep sleep answers the next CTS late."""
    ends = (each.drained_at for each in transfers.outgoing.values() if not each.ready)
    return min((end - _STIR_BEFORE for end in ends if end > now + _SHORTEST), default=math.inf)
