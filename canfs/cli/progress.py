"""How a transfer goes, shown on standard error."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import click
from rich import progress
from rich.console import Console

from canfs.cli import errors, logs

_log = logging.getLogger(__name__)

_NAME_WIDTH = 24

quiet_flag = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")


class Display:
    """An `Observer` that draws one bar for the whole transfer, and reports failures above it.

    In a dry run it prints each file's name instead.
    """

    def __init__(self, *, quiet: bool, dry_run: bool = False, transient: bool = False) -> None:
        shown = sys.stderr.isatty() and not quiet and not dry_run
        self.bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.DownloadColumn(),
            progress.TransferSpeedColumn(),
            progress.TimeRemainingColumn(elapsed_when_finished=True),
            console=Console(stderr=True, quiet=not shown),
            refresh_per_second=4,
            transient=transient,
            redirect_stdout=False,
            disable=not shown,
        )
        self.code = 0
        """The exit code of the last failure."""
        self._dry_run = dry_run
        self._task = self.bar.add_task("listing", total=None)
        self._total = self._files = 0

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Show the bar during the block, and then end the command if any file has failed."""
        with self.bar:
            yield
            if self.code:
                self.bar.update(self._task, description="incomplete")
            elif self._files != 1:
                summary = f"{self._files} files" if self._files else "nothing to copy"
                self.bar.update(self._task, description=summary)
        if self.code:
            raise click.exceptions.Exit(self.code)

    def planned(self, size: int) -> None:
        self._total += size
        self.bar.update(self._task, total=self._total)

    def started(self, name: str) -> None:
        if self._dry_run:
            click.echo(logs.escape(name))
            return
        _log.info("copying %s", name)
        self._files += 1
        self.bar.update(self._task, description=logs.escape(name)[-_NAME_WIDTH:])
        self.bar.advance(self._task, 0)  # the rate is measured from here

    def moved(self, size: int) -> None:
        self.bar.advance(self._task, size)

    def failed(self, error: OSError) -> None:
        self.code = errors.report(error)
