"""Private local files that outlast a power cut. All of this blocks."""

import os
import pathlib
import zlib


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


def reserve(path: pathlib.Path, size: int) -> None:
    descriptor = open_private(path)
    try:
        os.ftruncate(descriptor, size)
        os.posix_fallocate(descriptor, 0, size)
    finally:
        os.close(descriptor)
    sync(path, path.parent)


def patch(
    path: pathlib.Path, data: bytes, offset: int = 0, size: int | None = None, *, sync: bool = True
) -> None:
    """Write into a file, which is first made and given `size` if need be."""
    descriptor = open_private(path)
    try:
        if size is not None:
            os.ftruncate(descriptor, size)
        write_all(descriptor, data, offset)
        if sync:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)


def replace(path: pathlib.Path, data: bytes) -> None:
    """Leave the old content or the new, whenever the power goes."""
    draft = path.with_suffix(".new")
    patch(draft, data, size=0)
    os.replace(draft, path)
    sync(path.parent)


def sealed(body: bytes) -> bytes:
    return b"%08x" % zlib.crc32(body) + body


def read_sealed(path: pathlib.Path) -> bytes | None:
    """None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return None
    return content[8:] if content == sealed(content[8:]) else None
