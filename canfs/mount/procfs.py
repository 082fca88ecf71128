"""What /proc tells about the threads that call the mount. All of it is best effort."""

import os
import re
import signal
from contextlib import suppress

_PF_EXITING = 0x4
# Places in /proc/PID/stat, counted from the field after the name. See proc(5).
_STATE, _FLAGS, _PENDING, _EXIT_CODE = 0, 6, 28, 49
_MASKS = (b"SigPnd", b"ShdPnd", b"SigBlk")


def is_dying(thread: int) -> bool:
    """Whether it got a fatal signal and is not yet gone. A signal that it handles is none."""
    fields = _stat(thread)
    if len(fields) <= _EXIT_CODE or fields[_STATE] in (b"Z", b"X"):
        return False
    if int(fields[_FLAGS]) & _PF_EXITING:
        return os.WIFSIGNALED(int(fields[_EXIT_CODE]))
    # The kernel turns a fatal signal into a SIGKILL for each thread.
    return bool(int(fields[_PENDING]) & _bit(signal.SIGKILL))


def is_asked_to_stop(thread: int) -> bool:
    """Whether SIGINT or SIGTERM will reach it as soon as its system call returns."""
    masks = dict(re.findall(rb"^(SigPnd|ShdPnd|SigBlk):\s(\w+)", _task(thread, "status"), re.M))
    own, shared, blocked = (int(masks.get(name, b"0"), 16) for name in _MASKS)
    stops = _bit(signal.SIGINT) | _bit(signal.SIGTERM)
    if _task(thread, "comm") == b"rsync\n":
        # This is how it passes them on. Its handler would repeat a write that had succeeded.
        stops |= _bit(signal.SIGUSR1)
    return bool((own | shared) & ~blocked & stops)


def _stat(thread: int) -> list[bytes]:
    return _task(thread, "stat").rpartition(b")")[2].split()


def _task(thread: int, name: str) -> bytes:
    with suppress(OSError), open(f"/proc/{thread}/task/{thread}/{name}", "rb", buffering=0) as file:
        return file.read(4096)
    return b""


def _bit(number: int) -> int:
    return 1 << (number - 1)
