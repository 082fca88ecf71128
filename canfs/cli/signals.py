"""Run a command's async part so that a signal unwinds it in good order."""

import signal
from collections.abc import Awaitable, Callable

import trio

from canfs.cli.errors import Exit, Failure

_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def run_service(work: Callable[[], Awaitable[object]]) -> None:
    """For a command that runs until it is told to stop, which is then no failure."""
    trio.run(_until_signal, work)


def run_job(work: Callable[[], Awaitable[object]]) -> None:
    """For a command that has failed if it is stopped before its end."""
    stopped_by = trio.run(_until_signal, work)
    if stopped_by == signal.SIGINT:
        raise KeyboardInterrupt
    if stopped_by is not None:
        raise Failure(f"stopped by {signal.Signals(stopped_by).name}", Exit.TERMINATED)


async def _until_signal(work: Callable[[], Awaitable[object]]) -> int | None:
    stopped_by: int | None = None

    async def watch(scope: trio.CancelScope, task_status: trio.TaskStatus[None]) -> None:
        nonlocal stopped_by
        # A signal that nohup or a shell's `&` switched off stays off.
        heeded = [s for s in _STOPPING if signal.getsignal(s) != signal.SIG_IGN]
        with trio.open_signal_receiver(*heeded or [signal.SIGTERM]) as signals:
            task_status.started()
            stopped_by = await anext(signals)
            scope.cancel()
            # Closing files on a dead bus takes a while: a second signal does not wait for it.
            second = await anext(signals)
        signal.signal(second, signal.SIG_DFL)
        signal.raise_signal(second)

    async with trio.open_nursery() as nursery:
        with trio.CancelScope() as scope:
            await nursery.start(watch, scope)
            await work()
        nursery.cancel_scope.cancel()
    return stopped_by
