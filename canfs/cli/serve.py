"""`canfs serve`: make folders an ISOBUS file server."""

import os
from pathlib import Path
from typing import Any

import click
import trio

from canfs.cli import logs, options
from canfs.cli.signals import run_service
from canfs.link.adapters import find_bus
from canfs.link.tasks import open_service_nursery
from canfs.notify import notify
from canfs.server import ServerConfig, run_server


@click.command(
    epilog="""\b
Examples:
  canfs serve can0 /srv/usb
  canfs serve can0 USB=/media/stick MAPS=/srv/maps
  canfs serve can0 /srv/usb --read-only --protocol-version 3"""
)
@options.bus_argument
@click.argument("folders", nargs=-1, required=True, metavar="[NAME=]FOLDER...", type=click.Path())
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@click.option(
    "--protocol-version",
    type=options.whole_number(2, 4),
    metavar="2|3|4",
    default=4,
    show_default=True,
    help="Behave as this version of the standard.",
)
@click.option("--case-sensitive", is_flag=True, help="Tell A.TXT from a.txt, unlike FAT.")
@click.option(
    "--allow-initialize", is_flag=True, help="Let clients erase a volume with Initialize Volume."
)
@options.node_flags
@options.verbose_flag
def serve(bus: str, folders: tuple[str, ...], **flags: Any) -> None:
    """Serve folders as the volumes of a file server.

    The first FOLDER is the primary volume. A volume is named after its folder, unless NAME is
    given. Runs in the foreground until Ctrl-C or SIGTERM.
    """
    logs.to_stderr(flags["verbose"], service=True)
    try:
        config = ServerConfig(
            volumes=_volumes(folders),
            read_only=flags["read_only"],
            version=flags["protocol_version"],
            case_sensitive=flags["case_sensitive"],
            allow_initialize=flags["allow_initialize"],
        )
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    adapter = find_bus(bus, flags["bitrate"])

    async def work() -> None:
        async with open_service_nursery() as nursery:
            await nursery.start(run_server, adapter, config, options.node_options(flags))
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
            name, folder = os.path.basename(os.path.abspath(argument)), argument
        if not folder:  # an unset shell variable must not serve the current folder
            raise ValueError(f"{argument!r} names no folder")
        if not name:
            raise ValueError(f"the volume for {folder} needs a name: write NAME={folder}")
        if name in volumes:
            raise ValueError(f"two volumes are called {name}: write OTHER={folder} for one")
        volumes[name] = Path(folder)
    return volumes
