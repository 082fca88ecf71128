"""Private local files that outlast a power cut. All of this blocks."""

import os
import pathlib


def open_private(path: pathlib.Path) -> int:
    return os.open(path, os.O_RDWR | os.O_CREAT, 0o600)


def write_all(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        count = os.pwrite(descriptor, data, offset)
        data, offset = data[count:], offset + count


def sync(*paths: pathlib.Path) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: pathlib.Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(mode=0o700, exist_ok=True)
        sync(folder.parent)


def patch(path: pathlib.Path, data: bytes, offset: int = 0, size: int | None = None) -> None:
    """Write into a file, which is first made and given `size` if need be."""
    descriptor = open_private(path)
    try:
        if size is not None:
            os.ftruncate(descriptor, size)
        write_all(descriptor, data, offset)
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace(path: pathlib.Path, data: bytes) -> None:
    """Leave the old content or the new, whenever the power goes."""
    draft = path.with_suffix(".new")
    patch(draft, data, size=0)
    os.replace(draft, path)
    sync(path.parent)
