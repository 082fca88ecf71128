"""`canfs bus`: a simulated bus that separate processes can share."""

import errno
import signal
from contextlib import ExitStack
from typing import Any

import click

from canfs.cli import options
from canfs.cli.errors import Exit, Failure
from canfs.isobus.sim.relay import HOST, Relay

_SOCKETCAND_PORT = 29536


def _chance(ctx: click.Context, param: click.Parameter, chance: float) -> float:
    if not 0 <= chance <= 1:
        raise click.BadParameter(f"{chance} is no chance from 0 to 1: 0.005 is one frame in 200")
    return chance


@click.command(
    epilog="""\b
Examples:
  canfs bus
  canfs bus --port 0 --unpaced
  canfs bus --loss 0.005 --background 35 --log traffic.log"""
)
@click.option(
    "--port",
    type=options.whole_number(0, 65535),
    default=_SOCKETCAND_PORT,
    show_default=True,
    help="The TCP port. 0 picks a free one.",
)
@click.option(
    "--bitrate",
    type=options.whole_number(10_000, 1_000_000),
    default=250_000,
    show_default=True,
    help="Bits a second on the wire.",
)
@click.option("--unpaced", is_flag=True, help="Deliver frames at once, with no wire time.")
@click.option(
    "--loss",
    default=0.0,
    callback=_chance,
    metavar="CHANCE",
    help="Lose frames at random: 0.005 is one in 200.",
)
@click.option(
    "--duplicate",
    default=0.0,
    callback=_chance,
    metavar="CHANCE",
    help="Deliver frames twice at random.",
)
@click.option(
    "--seed",
    type=options.whole_number(0, 2**32 - 1),
    default=0,
    help="Pick another run of random faults.",
)
@click.option(
    "--background",
    type=options.whole_number(0, 99),
    metavar="PERCENT",
    default=0,
    help="Fill this much of the wire with other nodes' traffic.",
)
@click.option(
    "--background-priority",
    type=options.whole_number(0, 7),
    default=6,
    show_default=True,
    help="That traffic's priority. 0 is the highest.",
)
@click.option(
    "--log",
    type=click.Path(dir_okay=False),
    help="Add every frame to this file, in candump's format.",
)
def bus(port: int, bitrate: int, unpaced: bool, log: str | None, **flags: Any) -> None:
    """Run a simulated bus, for a machine without CAN.

    It is a socketcand server on 127.0.0.1, with real bit timing and arbitration. Prints the BUS to
    give to the other commands, then runs until Ctrl-C or SIGTERM.
    """
    if unpaced and flags["background"]:
        raise click.UsageError("--background needs wire time, so leave out --unpaced")
    try:
        relay = Relay(port, bitrate, not unpaced, flags["seed"])
    except OSError as error:
        cause = "is in use" if error.errno == errno.EADDRINUSE else "cannot be opened"
        cure = "choose another with --port, or let --port 0 pick one"
        raise Failure(f"port {port} on {HOST} {cause}; {cure}", Exit.NO_BUS) from error
    relay.medium.loss, relay.medium.duplication = flags["loss"], flags["duplicate"]
    if flags["background"]:
        relay.medium.add_background(flags["background"] / 100, flags["background_priority"])
    with ExitStack() as undo:
        if log:
            relay.log_to(undo.enter_context(open(log, "a")))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) != signal.SIG_IGN:
                undo.callback(signal.signal, number, signal.signal(number, lambda *_: relay.stop()))
        click.echo(relay.url)
        relay.run()
