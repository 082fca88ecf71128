"""Back up whenever the server comes on, and then at intervals."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import NoReturn

import trio

from canfs.library.transfers import is_interruption
from canfs.store import Source

_LOOK_EVERY = 1.0
_RETRY_AFTER = 15.0
_NEW_SEARCH_AFTER = 60.0


async def watch(
    open_source: Callable[[], AbstractAsyncContextManager[Source]],
    back_up: Callable[[Source], Awaitable[object]],
    every: float,
    report: Callable[[OSError], object],
) -> NoReturn:
    """A failure is reported once for as long as it lasts, and never ends the watch."""
    reported = None
    while True:
        # A new connection each time: nothing known of one terminal or stick reaches the next.
        async with open_source() as source:
            pause = every
            try:
                await source.connect()
                await back_up(source)
                reported = None
            except OSError as error:
                if str(error) != reported:
                    report(error)
                reported = str(error)
                if is_interruption(error):  # a terminal may find its stick a while after it starts
                    pause = min(every, _RETRY_AFTER)
            await (_rest(source, pause) if source.online else _wait_for_server(source))


async def _rest(source: Source, seconds: float) -> None:
    """Ends early when the server has been off, and is on again."""
    with trio.move_on_after(seconds):
        while source.online:
            await trio.sleep(_LOOK_EVERY)
        await _wait_for_server(source)


async def _wait_for_server(source: Source) -> None:
    await trio.sleep(_LOOK_EVERY)
    with trio.move_on_after(_NEW_SEARCH_AFTER):
        await source.wait_online()
