"""`canfs scan` and `canfs ls`."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import click
from rich.filesize import decimal

import canfs
from canfs import backends
from canfs.cli import by_name, logs, options, toolbox
from canfs.cli.signals import run_job
from canfs.library.connection import walk
from canfs.library.paths import join, split
from canfs.scan_report import ServerReport


@click.command(
    epilog="""\b
Examples:
  canfs scan can0
  canfs scan slcan:/dev/ttyACM0 --json"""
)
@options.bus_argument
@options.json_flag
@options.node_flags
@options.verbose_flag
def scan(bus: str, as_json: bool, verbose: int, **flags: Any) -> None:
    """List the file servers on a bus, and their volumes."""
    logs.to_stderr(verbose)

    async def work() -> None:
        servers = await backends.scan(bus, backends.ClientOptions.among(flags))
        if as_json:
            click.echo(json.dumps([_server_json(server) for server in servers], indent=2))
        else:
            click.echo("\n".join(line for server in servers for line in _server_lines(server)))

    run_job(work)


class _WithHumanSizes(click.Command):
    """`-h` is what it is to ls, unless it stands alone."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, ["--help"] if args == ["-h"] else args)


@click.command(
    cls=_WithHumanSizes,
    epilog="""\b
Examples:
  canfs ls can0
  canfs ls can0 /TASKDATA --recursive --json""",
)
@options.bus_argument
@click.argument("path", default="/", type=toolbox.REMOTE)
@click.option("-R", "-r", "--recursive", is_flag=True, help="List all that is below PATH.")
@click.option("-h", "--human-readable", "human", is_flag=True, help="Show sizes as in 1.5 MB.")
@click.option("-l", "-a", is_flag=True, hidden=True, expose_value=False)  # always so
@options.json_flag
@toolbox.flags
def ls(bus: str, path: str, recursive: bool, human: bool, as_json: bool, **flags: Any) -> None:
    """List a folder on the server, or one file.

    Each line has the attributes (d folder, r read-only, h hidden), the size in bytes, the
    server's time stamp and the name. Hidden files are listed too.
    """
    if backends.is_filestore(bus):
        by_name.ls(bus, path, human, as_json, flags)
        return

    async def work(connection: canfs.Connection) -> None:
        top = split(path)
        entry = await connection.stat(path)
        if not entry.is_dir:
            found, top = [(top, entry)], top[:-1]
        elif recursive:
            found = await walk(connection, top)
        else:
            found = [((*top, each.name), each) for each in await connection.list(path)]
        entries = [(join(names), "/".join(names[len(top) :]), each) for names, each in found]
        show_entries(entries, as_json, human=human)

    toolbox.run(bus, flags, work)


def show_entries(
    entries: Sequence[tuple[str, str, canfs.Entry]], as_json: bool, *, human: bool = False
) -> None:
    """Print entries, each given with its whole path and the name to show."""
    if as_json:
        click.echo(json.dumps([_entry_json(path, entry) for path, _, entry in entries], indent=2))
        return
    spell: Callable[[int], str] = decimal if human else str
    width = max((len(spell(entry.size)) for _, _, entry in entries), default=0)
    for _, name, entry in entries:
        marks = zip("drh", (entry.is_dir, entry.read_only, entry.hidden), strict=True)
        attributes = "".join(mark if is_set else "-" for mark, is_set in marks)
        size = "-" if entry.is_dir else spell(entry.size)
        time = f"{entry.modified:%Y-%m-%d %H:%M:%S}" if entry.modified else "-"
        click.echo(f"{attributes}  {size:>{width}}  {time:19}  {logs.escape(name)}")


def _entry_json(path: str, entry: canfs.Entry) -> dict[str, object]:
    return {
        "name": entry.name,
        "path": path,
        "is_dir": entry.is_dir,
        "size": entry.size,
        "modified": entry.modified and entry.modified.isoformat(),
        "read_only": entry.read_only,
        "hidden": entry.hidden,
    }


def _server_json(server: ServerReport) -> dict[str, object]:
    return {
        "name": server.name,
        "address": server.address,
        "version": server.version,
        "max_open_files": server.max_open_files,
        "volumes": [
            {"name": each.name, "removable": each.removable, "total": each.total, "free": each.free}
            for each in server.volumes
        ],
    }


def _server_lines(server: ServerReport) -> list[str]:
    lines = [server.headline]
    width = max((len(logs.escape(volume.name)) for volume in server.volumes), default=0)
    for volume in server.volumes:
        space = f"{decimal(volume.free)} free of {decimal(volume.total)}"
        kind = "removable" if volume.removable else "fixed"
        name = logs.escape(volume.name)
        lines.append(f"  {name:{width}}  {kind:9}  {space if volume.total else 'size unknown'}")
    return lines if server.volumes else [*lines, "  no volume: insert a stick"]
