"""Going into the background, but only once the mount is usable."""

import functools
import itertools
import logging
import os
import signal
import sys
import time
from collections.abc import Callable

log = logging.getLogger(__name__)

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_PAUSE_SECONDS = 1


def fork() -> Callable[[], None]:
    """Return only in a child process, with a function that it calls when it is ready.

    Until then the child shares the terminal, so its errors show and Ctrl-C reaches it. The parent
    exits with 0 when the child is ready, or with the child's status if that ends first.
    Call this before any thread or event loop exists.
    """
    _fill_standard_streams()
    listening, telling = os.pipe()
    sys.stdout.flush()
    sys.stderr.flush()
    if child := os.fork():
        os.close(telling)
        os._exit(_wait_for(child, listening))
    # An inherited pipe or lock, such as a cron job's flock, must not live as long as the mount.
    os.closerange(3, telling)
    os.closerange(telling + 1, os.sysconf("SC_OPEN_MAX"))
    return functools.partial(_detach, telling)


def keep_alive(
    on_ready: Callable[[], None], is_wanted_again: Callable[[bool], bool]
) -> Callable[[], None]:
    """As `fork`, for its child: stay behind, and fork again whenever the new child is killed.

    `is_wanted_again` is told whether that child had become ready.
    """
    for again in itertools.count():
        listening, telling = os.pipe()
        if not (child := os.fork()):
            os.close(listening)
            break
        os.close(telling)
        code = _wait_for(child, listening)
        os.close(listening)
        for number in _STOP_SIGNALS:  # at shutdown the child gets its own, and a second ends it
            signal.signal(number, signal.SIG_DFL)
        if not again:
            if code:
                os._exit(code)
            try:
                on_ready()
            except OSError:
                os.kill(child, signal.SIGTERM)
                raise
        was_ready = not code
        if was_ready:
            code = _exit_code(child)
        if code <= 128 or code - 128 in _STOP_SIGNALS:
            if not was_ready:
                log.error("cannot mount again (exit code %d); mount by hand to see why", code)
            os._exit(0)
        time.sleep(_PAUSE_SECONDS)
        if not is_wanted_again(was_ready):
            os._exit(0)
    return functools.partial(_detach, telling)


def _detach(telling: int) -> None:
    os.setsid()
    os.chdir("/")
    null = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):
        os.dup2(null, stream)
    os.close(null)
    os.write(telling, b"!")  # raises if the parent is gone, and so undoes the mount
    os.close(telling)


def _fill_standard_streams() -> None:
    """If one is closed, some other file would take its number and be replaced on detaching."""
    while (null := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(null)


def _wait_for(child: int, listening: int) -> int:
    for number in _STOP_SIGNALS:
        signal.signal(number, lambda *_: os.kill(child, signal.SIGTERM))
    return 0 if os.read(listening, 1) else _exit_code(child) or 1


def _exit_code(child: int) -> int:
    """As a shell gives it."""
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return code if code >= 0 else 128 - code
