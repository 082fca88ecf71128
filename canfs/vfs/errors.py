"""Failures that are neither the store's refusal nor its absence."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from canfs.store import Unreachable


class SpoolError(OSError):
    """The spool's own folder cannot be used. `strerror` names the cause and the cure."""


@contextmanager
def on_local_disk(folder: object, what: str = "the spool") -> Iterator[None]:
    """Keep trouble with the local disk from passing for a refusal by the server."""
    try:
        yield
    except SpoolError:
        raise
    except OSError as error:
        raise SpoolError(
            error.errno, f"cannot use {what} {folder}: {error.strerror}; check that disk"
        ) from error


class Conflict(OSError):
    """A change cannot be made as it was meant. `strerror` says why."""


def changed_on_server() -> Conflict:
    return Conflict(errno.ESTALE, "it was changed on the server")


class DataMissing(Conflict):
    def __init__(self) -> None:
        super().__init__(errno.EIO, "the spool's journal is damaged, so a part of this is missing")


class Elsewhere(Unreachable):
    """Another medium or server is where this one was."""

    def __init__(self, cure: str = "bring back the earlier one") -> None:
        super().__init__(f"another stick or terminal is there; {cure}")
