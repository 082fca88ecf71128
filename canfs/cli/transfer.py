"""`canfs get` and `canfs put`."""

import logging
import os
import sys
from collections.abc import Awaitable, Callable
from typing import Any

import click
from rich import progress
from rich.console import Console

import canfs
from canfs.cli import errors, logs, options, toolbox
from canfs.library.download import download
from canfs.library.upload import upload

_log = logging.getLogger(__name__)

_NAME_WIDTH = 24

_quiet_flag = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")


@click.command(
    epilog="""\b
Examples:
  canfs get can0 /TASKDATA/TASKDATA.XML .
  canfs get can0 / backup"""
)
@options.bus_argument
@click.argument("remote", type=toolbox.REMOTE)
@click.argument("local", type=click.Path(readable=False))
@click.option("-f", "--force", is_flag=True, help="Copy every byte again: skip and resume nothing.")
@_quiet_flag
@toolbox.habitual_recursive_flag
@toolbox.flags
def get(bus: str, remote: str, local: str, force: bool, quiet: bool, **flags: Any) -> None:
    """Copy a file or folder from the server.

    As with cp -r, the copy goes into LOCAL if that is a folder, and FOLDER/. means what FOLDER
    holds. Within a folder, files whose size and time have not changed are skipped. After an
    interruption, the same command goes on where it stopped.
    """
    if not local:
        click.get_current_context().fail("LOCAL is empty; the current folder is '.'")
    os.stat(os.path.dirname(os.path.abspath(local)))  # no need to find a server to say this
    _transfer(download, bus, remote, local, force, quiet, flags)


@click.command(
    epilog="""\b
Examples:
  canfs put can0 field.xml /
  canfs put can0 maps/. /TASKDATA"""
)
@options.bus_argument
@click.argument("local", type=click.Path(readable=False))
@click.argument("remote", type=toolbox.REMOTE)
@click.option("-f", "--force", is_flag=True, help="Copy every byte again: resume nothing.")
@_quiet_flag
@toolbox.habitual_recursive_flag
@toolbox.flags
def put(bus: str, local: str, remote: str, force: bool, quiet: bool, **flags: Any) -> None:
    """Copy a file or folder to the server.

    As with cp -r, the copy goes into REMOTE if that is a folder, and FOLDER/. means what FOLDER
    holds. An old file is replaced only once the new one is whole. After an interruption, the
    same command goes on where it stopped.
    """
    os.stat(local)
    _transfer(upload, bus, local, remote, force, quiet, flags)


def _transfer(
    copy: Callable[..., Awaitable[None]],
    bus: str,
    source: str,
    target: str,
    force: bool,
    quiet: bool,
    flags: dict[str, Any],
) -> None:
    async def work(connection: canfs.Connection) -> None:
        display = _Display(shown=sys.stderr.isatty() and not quiet)
        with display.bar:
            await copy(connection, source, target, display, force=force)
            display.finish()
        if display.code:
            raise click.exceptions.Exit(display.code)

    toolbox.run(bus, flags, work)


class _Display:
    """An `Observer` that draws one bar for the whole transfer, and reports failures above it."""

    def __init__(self, *, shown: bool) -> None:
        self.bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.DownloadColumn(),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True, quiet=not shown),
            refresh_per_second=4,
            disable=not shown,
        )
        self.code = 0
        self._task = self.bar.add_task("listing", total=None)
        self._total = self._files = 0

    def planned(self, size: int) -> None:
        self._total += size
        self.bar.update(self._task, total=self._total)

    def started(self, name: str) -> None:
        _log.info("copying %s", name)
        self._files += 1
        self.bar.update(self._task, description=logs.escape(name)[-_NAME_WIDTH:])

    def moved(self, size: int) -> None:
        self.bar.advance(self._task, size)

    def failed(self, error: OSError) -> None:
        self.code = errors.report(error)

    def finish(self) -> None:
        if self.code:
            self.bar.update(self._task, description="incomplete")
        elif self._files != 1:
            summary = f"{self._files} files" if self._files else "nothing to copy"
            self.bar.update(self._task, description=summary)
