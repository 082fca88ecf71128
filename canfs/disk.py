"""The one way from the event loop to the disk, so that a slow card never stalls the bus."""

import math
from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import trio

Args = TypeVarTuple("Args")
Result = TypeVar("Result")


async def run_blocking(work: Callable[[*Args], Result], *args: *Args) -> Result:
    """Run `work` in a thread, to its end even if cancelled meanwhile."""
    # Each caller has one call at a time, and a shared limit would let slow ones stall the rest.
    return await trio.to_thread.run_sync(work, *args, limiter=trio.CapacityLimiter(math.inf))
