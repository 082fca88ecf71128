"""What canfs costs on a bus that other nodes keep busy."""

import contextlib
import itertools
import json
import random
import statistics
import subprocess
import threading
import time

from bench.figure import Figure, number
from bench.stage import BITRATE, DEFAULT_LOAD, cpu_seconds, open_stage
from canfs.isobus.link.frame import Frame, identifier
from canfs.isobus.link.wire import frame_bits
from canfs.isobus.sim.medium import Station

_SECONDS = 6
_OF_A_CORE = "% of a core"


def tractor_frames():
    """Broadcasts of ten nodes, in which half of the bytes say "not available"."""
    dice = random.Random(0)
    return [
        Frame(
            identifier(dice.randrange(0xF000, 0x10000), dice.randrange(10), priority=6),
            bytes(dice.choice([0xFF, dice.randrange(256)]) for _ in range(8)),
        )
        for _ in range(50)
    ]


def busy_bus():
    """CPU of the mount and the server, idle and reading, beside other nodes"""
    with open_stage() as stage:
        stage.make("usb/down", 1_000_000)
        stage.serve(DEFAULT_LOAD)
        stage.start_mount(DEFAULT_LOAD)
        with _chatter(stage, 1000):
            yield from _cpu_figures(stage, "idle, beside 1,000 frames a second", 1.5)
        rate = 0.35 * BITRATE / statistics.mean(map(frame_bits, tractor_frames()))
        with _chatter(stage, rate), stage.meanwhile("cp", "mnt/down", "."):
            yield from _cpu_figures(stage, "in a read, beside 35% other traffic", 10)


def busy_socketcan():
    """idle CPU on SocketCAN, in a virtual machine, beside a bare python-can reader"""
    guest = ["scripts/with-vcan", "python", "-m", "bench.cpu_guest"]
    seconds = json.loads(subprocess.run(guest, check=True, stdout=subprocess.PIPE).stdout)
    bare = seconds.pop("python-can")
    for who, own in seconds.items():
        work = f"CPU of the idle {who} on SocketCAN, under emulation"
        beside = f"{number(100 * own)}% of the emulated core; python-can's `recv` alone: "
        beside += f"{number(100 * bare)}%"
        yield Figure(work, own / bare, "times python-can", beside, at_most=1)


def _cpu_figures(stage, work, target):
    processes = {"mount": stage.mount, "server": stage.server}
    time.sleep(1)
    before = {who: cpu_seconds(process) for who, process in processes.items()}
    beside = f"the bus's load is {number(stage.load_over(_SECONDS))}%"
    used = {who: cpu_seconds(process) - before[who] for who, process in processes.items()}
    for who, seconds in used.items():
        share = 100 * seconds / _SECONDS
        yield Figure(f"CPU of the {who}, {work}", share, _OF_A_CORE, beside, at_most=target)


@contextlib.contextmanager
def _chatter(stage, rate):
    """Evenly spread, and each delivered by itself: the bus's own background comes in batches."""
    station, stop = Station(), threading.Event()

    def talk():
        began = time.monotonic()
        for count, frame in enumerate(itertools.cycle(tractor_frames())):
            if stop.wait(began + count / rate - time.monotonic()):
                return
            with stage.relay.paused() as wire:
                wire.send(station, [frame])

    with stage.relay.paused() as wire:
        wire.attach(station)
    talker = threading.Thread(target=talk)
    talker.start()
    try:
        yield
    finally:
        stop.set()
        talker.join()
        with stage.relay.paused() as wire:
            wire.detach(station)
