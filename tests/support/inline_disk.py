"""Disk work without threads, which the mock clock would leap over."""

import contextlib
from unittest import mock

import trio


async def _run_inline(function, *args):
    await trio.lowlevel.checkpoint_if_cancelled()
    try:
        return function(*args)
    finally:
        await trio.lowlevel.cancel_shielded_checkpoint()


@contextlib.contextmanager
def disk_work_inline():
    with mock.patch("canfs.disk.run_blocking", _run_inline):
        yield
