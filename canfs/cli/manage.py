"""The commands that change the server's files in place: rm, mkdir, mv, cp, attrib and eject."""

import errno
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

import click

import canfs
from canfs import backends
from canfs.cli import by_name, options, toolbox
from canfs.cli.listing import show_entries
from canfs.library.connection import find, store_of
from canfs.library.paths import join, split

_paths_argument = click.argument(
    "paths", nargs=-1, required=True, metavar="PATH...", type=toolbox.REMOTE
)
_source_and_target = options.stack(
    click.argument("sources", nargs=-1, required=True, metavar="SOURCE...", type=toolbox.REMOTE),
    click.argument("target", type=toolbox.REMOTE),
    click.option("-f", "--force", is_flag=True, help="Replace a file that is already there."),
)


@click.command(
    epilog="""\b
Examples:
  canfs rm can0 /old.xml
  canfs rm can0 -r /LOGS"""
)
@options.bus_argument
@_paths_argument
@click.option("-r", "-R", "--recursive", is_flag=True, help="Delete folders with all they hold.")
@click.option("-f", "--force", is_flag=True, help="Delete read-only files; ignore missing ones.")
@toolbox.flags
def rm(bus: str, paths: tuple[str, ...], recursive: bool, force: bool, **flags: Any) -> None:
    """Delete files and empty folders on the server."""
    if backends.is_filestore(bus):
        by_name.rm(bus, paths, force, flags)
        return

    async def delete(connection: canfs.Connection, path: str) -> None:
        try:
            await connection.delete(path, recursive=recursive, force=force)
        except FileNotFoundError:
            if not force:
                raise
        except OSError as error:
            if error.errno == errno.ENOTEMPTY and not recursive:
                error.strerror = "is not empty; add -r to delete all that it holds"
            elif error.errno == errno.EACCES and not force:
                error.strerror = "is read-only or in use; -f deletes what is read-only"
            raise

    toolbox.run(bus, flags, lambda connection: toolbox.for_each(paths, partial(delete, connection)))


@click.command(
    epilog="""\b
Examples:
  canfs mkdir can0 -p /LOGS/2026"""
)
@options.bus_argument
@_paths_argument
@click.option("-p", "--parents", is_flag=True, help="Make missing parents; accept what exists.")
@toolbox.flags
def mkdir(bus: str, paths: tuple[str, ...], parents: bool, **flags: Any) -> None:
    """Make folders on the server."""

    async def work(connection: canfs.Connection) -> None:
        await toolbox.for_each(paths, partial(connection.mkdir, parents=parents))

    toolbox.run(bus, flags, work)


@click.command(
    epilog="""\b
Examples:
  canfs mv can0 /field.xml /north.xml
  canfs mv can0 /north.xml /TASKDATA/"""
)
@options.bus_argument
@_source_and_target
@toolbox.flags
def mv(bus: str, sources: tuple[str, ...], target: str, force: bool, **flags: Any) -> None:
    """Rename on the server, or move into a folder there."""
    toolbox.run(bus, flags, partial(_relocate, canfs.Connection.move, sources, target, force))


@click.command(
    epilog="""\b
Examples:
  canfs cp can0 /TASKDATA /TASKDATA.BAK"""
)
@options.bus_argument
@_source_and_target
@toolbox.habitual_recursive_flag
@toolbox.flags
def cp(bus: str, sources: tuple[str, ...], target: str, force: bool, **flags: Any) -> None:
    """Have the server copy files or folders.

    No data crosses the bus, unless the server cannot copy by itself.
    """
    toolbox.run(bus, flags, partial(_relocate, canfs.Connection.copy, sources, target, force))


@click.command(
    epilog="""\b
Examples:
  canfs attrib can0 /TASKDATA/TASKDATA.XML
  canfs attrib can0 /TASKDATA/TASKDATA.XML --read-only"""
)
@options.bus_argument
@_paths_argument
@click.option("--read-only/--writable", default=None, help="Set or clear the read-only attribute.")
@click.option("--hidden/--visible", default=None, help="Set or clear the hidden attribute.")
@options.json_flag
@toolbox.flags
def attrib(
    bus: str,
    paths: tuple[str, ...],
    read_only: bool | None,
    hidden: bool | None,
    as_json: bool,
    **flags: Any,
) -> None:
    """Show or change the read-only and hidden attributes."""
    changes = (read_only, hidden) != (None, None)

    async def work(connection: canfs.Connection) -> None:
        entries = []

        async def one(path: str) -> None:
            if changes:
                await connection.set_attributes(path, read_only=read_only, hidden=hidden)
            if as_json or not changes:
                entries.append((join(split(path)), path, await connection.stat(path)))

        try:
            await toolbox.for_each(paths, one)
        finally:
            show_entries(entries, as_json)

    toolbox.run(bus, flags, work)


@click.command(
    epilog="""\b
Examples:
  canfs eject can0
  canfs eject can0 --volume USB"""
)
@options.bus_argument
@toolbox.flags
def eject(bus: str, **flags: Any) -> None:
    """Make the server's stick safe to pull.

    The server asks every client to close its files. Exit code 0 means that it is done.
    """
    toolbox.run(bus, flags, canfs.Connection.eject)


async def _relocate(
    operation: Callable[..., Awaitable[None]],
    sources: tuple[str, ...],
    target: str,
    force: bool,
    connection: canfs.Connection,
) -> None:
    new = split(target)
    existing = await find(connection, new)
    is_folder = existing is not None and existing.is_dir
    key = (await store_of(connection)).key

    async def one(source: str) -> None:
        old = split(source)
        is_respelling = [*map(key, old)] == [*map(key, new)]
        if is_folder and not is_respelling:
            place = new + old[-1:]
        elif len(sources) > 1 or (
            target.endswith("/") and not (await connection.stat(source)).is_dir
        ):
            raise OSError(errno.ENOENT, "no such folder; create it with 'canfs mkdir'", target)
        else:
            place = new
        try:
            await operation(connection, source, join(place), replace=force)
        except FileExistsError:
            cure = "remove it first" if force else "choose another name, or replace a file with -f"
            raise OSError(errno.EEXIST, f"is already there; {cure}", join(place)) from None

    await toolbox.for_each(sources, one)
