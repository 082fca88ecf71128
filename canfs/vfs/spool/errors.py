"""Failures of the spool itself, as against the server's."""

from collections.abc import Iterator
from contextlib import contextmanager


class SpoolError(OSError):
    """The spool's own folder cannot be used. `strerror` names the cause and the cure."""


class Conflict(Exception):
    """A step cannot be delivered as it was meant. The text says why."""


@contextmanager
def on_local_disk(folder: object) -> Iterator[None]:
    """Keep trouble with the local disk from passing for a refusal by the server."""
    try:
        yield
    except SpoolError:
        raise
    except OSError as error:
        raise SpoolError(
            error.errno, f"cannot use the spool {folder}: {error.strerror}; check that disk"
        ) from error
