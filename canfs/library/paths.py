"""Paths on the server as users write them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from canfs.store import Path, Unreachable, VolumeGone

RemotePath = str | os.PathLike[str]


def split(path: RemotePath) -> Path:
    """The names in `path`, from the volume's root. As on Linux, the root is its own parent."""
    names: list[str] = []
    for name in os.fspath(path).split("/"):
        if name == "..":
            del names[-1:]
        elif name not in ("", "."):
            names.append(name)
    return tuple(names)


def join(path: Path) -> str:
    return "/" + "/".join(path)


@contextmanager
def naming(path: Path, other: Path | None = None) -> Iterator[None]:
    """Have an `OSError` about a file say which one, as those of `os` do."""
    try:
        yield
    except VolumeGone as error:  # to the caller, one more way of being away
        raise Unreachable(error.strerror or "") from error
    except OSError as error:
        if error.errno is not None and not isinstance(error, ConnectionError):
            error.filename = join(path)
            if other is not None:
                error.filename2 = join(other)
        raise
