"""Ends the calls of processes that were killed or told to stop.

A process cannot die while it waits for a FUSE reply. The kernel reports only a call's first signal,
and not which one it was. So while calls are slow, their callers are watched in /proc.
"""

import errno
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import trio

from canfs.mount import procfs
from canfs.store import os_error

POLL_SECONDS = 0.2


@dataclass(eq=False, slots=True)
class _Watch:
    thread: int
    saving: bool
    repeatable: bool
    began: float
    scope: trio.CancelScope

    @property
    def is_unwanted(self) -> bool:
        thread = self.thread
        return procfs.is_dying(thread) or (self.repeatable and procfs.is_asked_to_stop(thread))


class Callers:
    def __init__(self) -> None:
        self._watches: set[_Watch] = set()
        self._called = trio.Event()

    @contextmanager
    def watching(
        self, thread: int, *, saving: bool = False, repeatable: bool = False
    ) -> Iterator[None]:
        """Cancel the block if the calling thread dies.

        A block that is `saving` outlasts `interrupt`. One that is `repeatable` also gives way,
        with EINTR, to a SIGINT or SIGTERM that the caller handles.
        """
        watch = _Watch(thread, saving, repeatable, trio.current_time(), trio.CancelScope())
        self._watches.add(watch)
        self._called.set()
        try:
            with watch.scope:
                yield
        finally:
            self._watches.remove(watch)
        if watch.scope.cancelled_caught:
            # After EINTR, a caller who does live would append again what was partly taken.
            raise os_error(errno.EINTR if repeatable else errno.EIO)

    def interrupt(self) -> None:
        """Fail the calls under way, because the mount is going."""
        for watch in self._watches:
            if not watch.saving:
                watch.scope.cancel()

    async def run(self) -> None:
        while True:
            if not self._watches:
                self._called = trio.Event()
                await self._called.wait()
            await trio.sleep(POLL_SECONDS)
            slow = trio.current_time() - POLL_SECONDS / 2
            for watch in self._watches:
                if watch.began <= slow and watch.is_unwanted:
                    watch.scope.cancel()
