"""`canfs serve`: make folders the volumes of a file server."""

import os
from functools import partial
from pathlib import Path
from typing import Any

import click
import trio

import canfs
from canfs.cli import logs, options
from canfs.cli.signals import run_service
from canfs.library.roles import volume_name
from canfs.notify import notify
from canfs.tasks import open_service_nursery


@click.command(
    epilog="""\b
Examples:
  canfs serve can0 /srv/usb
  canfs serve can0 USB=/media/stick MAPS=/srv/maps
  canfs serve can0 /srv/usb --read-only --protocol-version 3
  canfs serve ecma85://127.0.0.1:8585 /srv/files
  canfs serve psion:/dev/ttyUSB0 ~/psion --variant sibo"""
)
@options.bus_argument
@click.argument("folders", nargs=-1, required=True, metavar="[NAME=]FOLDER...", type=click.Path())
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option(
    "--protocol-version",
    type=options.whole_number(2, 4),
    metavar="2|3|4",
    help="Behave as this version of the standard.  [default: 4]",
)
@click.option("--case-sensitive", is_flag=True, help="Tell A.TXT from a.txt, unlike FAT.")
@click.option(
    "--allow-initialize", is_flag=True, help="Let clients erase a volume with Initialize Volume."
)
@click.option(
    "--variant",
    type=click.Choice(["epoc", "sibo"], case_sensitive=False),
    help="The kind of Psion to play: a Series 5 or a Series 3.  [default: epoc]",
)
@options.node_flags
@options.verbose_flag
def serve(bus: str, folders: tuple[str, ...], verbose: int, **flags: Any) -> None:
    """Serve folders as the volumes of a file server.

    The first FOLDER is the primary volume. A volume is named after its folder, unless NAME is
    given. Runs in the foreground until Ctrl-C or SIGTERM.
    """
    logs.to_stderr(verbose, service=True)

    async def work() -> None:
        async with open_service_nursery() as nursery:
            try:
                await nursery.start(partial(canfs.serve, bus, _volumes(folders), **flags))
            except ValueError as error:
                click.get_current_context().fail(str(error))
            notify("READY=1")
            try:
                await trio.sleep_forever()
            finally:
                notify("STOPPING=1")

    run_service(work)


def _volumes(arguments: tuple[str, ...]) -> dict[str, Path]:
    volumes: dict[str, Path] = {}
    for argument in arguments:
        name, equals, folder = argument.partition("=")
        if not equals or "/" in name or os.path.isdir(argument):
            name, folder = volume_name(argument), argument
        if not folder:  # an unset shell variable must not serve the current folder
            raise ValueError(f"{argument!r} names no folder")
        if not name:
            raise ValueError(f"the volume for {folder} needs a name: write NAME={folder}")
        if name in volumes:
            raise ValueError(f"two volumes are called {name}: write OTHER={folder} for one")
        volumes[name] = Path(folder)
    return volumes
