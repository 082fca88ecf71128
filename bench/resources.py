"""What canfs asks of the machine."""

import shlex
import statistics

from bench.figure import Figure, number
from bench.speed import CHECK, COPIES
from bench.stage import BITRATE, open_stage, peak_megabytes
from canfs.isobus.link.wire import TYPICAL_FRAME_BITS
from tests.support.processes import CANFS

_WIRE_RATE = 7 * BITRATE / TYPICAL_FRAME_BITS


def unpaced():
    """speed with no wire in the way, and memory from a 10 MB to a 100 MB file"""
    with open_stage(paced=False) as stage:
        stage.make("up", 10_000_000)
        stage.make("usb/down", 10_000_000)
        stage.make("huge", 100_000_000)
        stage.serve()
        stage.start_mount()
        for way, command in COPIES.items():
            rate = 10_000_000 / stage.shell(command)
            beside = f"{number(rate / 1000)} kB/s"
            work = f"Unpaced cp of 10 MB {way}"
            yield Figure(work, rate / _WIRE_RATE, "times the wire", beside, at_least=15)
        stage.shell(CHECK)
        small = peak_megabytes(stage.mount)
        stage.shell("cp huge mnt/; cmp huge usb/huge")
        large, server = peak_megabytes(stage.mount), peak_megabytes(stage.server)
        beside = f"the server: {number(server)} MB"
        yield Figure("Peak memory of the mount", large, "MB", beside, at_most=60)
        beside = f"from {number(small)} MB"
        yield Figure("Its growth from 10 MB to a 100 MB cp", large - small, "MB", beside, at_most=2)


def listing():
    """time of ls -l, from 1,000 to 10,000 entries"""
    with open_stage(paced=False) as stage:
        for count in (1000, 10_000):
            stage.make(f"usb/{count}/LOG{{:05}}.BIN", 0, count)
        stage.serve()
        seconds = {1000: [], 10_000: []}
        for _ in range(3):
            stage.start_mount()
            for count, times in seconds.items():
                times.append(stage.shell(f"test $(ls -l mnt/{count} | wc -l) = {count + 1}"))
        few, many = map(statistics.median, seconds.values())
        beside = f"{number(many)} s and {number(few)} s, unpaced; linear is 10"
        work = "`ls -l` of 10,000 entries"
        yield Figure(work, many / few, "times 1,000", beside, at_most=15)
        peak = peak_megabytes(stage.mount)
        yield Figure("Peak memory of the mount meanwhile", peak, "MB", at_most=60)


def start():
    """canfs mount until usable"""
    with open_stage() as stage:
        stage.make("usb/file", 1)
        stage.serve()
        canfs, times = shlex.join(CANFS), []
        for _ in range(5):
            times.append(stage.shell(f"{canfs} mount {stage.relay.url} mnt; stat mnt/file"))
            stage.shell(f"{canfs} umount mnt")
        beside = f"`canfs --version` takes {number(stage.shell(f'{canfs} --version'))} s"
        yield Figure(
            "`canfs mount` until usable", statistics.median(times), "s", beside, at_most=1.5
        )
