"""How canfs behaves on a working machine's bus."""

import time

from bench.figure import Figure, number
from bench.stage import open_stage

_DEFAULT, _FLAT_OUT = 80, 100
_BAND = {"at_least": 70, "at_most": 83}
_READ, _WRITE = ("cp", "mnt/down", "."), ("cp", "up", "mnt/")

# Only the end that is measured holds back, so that the other cannot do its work for it.
_CASES = (
    ("the mount reads", _READ, _DEFAULT, _FLAT_OUT),
    ("the mount writes", _WRITE, _DEFAULT, _FLAT_OUT),
    ("`canfs serve` is read", _READ, _FLAT_OUT, _DEFAULT),
    ("`canfs serve` is written", _WRITE, _FLAT_OUT, _DEFAULT),
)


def _prepare(stage, mount_load, server_load):
    stage.make("up", 1_000_000)
    stage.make("usb/down", 1_000_000)
    stage.serve(server_load)
    stage.start_mount(mount_load)


def load():
    """total load beside other nodes, and how long their frames wait"""
    for case, command, mount_load, server_load in _CASES:
        with open_stage() as stage:
            _prepare(stage, mount_load, server_load)
            with stage.meanwhile(*command):
                with stage.neighbours(35) as others:
                    time.sleep(1)
                    steady = [stage.load_over(1) for _ in range(5)]
                followed = []
                for percent in (60, 10):
                    with stage.neighbours(percent):
                        time.sleep(1)
                        followed.append(stage.load_over(1))
        beside = "each of 5 seconds; the others use 35%"
        yield Figure(f"Bus load while {case}", _span(steady), "%", beside, **_BAND)
        beside = "the others went to 60%, then to 10%"
        yield Figure("The same, a second after a change", _span(followed), "%", beside, **_BAND)
        wait = 1000 * others.longest_wait
        yield Figure("Longest wait of another's frame", wait, "ms", "at priority 7", at_most=50)


def sharing():
    """ls, a logger and a second copy, during a large copy"""
    with open_stage() as stage:
        stage.make("usb/idle/LOG{:05}.BIN", 0, count=20)
        stage.make("usb/busy/LOG{:05}.BIN", 0, count=20)
        _prepare(stage, _DEFAULT, _DEFAULT)

        def small_jobs(folder):
            listing = stage.shell(f"ls -l mnt/{folder}")
            with open(stage.folder / "mnt" / folder / "log", "ab", buffering=0) as log:
                began = time.monotonic()
                log.write(b"a line\n")
                line = time.monotonic() - began
            return listing, line, stage.shell(f"echo another >>mnt/{folder}/log")

        def delivered():
            return [(stage.folder / "usb" / name).stat().st_size for name in ("up", "second")]

        with stage.neighbours(35):
            idle = small_jobs("idle")
            with stage.meanwhile(*_WRITE):
                time.sleep(2)
                busy = small_jobs("busy")
                with stage.meanwhile("cp", "up", "mnt/second"):
                    time.sleep(3)
                    before = delivered()
                    time.sleep(12)
                    moved = [b - a for a, b in zip(before, delivered(), strict=True)]
    jobs = {"`ls -l` of 20 files": 2, "A line to an open log": 0.1, "`echo >>`, with its close": 2}
    for (job, target), alone, seconds in zip(jobs.items(), idle, busy, strict=True):
        beside = f"{number(alone)} s with no copy"
        yield Figure(f"{job} during a copy", seconds, "s", beside, at_most=target)
    beside = f"{number(moved[0] / 1000)} and {number(moved[1] / 1000)} kB in 12 s; even is 50"
    share = 100 * min(moved) / sum(moved)
    yield Figure("The slower of two copies", share, "% of the bytes", beside, at_least=40)


def _span(values):
    return min(values), max(values)
