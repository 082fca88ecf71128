"""`canfs mount`: show a file server as a folder."""

import os
from functools import partial
from typing import Any

import click

from canfs import backends
from canfs.cli import logs, mount_options, options
from canfs.cli.errors import Failure
from canfs.mount import daemon, mountpoint
from canfs.vfs.options import Options


@click.command(
    epilog="""\b
Examples:
  canfs mount can0 /mnt/tractor
  canfs mount can0 /mnt/tractor --spool -o allow_other
  canfs mount socketcand://pi.local:29536/can0 ~/tractor --read-only

\b
In /etc/fstab:
  can0 /mnt/tractor fuse.canfs nofail,_netdev,spool,restart,allow_other 0 0"""
)
@options.bus_argument
@mount_options.mountpoint_argument
@click.option("-f", "--foreground", is_flag=True, help="Stay in the foreground and log there.")
@options.volume_flag
@click.option("--all-volumes", is_flag=True, help="Show each volume as a folder.")
@click.option("--wait", is_flag=True, help="Mount at once, and connect when a server appears.")
@click.option(
    "--spool",
    is_flag=True,
    help="Take changes into a journal on the local disk and deliver them later. Implies --wait.",
)
@click.option(
    "--spool-limit",
    type=options.parsed("size", mount_options.parse_size),
    metavar="SIZE",
    help="The most that the spool may hold, such as 64M.  [default: 256M]",
)
@click.option(
    "--restart",
    is_flag=True,
    help="Mount again if the background process is killed, for fstab. Implies --wait.",
)
@click.option("--read-only", is_flag=True, help="Refuse every change.")
@options.append_only_flag
@click.option(
    "-o",
    "option_lists",
    multiple=True,
    metavar="OPTIONS",
    help="Comma-separated: any long flag without its dashes (wait,timeout=60), and ro, uid=N, "
    "gid=N, umask=NNN, allow_other, allow_root, default_permissions, noexec.",
)
@options.client_flags
@options.verbose_flag
@click.pass_context
def mount(ctx: click.Context, /, bus: str, folder: str, **flags: Any) -> None:
    """Mount a file server's primary volume as a folder.

    Returns once the mount is usable, or fails after 8 s without a server. The mount then runs in
    the background and logs to syslog.
    """
    extras = checked(ctx, folder, flags)
    logs.to_stderr(flags["verbose"], service=flags["foreground"])
    path = os.path.realpath(folder)
    mountpoint.prepare(path)
    detach = None if flags["foreground"] else daemon.fork()
    if detach and flags["restart"]:
        detach = daemon.keep_alive(detach, partial(_clear_after_crash, path, flags["verbose"]))
    try:
        from canfs.cli.mount_service import run_mount
        from canfs.mount.backend import BackendOptions
    except ImportError as error:
        if "fuse" not in str(error):
            raise
        raise Failure(
            f"mounting needs pyfuse3 and libfuse 3 ({error}); {mountpoint.INSTALL_FUSE}, "
            "then install canfs again"
        ) from None
    view = Options(
        volume=flags["volume"],
        all_volumes=flags["all_volumes"],
        read_only=flags["read_only"],
        unattended=flags["wait"],
        spool_limit=flags["spool_limit"],
        shortcuts=flags["shortcuts"],
        append_only=flags["append_only"],
    )
    client = backends.ClientOptions.among(flags)
    backend = BackendOptions(
        bus=bus, path=path, client=client, filesystem=view, spool=flags["spool"]
    )
    run_mount(backend, extras, flags["verbose"], detach)


def checked(ctx: click.Context, folder: str, flags: dict[str, Any]) -> mount_options.Extras:
    """Put `-o` into `flags`, and fail if they contradict each other."""
    extras = mount_options.apply(flags["option_lists"], flags, ctx)
    if not folder:  # an unset shell variable must not hide the current folder
        ctx.fail("MOUNTPOINT is empty")
    if flags["volume"] is not None and flags["all_volumes"]:
        ctx.fail("give --volume or --all-volumes, not both")
    if flags["spool"] and flags["read_only"]:
        ctx.fail("a read-only mount has nothing to spool: leave out --spool or --read-only")
    if flags["spool_limit"] is not None and not flags["spool"]:
        ctx.fail("--spool-limit needs --spool")
    if flags["restart"] and flags["foreground"]:
        ctx.fail("--restart is for the background: leave out --restart or --foreground")
    flags["wait"] |= flags["restart"]
    return extras


def _clear_after_crash(path: str, verbose: int, was_mounted: bool) -> bool:
    """False if someone has meanwhile unmounted it, or mounted it again."""
    logs.to_syslog(verbose)
    return mountpoint.clear_stale(path) or not (was_mounted or mountpoint.mounted_at(path))
