"""Run many seeds, or replay one with its story. Started by scripts/simulate."""

import argparse
import logging
import multiprocessing
import sys
import time
import traceback

import trio

from tests.simulation.world import simulate


def seed_range(text):
    first, _, last = text.partition("-")
    seeds = range(int(first), int(last or first) + 1)
    if not seeds:
        raise ValueError(text)
    return seeds


def job_count(text):
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def attempt(seed):
    try:
        simulate(seed)
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        return f"seed {seed}: {type(error).__name__}: {error}"
    return None


class _Story(logging.Handler):
    def emit(self, record):
        print(f"{trio.current_time():8.3f}     {record.name}: {record.getMessage()}")


def replay(seed):
    logging.basicConfig(level=logging.DEBUG, handlers=[_Story()])
    try:
        simulate(seed, print)
    except Exception:
        traceback.print_exc(file=sys.stdout)
        return 1
    print(f"seed {seed} passed")
    return 0


def main():
    parser = argparse.ArgumentParser(
        "scripts/simulate", description="Check canfs's promises under seeded faults."
    )
    parser.add_argument(
        "seeds",
        nargs="?",
        type=seed_range,
        default=range(10_000),
        help="FIRST-LAST (default 0-9999), or one seed to replay step by step",
    )
    parser.add_argument("-j", "--jobs", type=job_count, help="processes (default: one a core)")
    arguments = parser.parse_args()
    seeds = arguments.seeds
    if len(seeds) == 1:
        return replay(seeds[0])
    began, failed = time.monotonic(), 0
    with multiprocessing.Pool(arguments.jobs, logging.disable) as pool:
        for count, failure in enumerate(pool.imap(attempt, seeds, chunksize=10), 1):
            if failure:
                failed += 1
                print(failure, flush=True)
            if count % 1000 == 0 and count < len(seeds):
                print(f"{count} of {len(seeds)} done", flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds passed in {time.monotonic() - began:.0f} s")
    if failed:
        print("Replay one with: scripts/simulate SEED")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
