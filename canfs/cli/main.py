"""The `canfs` command: finds the subcommand, and loads only that one."""

import difflib
import importlib
import os
import re
import sys
from typing import NoReturn

import click

from canfs.cli.errors import exit_code_of
from canfs.cli.options import can_interfaces

_COMMANDS = {
    "mount": "mount:mount",
    "umount": "mount_control:umount",
    "status": "mount_control:status",
    "sync": "mount_control:sync",
    "serve": "serve:serve",
    "scan": "listing:scan",
    "ls": "listing:ls",
    "get": "transfer:get",
    "put": "transfer:put",
    "backup": "backup:backup",
    "rm": "manage:rm",
    "mkdir": "manage:mkdir",
    "mv": "manage:mv",
    "cp": "manage:cp",
    "attrib": "manage:attrib",
    "eject": "manage:eject",
    "trace": "trace:trace",
    "demo": "demo:demo",
    "bus": "bus:bus",
    "service": "service:service",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module, function = _COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"canfs.cli.{module}"), function)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in _COMMANDS and not ctx.resilient_parsing:
            if not _is_mount_call(args):
                close = difflib.get_close_matches(args[0], _COMMANDS, n=1)
                ctx.fail(
                    f"no such command {args[0]!r}"
                    + (f"; did you mean {close[0]!r}?" if close else "")
                )
            args = ["mount", *args]
        return super().resolve_command(ctx, args)


def _is_mount_call(args: list[str]) -> bool:
    """Whether `args` are `BUS MOUNTPOINT -o OPTIONS`, as from mount.fuse3, and not a typo."""
    if len(args) < 2 or args[1].startswith("-"):
        return False
    if len(args) > 2 and args[2].startswith("-o"):
        return True
    return bool(re.search(r":|can\d", args[0])) or args[0] in can_interfaces()


@click.group(
    "canfs",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="""\b
Examples:
  canfs demo
  canfs scan can0
  canfs mount can0 /mnt/tractor
  canfs backup can0 ~/tractor
  canfs serve can0 /srv/usb""",
)
@click.version_option(package_name="canfs", message="canfs %(version)s")
def cli() -> None:
    """Mount an ISOBUS file server (ISO 11783-13) as a folder, or serve a folder as one.

    BUS is a SocketCAN interface (can0), socketcand://HOST:PORT/CHANNEL, or INTERFACE:CHANNEL for
    any other python-can adapter (slcan:/dev/ttyACM0). For a Psion it is psion:/dev/ttyUSB0 or
    psion:socket://HOST:PORT. serve, get, put, rm and ls also take ecma85://HOST:PORT.
    """


def run(args: list[str]) -> int:
    """Run a command line and return its exit code."""

    # Not `cli.main`, which has its own ideas about errors, Ctrl-C and broken pipes.
    def command() -> None:
        with cli.make_context("canfs", args or ["--help"]) as context:
            cli.invoke(context)

    return exit_code_of(command)


def main() -> NoReturn:
    if os.environ.get("_CANFS_COMPLETE"):
        cli.main(prog_name="canfs")
    sys.exit(run(sys.argv[1:]))
