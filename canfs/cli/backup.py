"""`canfs backup`."""

import json
import math
import re
from contextlib import ExitStack
from functools import partial
from typing import Any

import click
from rich.filesize import decimal

from canfs import backends, disk
from canfs.cli import errors, logs, options, toolbox
from canfs.cli.progress import Display
from canfs.cli.signals import run_job, run_service
from canfs.library.backup.folder import Folder, open_folder
from canfs.library.backup.run import BackupChoices, Outcome, back_up
from canfs.library.backup.watch import watch
from canfs.library.paths import join
from canfs.notify import notify
from canfs.store import Source, Unreachable

_DAY = 86_400
_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": _DAY, "w": 7 * _DAY, "y": 365 * _DAY}
_EVERY = "5min"


def _parse_duration(text: str) -> float:
    match = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]+)?)([a-z]+)", text)
    if not match or match[2] not in _UNITS or not float(match[1]):
        raise ValueError(f"{text!r} is not a time above 0 such as 30s, 5min, 12h, 90d, 4w or 1y")
    return float(match[1]) * _UNITS[match[2]]


def _parse_age(text: str) -> float:
    if re.fullmatch(r"[0-9.]+m", text):  # a guess here would delete months of files
        raise ValueError(f"{text!r} could be minutes or months; write {text}in, or give days: 90d")
    return _parse_duration(text)


@click.command(
    epilog="""\b
Examples:
  canfs backup can0 ~/tractor
  canfs backup can0 ~/tractor --watch --append-only 'TLG*.BIN' --keep 1y
  canfs backup can0 /var/backups/tractor --if-present --quiet"""
)
@options.bus_argument
@click.argument("folder", type=click.Path(file_okay=False, readable=False))
@click.option(
    "--watch",
    "watches",
    is_flag=True,
    help="Stay running. Back up whenever the terminal comes on, and then at intervals.",
)
@click.option(
    "--every",
    type=options.parsed("duration", _parse_duration),
    help=f"With --watch, the pause between two runs.  [default: {_EVERY}]",
)
@click.option("--if-present", is_flag=True, help="If the terminal is off, say nothing and exit 0.")
@click.option(
    "--keep",
    type=options.parsed("duration", _parse_age),
    help="Delete what went to replaced/ longer ago than this, such as 90d.  [default: never]",
)
@click.option("-f", "--force", is_flag=True, help="Fetch every file again, and compare it.")
@options.append_only_flag
@toolbox.exclude_flag
@toolbox.dry_run_flag
@options.json_flag
@click.option("-q", "--quiet", is_flag=True, help="Print nothing but errors.")
@toolbox.flags
def backup(
    bus: str,
    folder: str,
    watches: bool,
    every: float | None,
    if_present: bool,
    as_json: bool,
    quiet: bool,
    **flags: Any,
) -> None:
    """Back up the server's stick, keeping every version.

    FOLDER/latest holds the stick's files. One that has vanished, or changed other than by growing,
    moves to FOLDER/replaced/UTC-TIME. Only what changed is fetched, an interrupted file goes on
    where it stopped, and nothing on the server is changed. FOLDER/last-complete has the time of
    the last run that got everything.
    """
    fail = click.get_current_context().fail
    if not folder:
        fail("FOLDER is empty; the current folder is '.'")
    if every and not watches:
        fail("--every needs --watch")
    if watches and flags["dry_run"]:
        fail("--dry-run cannot be combined with --watch")
    backends.refuse_filestore(bus)  # before FOLDER is made
    choices = BackupChoices(
        **toolbox.take_choices(flags), volume=flags["volume"], keep=flags["keep"]
    )
    open_source = partial(backends.open_source, bus, backends.ClientOptions.among(flags))
    logs.to_stderr_for_job(flags["verbose"])

    held = ExitStack()

    def take_folder() -> Folder:
        """Anew for each run: while a watch rests, the user may move a season's folder away."""
        held.close()
        return held.enter_context(open_folder(folder, read_only=choices.dry_run))

    async def run(source: Source) -> int:
        target = await disk.run_blocking(take_folder) if watches else first
        display = Display(quiet=quiet, transient=True)
        with display.bar:
            outcome = await back_up(source, target, display, choices)
        if as_json:
            click.echo(json.dumps(_json(outcome, target, dry_run=choices.dry_run)))
        elif not quiet:
            click.echo("\n".join(_dry_lines(outcome)) if choices.dry_run else _summary(outcome))
        return display.code

    async def once() -> None:
        async with open_source() as source:
            try:
                await source.connect()
            except Unreachable:
                if if_present and not source.online:
                    return
                raise
            raise click.exceptions.Exit(await run(source))

    with held:
        first = take_folder()
        if watches:
            notify("READY=1")
            pause = every or _parse_duration(_EVERY)
            run_service(partial(watch, partial(open_source, wait=True), run, pause, errors.report))
        else:
            with toolbox.resumable():
                run_job(once)


def _summary(outcome: Outcome) -> str:
    failed = f", {outcome.failed} FAILED" if outcome.failed else ""
    return (
        f"{_counts(outcome)}{failed}; "
        f"{decimal(outcome.fetched_bytes)} in {math.ceil(outcome.seconds)} s"
    )


def _counts(outcome: Outcome) -> str:
    return (
        f"{len(outcome.new)} new, {len(outcome.changed)} changed, "
        f"{len(outcome.kept)} kept in replaced/, {outcome.unchanged} unchanged"
    )


def _paths(outcome: Outcome) -> dict[str, list[str]]:
    """Of a dry run, in which only what is gone is known to be kept."""
    kinds = {
        "new": outcome.new,
        "changed": outcome.changed,
        "compare": outcome.doubtful,
        "gone": set(outcome.kept),
    }
    return {kind: sorted(map(join, paths)) for kind, paths in kinds.items()}


def _dry_lines(outcome: Outcome) -> list[str]:
    lines = [f"{kind:8} {logs.escape(p)}" for kind, paths in _paths(outcome).items() for p in paths]
    return [*lines, f"dry run: {_counts(outcome)}; at most {decimal(outcome.fetched_bytes)}"]


def _json(outcome: Outcome, folder: Folder, *, dry_run: bool) -> dict[str, object]:
    return {
        "new": len(outcome.new),
        "changed": len(outcome.changed),
        "kept": len(outcome.kept),
        "unchanged": outcome.unchanged,
        "failed": outcome.failed,
        "bytes": outcome.fetched_bytes,
        "seconds": round(outcome.seconds, 1),
        "last_complete": folder.last_complete,
        **({"paths": _paths(outcome)} if dry_run else {}),
    }
