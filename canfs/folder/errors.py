"""Refusals, in the kernel's words."""

import errno
import os


class NoMedium(OSError):
    """ENOMEDIUM if the served folder is not there, EMEDIUMTYPE if it is but cannot be read."""


def refusal(code: int) -> OSError:
    return OSError(code, os.strerror(code))


def deny_if(condition: object) -> None:
    if condition:
        raise refusal(errno.EACCES)
