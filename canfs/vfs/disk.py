"""The one way from `vfs` to the local disk, so that a slow card never stalls the bus."""

from collections.abc import Callable
from typing import TypeVar, TypeVarTuple

import trio

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


async def run_blocking(work: Callable[[*Arguments], Result], *arguments: *Arguments) -> Result:
    """Run `work` in a thread. Once started it runs to its end, even if the caller is cancelled."""
    return await trio.to_thread.run_sync(work, *arguments)
