"""`canfs status`, `sync` and `umount`: ask a running mount."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click

from canfs.cli import options
from canfs.cli.errors import Exit, Failure
from canfs.cli.logs import escape
from canfs.cli.mount_options import mountpoint_argument
from canfs.mount import mountpoint
from canfs.mount.control import Request, Result, Status
from canfs.mount.errors import NoDaemon


@click.command(
    epilog="""\b
Examples:
  canfs status /mnt/tractor
  canfs status /mnt/tractor --json | jq .pending_bytes"""
)
@mountpoint_argument
@options.json_flag
def status(folder: str, as_json: bool) -> None:
    """Show a mount's server, connection and pending data.

    Answers at once, whether or not the server is there.
    """
    with Request(mountpoint.find_canfs(folder), "status") as request:
        found = _checked(request.result())
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        for label, value in _rows(found):
            click.echo(f"{label + ':':<12}{escape(value)}")


@click.command(
    epilog="""\b
Examples:
  canfs sync /mnt/tractor
  timeout 600 canfs sync /mnt/tractor"""
)
@mountpoint_argument
def sync(folder: str) -> None:
    """Wait until all that was written to a mount is on the server.

    With a spool, this also waits for a server that is away, however long that takes. It fails
    for as long as the spool holds files that were set aside.
    """
    with Request(mountpoint.find_canfs(folder), "sync") as request, _progress() as show:
        result = request.result(show)
    _mention_set_aside(result.status)
    if _set_aside_items(_checked(result)):
        raise Failure("what was set aside is not on the server; see to those files and delete them")


@click.command(
    epilog="""\b
Examples:
  canfs umount /mnt/tractor"""
)
@mountpoint_argument
def umount(folder: str) -> None:
    """Deliver a mount's pending data, then unmount it.

    If the server stays away, it unmounts all the same, says what remains, and fails. A spool keeps
    what remains for the next mount. Also clears a stale mount.
    """
    mounted = mountpoint.find_canfs(folder)
    try:
        request = Request(mounted, "unmount")
    except NoDaemon:
        if not mounted.is_stale:
            raise
        mountpoint.unmount(mounted.path, lazy=True)
        click.echo(f"canfs: cleared the stale mount at {escape(mounted.path)}", err=True)
        return
    with request, _progress() as show:
        delivery = request.result(show)
        if not delivery.status:  # refused
            _checked(delivery)
        mountpoint.unmount(mounted.path)
        result = request.stop(show)
    _mention_set_aside(result.status)
    _checked(result)
    _checked(delivery)


def _checked(result: Result) -> Status:
    if result.problem:
        raise Failure(result.problem, Exit(result.code))
    return result.status


def _rows(found: Status) -> Iterator[tuple[str, str]]:
    yield "Bus", f"{found['bus']}, load {found['load']:.0%}"
    server = found["server"] or ("none yet" if found["address"] is None else "unnamed")
    if found["address"] is not None:
        server += f" at address 0x{found['address']:02X}"
    if found["version"] is not None:
        server += f", version {found['version']}"
    yield "Server", server
    yield "Volume", "all" if found["volume"] == "*" else found["volume"] or "none yet"
    yield "Connection", "connected" if found["connected"] else "waiting for the server"
    spool = found["spool"]
    changes = f" in {spool['pending_operations']} changes" if spool else ""
    yield "Pending", f"{found['pending_bytes']:,} bytes{changes}"
    yield "Rate", f"{found['rate'] / 1000:.1f} kB/s"
    yield "Retries", str(found["retries"])
    if spool:
        yield "Spool", spool["folder"]
        if spool["waiting"]:
            yield "Held up", spool["waiting"]
        for item in spool["set_aside"]:
            yield "Set aside", _set_aside(item)


def _set_aside(item: Status) -> str:
    return f"{item['path']} ({item['reason']}), kept as {item['file']}"


def _set_aside_items(found: Status) -> list[Status]:
    return list(found["spool"]["set_aside"]) if found.get("spool") else []


def _mention_set_aside(found: Status) -> None:
    for item in _set_aside_items(found):
        click.echo(f"canfs: set aside: {escape(_set_aside(item))}", err=True)


@contextmanager
def _progress() -> Iterator[Callable[[Status], None]]:
    """A bar for the pending data, on a terminal and only if there is a wait."""
    if not sys.stderr.isatty():
        yield lambda found: None
        return

    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.DownloadColumn(),
        progress.TransferSpeedColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
        transient=True,
    )
    task = bar.add_task("", total=0)
    total = 0

    def show(found: Status) -> None:
        nonlocal total
        total = max(total, found["pending_bytes"])
        doing = "delivering" if found["connected"] else "waiting for the server"
        bar.update(task, description=doing, total=total, completed=total - found["pending_bytes"])
        bar.start()

    try:
        yield show
    finally:
        bar.stop()
