"""Run many seeds, or replay one with its story. Started by scripts/simulate."""

import argparse
import contextlib
import functools
import gc
import logging
import multiprocessing
import signal
import sys
import time
import traceback

import trio

from tests.simulation.model import Violation
from tests.simulation.sabotage import SABOTAGE, without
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


@contextlib.contextmanager
def _limited_cpu():
    """A loop that never sleeps would stop the mock clock, and all timeouts with it."""

    def give_up(*_):
        raise Violation("it spins")

    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, 10, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def attempt(seed, crash=None, safeguard=None, take=0):
    try:
        with _limited_cpu(), without(safeguard):
            simulate(seed, crash=crash, take=take)
    except Exception as error:
        while isinstance(error, ExceptionGroup):
            error = error.exceptions[0]
        where = f" --crash {crash[0]}{' --power-cut' * crash[1]}" if crash else ""
        return f"seed {seed}{where}: {type(error).__name__}: {error}"
    return None


def crashes_of(seed):
    """A kill and a power cut, before and after each thing that the spool does to its disk."""
    steps = simulate(seed, crash=(0, False)).faults.disk_steps
    return [(step, power_cut) for step in range(1, steps + 1) for power_cut in (False, True)]


def attempt_each_step(seed, safeguard):
    failures = (attempt(seed, crash, safeguard) for crash in crashes_of(seed))
    return "\n".join(filter(None, failures))


def prepare_worker():
    logging.disable()
    gc.freeze()
    gc.set_threshold(50_000)


class _Story(logging.Handler):
    def emit(self, record):
        print(f"{trio.current_time():8.3f}     {record.name}: {record.getMessage()}")


def replay(seed, crash):
    logging.basicConfig(level=logging.DEBUG, handlers=[_Story()])
    try:
        with _limited_cpu():
            simulate(seed, print, crash)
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
        default=range(20_000),
        help="FIRST-LAST (default 0-19999), or one seed to replay step by step",
    )
    parser.add_argument("-j", "--jobs", type=job_count, help="processes (default: one a core)")
    parser.add_argument(
        "--without",
        choices=SABOTAGE,
        metavar="SAFEGUARD",
        help=f"switch one off: {', '.join(SABOTAGE)}",
    )
    parser.add_argument(
        "--each-step", action="store_true", help="run each seed with a crash at each spool step"
    )
    parser.add_argument("--crash", type=int, metavar="STEP", help="replay with a kill -9 there")
    parser.add_argument("--power-cut", action="store_true", help="make that crash a power cut")
    arguments = parser.parse_args()
    seeds = arguments.seeds
    if len(seeds) == 1 and not arguments.each_step:
        with without(arguments.without):
            return replay(seeds[0], arguments.crash and (arguments.crash, arguments.power_cut))
    work, batch = (attempt_each_step, 1) if arguments.each_step else (attempt, 10)
    work = functools.partial(work, safeguard=arguments.without)
    began, failed = time.monotonic(), 0
    with multiprocessing.Pool(arguments.jobs, prepare_worker) as pool:
        for count, failure in enumerate(pool.imap(work, seeds, batch), 1):
            if failure:
                failed += 1
                print(failure, flush=True)
            if count % 500 == 0 and count < len(seeds):
                print(f"{count} of {len(seeds)} done", flush=True)
    print(f"{len(seeds) - failed} of {len(seeds)} seeds passed in {time.monotonic() - began:.0f} s")
    if failed:
        print("Replay one with: scripts/simulate SEED")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
