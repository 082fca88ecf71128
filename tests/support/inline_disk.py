"""Disk work without threads, which the mock clock would leap over."""

import contextlib
import importlib
from unittest import mock

import trio

SEAMS = ("canfs.server.disk", "canfs.vfs.disk")


async def _run_inline(function, *args):
    await trio.lowlevel.checkpoint_if_cancelled()
    try:
        return function(*args)
    finally:
        await trio.lowlevel.cancel_shielded_checkpoint()


@contextlib.contextmanager
def disk_work_inline():
    with contextlib.ExitStack() as patches:
        for seam in SEAMS:
            with contextlib.suppress(ImportError):
                module = importlib.import_module(seam)
                patches.enter_context(mock.patch.object(module, "run_blocking", _run_inline))
        yield
