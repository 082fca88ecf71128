import argparse
import math
import os
import signal
import sys
import time
import traceback
from pathlib import Path

from bench import (
    cpu,
    ecma85,
    frames,
    growth,
    neighbours,
    psion,
    report,
    resources,
    shortcuts,
    speed,
    two_nodes,
)
from bench.figure import Figure

TABLES = {
    "New data, in plain ISO 11783-13": (speed.copy, speed.small_window, speed.noise, speed.kernel),
    "Everyday work": (frames.look, frames.small_files),
    "Cost as the job grows": (growth.backlog, growth.removal, growth.wear),
    "Sending a file again, to any terminal": (shortcuts.any_terminal,),
    "Fetching a log again, with `--append-only`": (shortcuts.append_only,),
    "Between two canfs nodes": (two_nodes.task_data, two_nodes.changed_file, two_nodes.random_data),
    "Sharing the bus": (neighbours.load,),
    "Working during a copy": (neighbours.sharing,),
    "A Psion on a serial cable": (psion.epoc, psion.sibo),
    "CPU on a working bus": (cpu.busy_bus, cpu.busy_socketcan),
    "Memory, start-up, and speed without a wire": (
        resources.unpaced,
        resources.listing,
        resources.start,
    ),
    "ECMA-85, on loopback": (ecma85.ecma85,),
}
ROWS = {row.__name__.replace("_", "-"): row for rows in TABLES.values() for row in rows}
TITLES = {row: title for title, rows in TABLES.items() for row in rows}


def folder_of_files(text):
    folder = Path(os.environ.get("BENCH_STARTED_IN", ""), text)
    if not text or not any(path.is_file() for path in folder.rglob("*")):
        raise argparse.ArgumentTypeError(f"{text!r} is not a folder with files in it")
    return folder


def measure(name, files):
    """A row that breaks is a miss, and does not cost the others their turn."""
    try:
        row = ROWS[name]
        yield from row(files) if row is two_nodes.task_data else row()
    except Exception:
        traceback.print_exc()
        yield Figure(f"Row `{name}` failed", math.nan, "", at_least=0)


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measure canfs. With no ROW, run all and update docs/performance.md.",
        epilog="rows:\n" + "\n".join(f"  {name:<16}{row.__doc__}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW")
    parser.add_argument(
        "--files",
        type=folder_of_files,
        metavar="FOLDER",
        help="real files for the row task-data, in place of made-up ones",
    )
    arguments = parser.parse_args()
    chosen = arguments.rows
    if unknown := [name for name in chosen if name not in ROWS]:
        parser.error(f"no row is called {unknown[0]}; choose from {', '.join(ROWS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began, stolen, tables = time.monotonic(), report.stolen_seconds(), {}
    for name in chosen or ROWS:
        print(f"== {name}: {ROWS[name].__doc__} (at {time.monotonic() - began:.0f} s)", flush=True)
        for figure in measure(name, arguments.files):
            tables.setdefault(TITLES[ROWS[name]], []).append(figure)
            verdict = "ok" if figure.met else "MISS"
            columns = f"{figure.work:<44}{figure.measured:<26}{figure.target:<14}{figure.beside}"
            print(f"{verdict:<5}{columns}", flush=True)
    figures = [figure for table in tables.values() for figure in table]
    seconds, misses = time.monotonic() - began, sum(not figure.met for figure in figures)
    stolen = report.stolen_seconds() - stolen
    if not chosen:
        report.write(tables, seconds, stolen)
    print(f"{misses} of {len(figures)} missed, in {seconds:.0f} s; steal time {stolen:.1f} s")
    return 1 if misses else 0


try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit(130)
