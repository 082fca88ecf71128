import argparse
import math
import signal
import sys
import time
import traceback

from bench import frames, neighbours, report, resources, speed
from bench.figure import Figure

ROWS = {
    row.__name__.replace("_", "-"): row
    for row in (
        speed.copy,
        speed.small_window,
        speed.noise,
        frames.look,
        frames.small_files,
        resources.unpaced,
        resources.listing,
        resources.start,
        neighbours.load,
        neighbours.sharing,
        speed.kernel,
    )
}


def measure(name):
    """A row that breaks is a miss, and does not cost the others their turn."""
    try:
        yield from ROWS[name]()
    except Exception:
        traceback.print_exc()
        yield Figure(f"Row `{name}` failed", math.nan, "", at_least=0)


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measure canfs. With no ROW, run all and update docs/performance.md.",
        epilog="rows:\n" + "\n".join(f"  {name:<14}{row.__doc__}" for name, row in ROWS.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW")
    chosen = parser.parse_args().rows
    if unknown := [name for name in chosen if name not in ROWS]:
        parser.error(f"no row is called {unknown[0]}; choose from {', '.join(ROWS)}")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    began, stolen, figures = time.monotonic(), report.stolen_seconds(), []
    for name in chosen or ROWS:
        print(f"== {name}: {ROWS[name].__doc__} (at {time.monotonic() - began:.0f} s)", flush=True)
        for figure in measure(name):
            figures.append(figure)
            verdict = "ok" if figure.met else "MISS"
            columns = f"{figure.work:<44}{figure.measured:<24}{figure.target:<14}{figure.beside}"
            print(f"{verdict:<5}{columns}", flush=True)
    seconds, misses = time.monotonic() - began, sum(not figure.met for figure in figures)
    stolen = report.stolen_seconds() - stolen
    if not chosen:
        report.write(figures, seconds, stolen)
    print(f"{misses} of {len(figures)} missed, in {seconds:.0f} s; steal time {stolen:.1f} s")
    return 1 if misses else 0


try:
    sys.exit(main())
except KeyboardInterrupt:
    sys.exit(130)
