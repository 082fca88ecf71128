"""`canfs trace`: file server traffic in words, live or from a log."""

import logging
import os
import sys
from collections import defaultdict
from functools import partial
from pathlib import Path

import click
import trio

from canfs import backends
from canfs.cli import logs, options
from canfs.cli.signals import run_service
from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.port import Bus
from canfs.isobus.trace.narrator import Narrator

_log = logging.getLogger(__name__)

_LOG_SUFFIXES = (".log", ".txt", ".asc", ".blf", ".trc", ".csv", ".db", ".mf4", ".gz")


@click.command(
    epilog="""\b
Examples:
  canfs trace can0
  canfs trace tractor.log"""
)
@click.argument("source", metavar="BUS|LOGFILE", type=click.Path(readable=False))
@click.option("--all", "everything", is_flag=True, help="Also show each repeat of a status.")
@options.bitrate_flag
@options.verbose_flag
def trace(source: str, everything: bool, bitrate: int, verbose: int) -> None:
    """Decode file server traffic, live or from a log.

    Prints a line for each request and response: seconds since the first frame, sender>receiver,
    #transaction number, and the message. It never sends. LOGFILE may be candump, ASC, BLF, TRC,
    the CSV of SavvyCAN or CANedge, or a log of python-can, also gzipped; - is standard input.
    """
    logs.to_stderr(verbose)
    backends.require_can(source)
    if _is_log(source):
        _replay(Path("/dev/stdin" if source == "-" else source), everything)
    else:
        run_service(partial(_listen, find_bus(source, bitrate), everything))


def _is_log(source: str) -> bool:
    if os.path.isfile(source) or source == "-":
        return source not in options.can_interfaces()
    return ":" not in source and ("/" in source or source.lower().endswith(_LOG_SUFFIXES))


def _replay(path: Path, everything: bool) -> None:
    from canfs.isobus.trace.log_files import read_log  # python-can is slow to load

    narrators: dict[str, Narrator] = defaultdict(lambda: Narrator(everything=everything))
    start = None
    count = told = 0
    for time, channel, frame in read_log(path):
        start = time if start is None else start
        count += 1
        if line := narrators[channel].feed(frame):
            told += 1
            _show(time - start, f"{line}  (on {channel})" if len(narrators) > 1 else line)
    if not told:
        _log.warning("%s: none of its %d frames is file server traffic", path, count)


async def _listen(bus: Bus, everything: bool) -> None:
    port = await bus.open()
    try:
        if sys.stderr.isatty():
            click.echo(f"Listening on {bus.label}. Ctrl-C stops.", err=True)
        narrator = Narrator(everything=everything)
        start = None
        while True:
            frames = await port.receive()
            now = trio.current_time()
            start = now if start is None else start
            for frame in frames:
                if line := narrator.feed(frame):
                    _show(now - start, line)
    finally:
        port.close()


def _show(seconds: float, line: str) -> None:
    click.echo(f"{seconds:8.3f}  {logs.escape(line)}")
