"""Ends the calls of processes that were killed or told to stop.

A process cannot die while it waits for a FUSE reply, and pyfuse3 hides the kernel's interrupts. So
while calls are slow, their callers are watched in /proc. For a call on an open file pyfuse3 does
not even say who made it: that is usually the opener, but may be whoever inherited the file.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from canfs.mount import procfs
from canfs.store import os_error

POLL_SECONDS = 0.2


@dataclass(eq=False, slots=True)
class Caller:
    """Who is behind a call, as far as is known."""

    threads: set[int]
    """The one who asked or opened, and later those who were seen waiting on the open file."""
    inode_numbers: set[int] = field(default_factory=set)
    """How /proc may name the open file. Empty if `threads` is certain."""


@dataclass(eq=False, slots=True)
class _Call:
    caller: Caller
    saving: bool
    repeatable: bool
    began: float
    scope: trio.CancelScope
    searched: bool = False

    def unwanted_by(self, thread: int) -> bool:
        return procfs.is_dying(thread) or (self.repeatable and procfs.is_asked_to_stop(thread))


class Callers:
    def __init__(self) -> None:
        self._calls: set[_Call] = set()
        self._called = trio.Event()

    @contextmanager
    def watching(
        self, caller: Caller, *, saving: bool = False, repeatable: bool = False
    ) -> Iterator[None]:
        """Cancel the block if its caller dies.

        A block that is `saving` outlasts `interrupt`. One that is `repeatable` also gives way,
        with EINTR, to a SIGINT or SIGTERM that the caller handles.
        """
        call = _Call(caller, saving, repeatable, trio.current_time(), trio.CancelScope())
        self._calls.add(call)
        self._called.set()
        try:
            with call.scope:
                yield
        finally:
            self._calls.remove(call)
        if call.scope.cancelled_caught:
            # After EINTR, a caller who does live would append again what was partly taken.
            raise os_error(errno.EINTR if repeatable else errno.EIO)

    def interrupt(self) -> None:
        """Fail the calls under way, because the mount is going."""
        for call in self._calls:
            if not call.saving:
                call.scope.cancel()

    async def run(self) -> None:
        while True:
            if not self._calls:
                self._called = trio.Event()
                await self._called.wait()
            await trio.sleep(POLL_SECONDS)
            slow = trio.current_time() - POLL_SECONDS / 2
            for call in [call for call in self._calls if call.began <= slow]:
                if await self._is_unwanted(call):
                    call.scope.cancel()

    async def _is_unwanted(self, call: _Call) -> bool:
        caller = call.caller
        if not caller.inode_numbers:
            return any(map(call.unwanted_by, caller.threads))
        # Searching all of /proc is dear. Do it once if the known threads are busy elsewhere, and
        # again to make sure before a call is cancelled.
        if not call.searched and not any(map(procfs.may_wait_for_fuse, caller.threads)):
            call.searched = True
            await self._search(caller)
        if not any(map(call.unwanted_by, caller.threads)):
            return False
        await self._search(caller)
        return bool(caller.threads) and all(map(call.unwanted_by, caller.threads))

    async def _search(self, caller: Caller) -> None:
        """Narrow `caller.threads` to those who could be making its call now."""
        holders = await trio.to_thread.run_sync(procfs.waiting_holders, caller.inode_numbers)
        for other in self._calls:
            if other.caller is not caller:
                holders -= other.caller.threads
        # A thread that is closing the file no longer shows as its holder.
        known = {t for t in caller.threads if procfs.is_dying(t) or procfs.may_wait_for_fuse(t)}
        caller.threads = holders | known or caller.threads
