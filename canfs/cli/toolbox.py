"""What the commands that need no mount share: their options and their connection."""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import click

import canfs
from canfs.catch_up import Patterns
from canfs.cli import errors, logs, options
from canfs.cli.signals import run_job
from canfs.library.transfers import is_interruption

_Item = TypeVar("_Item")

flags = options.stack(options.volume_flag, options.client_flags, options.verbose_flag)

habitual_recursive_flag = click.option(
    "-r", "-R", "--recursive", is_flag=True, hidden=True, expose_value=False
)
"""Folders are always copied whole, but fingers trained on cp should not get an error."""

exclude_flag = click.option(
    "--exclude",
    type=options.PATTERN,
    multiple=True,
    help="Leave out files and folders such as '*.TMP'. May be repeated.",
)

dry_run_flag = click.option(
    "-n", "--dry-run", is_flag=True, help="List what would be copied, and change nothing."
)


def take_choices(values: dict[str, Any]) -> dict[str, Any]:
    """Take a transfer's own flags out of `values`, as the fields of its `Choices`."""
    return {
        "force": values.pop("force"),
        "dry_run": values.pop("dry_run"),
        "exclude": Patterns(values.pop("exclude")),
        "append_only": Patterns(values.pop("append_only", ())),
        "shortcuts": values["shortcuts"],
    }


@contextmanager
def resumable() -> Iterator[None]:
    """Have Ctrl-C say that nothing is lost."""
    try:
        yield
    except KeyboardInterrupt:
        message = "interrupted; run the same command again to resume"
        raise errors.Failure(message, errors.Exit.INTERRUPTED) from None


def _parse_remote(path: str) -> str:
    if not path:  # an unset shell variable must not mean the root
        raise ValueError("it is empty; the root is /")
    if set(path) & set("*?\\"):
        raise ValueError(f"paths on the server take / and no patterns, unlike '{path}'")
    return path


REMOTE = options.parsed("path", _parse_remote)


def run(
    bus: str, values: dict[str, Any], work: Callable[[canfs.Connection], Awaitable[None]]
) -> None:
    """Connect as `flags` say, and do `work`."""
    logs.to_stderr_for_job(values.pop("verbose"))

    async def connected() -> None:
        async with canfs.connect(bus, **values) as connection:
            await work(connection)

    run_job(connected)


async def for_each(items: Iterable[_Item], work: Callable[[_Item], Awaitable[None]]) -> None:
    """As coreutils do: report each failure, go on with the rest, and fail at the end."""
    code = 0
    for item in items:
        try:
            await work(item)
        except OSError as error:
            if is_interruption(error):
                raise
            code = errors.report(error)
    if code:
        raise click.exceptions.Exit(code)
