"""Whether cost grows only with the job, and what the spool asks of an SD card."""

import re
from pathlib import Path

from bench.figure import Figure, number
from bench.stage import DEFAULT_LOAD, cpu_seconds, open_stage

_LINE_BYTES, _LOGGING_SECONDS = 40, 30


def _growth(work, sizes, costs, unit, slack=1.5):
    linear = sizes[1] / sizes[0]
    beside = f"{number(costs[1])} and {number(costs[0])} {unit}; linear is {linear:g}"
    return Figure(work, costs[1] / costs[0], "times the cost", beside, at_most=slack * linear)


def _cpu_of(stage, command):
    before = cpu_seconds(stage.mount)
    stage.shell(command)
    return cpu_seconds(stage.mount) - before


def backlog():
    """CPU of a spool without its server, as what is pending grows tenfold"""
    turns, megabytes, logging, reading = (200, 2000), (5, 50), [], []
    for count, size in zip(turns, megabytes, strict=True):
        with open_stage(paced=False) as stage:
            stage.make("large", size * 10**6)
            stage.start_mount(DEFAULT_LOAD, "--spool")
            loop = f"for n in $(seq {count}); do echo $n >>mnt/log; echo $n >mnt/status; done"
            logging.append(_cpu_of(stage, loop))
            stage.shell(f"seq {count} | cmp - mnt/log; cp large mnt/")
            reading.append(_cpu_of(stage, "cmp large mnt/large"))
    yield _growth("Log and rewrite 2,000 times, against 200", turns, logging, "s of CPU")
    yield _growth("Read back 50 MB pending, against 5", megabytes, reading, "s of CPU")


def removal():
    """frames of rm -r, from 600 to 5,100 files"""
    counts = (600, 5100)
    with open_stage() as stage:
        for count in counts:
            stage.make(f"usb/{count}/{{:04}}", 0, count)
        stage.serve()
        stage.start_mount()
        frames = [len(stage.run(f"rm -r mnt/{count}").frames) for count in counts]
        assert not any((stage.folder / "usb").iterdir())
    yield _growth("`rm -r` of 5,100 files, against 600", counts, frames, "frames", slack=1.2)


def wear():
    """bytes written to the local disk while a spool delivers one line a second"""

    def log(lines):
        line = f"printf '%0{_LINE_BYTES - 1}d\\n' $n >>mnt/log"
        stage.shell(f"for n in $(seq {lines}); do {line}; sleep 1; done")
        counters = Path(f"/proc/{stage.mount.pid}/io").read_text()
        return int(re.search(r"^write_bytes: (\d+)", counters, re.M)[1])

    with open_stage() as stage:
        stage.serve()
        stage.start_mount(DEFAULT_LOAD, "--spool")
        before = log(6)
        written = log(_LOGGING_SECONDS) - before
        assert written, f"{stage.folder} is not on a disk; set TMPDIR"
        assert (stage.folder / "usb/log").stat().st_size >= (_LOGGING_SECONDS - 5) * _LINE_BYTES
    each = written / (_LOGGING_SECONDS * _LINE_BYTES)
    beside = f"{number(written / _LOGGING_SECONDS * 86_400 / 1e6)} MB a day"
    yield Figure("Disk writes for a line a second", each, "bytes a byte", beside, at_most=100)
