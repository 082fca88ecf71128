"""`canfs status`, `sync` and `umount`: ask a running mount."""

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import click

from canfs.cli import options
from canfs.cli.errors import Exit, Failure, describe
from canfs.cli.logs import escape
from canfs.cli.mount_options import mountpoint_argument
from canfs.mount import mountpoint
from canfs.mount.control import Command, Request, Result, Status
from canfs.mount.errors import MountError, NoDaemon


@click.command(
    epilog="""\b
Examples:
  canfs status
  canfs status /mnt/tractor
  canfs status /mnt/tractor --json | jq .pending_bytes"""
)
@click.argument(
    "folder",
    metavar="[MOUNTPOINT]",
    required=False,
    shell_complete=click.Path(file_okay=False).shell_complete,
)
@options.json_flag
def status(folder: str | None, as_json: bool) -> None:
    """Show a mount's server, connection and pending data.

    Answers at once, whether or not the server is there. Without MOUNTPOINT it shows every mount,
    and each of this user's spools that holds undelivered data, mounted or not.
    """
    found = _status_of(mountpoint.find_canfs(folder)) if folder is not None else _overview()
    if as_json:
        click.echo(json.dumps(found, indent=2))
    elif isinstance(found, dict):
        _show(_rows(found))
    elif not found:
        click.echo("Nothing is mounted, and no spool holds undelivered data.")
    else:
        for number, each in enumerate(found):
            name = each["mountpoint"] or "(mount point not noted)"
            click.echo("\n" * bool(number) + escape(name))
            _show(_rows(each) if "connected" in each else _idle_rows(each), indent="  ")


@click.command(
    epilog="""\b
Examples:
  canfs sync /mnt/tractor
  timeout 600 canfs sync /mnt/tractor
  canfs sync /mnt/tractor --take-out rescued"""
)
@mountpoint_argument
@click.option(
    "--here", is_flag=True, help="Send what waits for another stick to the one that is there now."
)
@click.option(
    "--take-out",
    type=click.Path(),
    metavar="FOLDER",
    help="Move what waits for another stick into a new local folder, as plain files.",
)
def sync(folder: str, here: bool, take_out: str | None) -> None:
    """Wait until all that was written to a mount is on the server.

    With a spool, this also waits for a server that is away, however long that takes. It fails
    while changes wait for another stick or terminal than the one that is there, and for as long as
    the spool holds files that were set aside.
    """
    if take_out == "" or (here and take_out):
        raise click.UsageError("give either --here, or --take-out with a folder")
    mounted, target = mountpoint.find_canfs(folder), take_out and os.path.realpath(take_out)
    if here or target:
        found = _status_of(mounted)
        if not (found["spool"] and found["spool"].get("held")):
            raise Failure("nothing waits for another stick or terminal; see canfs status")
    command: Command = "release" if here or target else "sync"
    with Request(mounted, command, folder=target) as request, _progress() as show:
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


def _status_of(mounted: mountpoint.Mounted) -> Status:
    with Request(mounted, "status") as request:
        return _checked(request.result())


def _overview() -> list[Status]:
    from canfs.mount import spools

    found: list[Status] = []
    for mounted in mountpoint.all_canfs():
        try:
            found.append(_status_of(mounted) | {"mounted": True})
        except (MountError, Failure) as error:
            problem = describe(error)[0]
            found.append({"mountpoint": mounted.path, "mounted": True, "problem": problem})
    in_use = {each["spool"]["folder"] for each in found if each.get("spool")}
    for spool in spools.with_undelivered_data():
        if spool["folder"] not in in_use:
            names = {name: spool.pop(name) for name in ("mountpoint", "bus", "problem")}
            pending = {"pending_bytes": spool["pending_bytes"], "spool": spool}
            found.append(names | {"mounted": False} | pending)
    return found


def _show(rows: Iterable[tuple[str, str]], indent: str = "") -> None:
    for label, value in rows:
        click.echo(f"{indent}{label + ':':<12}{escape(value)}")


def _idle_rows(found: Status) -> Iterator[tuple[str, str]]:
    if found["problem"]:
        yield "Problem", found["problem"]
    if spool := found.get("spool"):
        yield "Bus", found["bus"] or "not noted"
        yield "Connection", "not mounted; mount it with --spool to deliver"
        yield (
            "Pending",
            f"{spool['pending_bytes']:,} bytes in {spool['pending_operations']} changes",
        )
        yield from _spool_rows(spool)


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
    if found.get("volume_problem"):
        yield "Problem", found["volume_problem"]
    spool = found["spool"]
    changes = f" in {spool['pending_operations']} changes" if spool else ""
    yield "Pending", f"{found['pending_bytes']:,} bytes{changes}"
    yield "Rate", f"{found['rate'] / 1000:.1f} kB/s"
    yield "Retries", str(found["retries"])
    if "saved_bytes" in found:  # an older daemon does not count them
        yield "Saved", f"{found['saved_bytes']:,} bytes that did not have to cross the bus"
    if spool:
        yield from _spool_rows(spool)


def _spool_rows(spool: Status) -> Iterator[tuple[str, str]]:
    yield "Spool", spool["folder"]
    for warning in spool.get("warnings", ()):
        yield "Warning", warning
    if spool.get("waiting"):
        yield "Held up", spool["waiting"]
    for held in spool.get("held", ()):
        what = f"{held['pending_bytes']:,} bytes in {held['pending_operations']} changes"
        yield "Waiting", f"{what} for the earlier {held['volume']}: {', '.join(held['paths'])}"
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
