"""How much of the wire a copy gets, in plain ISO 11783-13."""

import json
import subprocess
import time

from bench.figure import OF_THE_WIRE, Figure, number
from bench.stage import BITRATE, cpu_seconds, open_stage
from canfs.isobus.link.wire import frame_bits

COPIES = {"to the server": "cp up mnt/", "from the server": "cp mnt/down ."}
CHECK = "cmp up usb/up; cmp down usb/down"
NOISE = 1 / 200


def prepare_copies(stage, size):
    stage.make("up", size)
    stage.make("usb/down", size)


def share_of_wire(work, size, run, target):
    rate, limit = size / run.seconds, run.wire_limit
    idle = 1 - sum(map(frame_bits, run.frames)) / BITRATE / run.seconds
    beside = f"{number(rate / 1000)} of {number(limit / 1000)} kB/s; the wire idles {idle:.1%}"
    return Figure(work, 100 * rate / limit, OF_THE_WIRE, beside, at_least=target)


def copy():
    """cp of 256 kB each way, and the mount's CPU meanwhile and when idle"""
    with open_stage() as stage:
        prepare_copies(stage, 256_000)
        stage.serve()
        stage.start_mount(100, "--no-shortcuts")

        def cpu():
            return cpu_seconds(stage.mount), cpu_seconds(stage.server)

        def cpu_figure(work, before, seconds, target):
            mount, server = (100 * (b - a) / seconds for a, b in zip(before, cpu(), strict=True))
            beside = f"the server: {number(server)}%"
            return Figure(work, mount, "% of a core", beside, at_most=target)

        for way, command in COPIES.items():
            before, run = cpu(), stage.run(command)
            yield share_of_wire(f"cp of 256 kB {way}", 256_000, run, 96)
            yield cpu_figure("CPU of the mount meanwhile", before, run.seconds, 10)
        stage.shell(CHECK)
        before = cpu()
        time.sleep(6)
        yield cpu_figure("CPU of the idle mount", before, 6, 0.5)


def small_window():
    """the same, where the server grants 16 packets and has no ETP"""
    with open_stage() as stage:
        prepare_copies(stage, 256_000)
        stage.serve_terminal(json.dumps({"window": 16, "etp": "refused"}))
        stage.start_mount()
        for way, command in COPIES.items():
            yield share_of_wire(f"cp {way}, window 16, no ETP", 256_000, stage.run(command), 85)
        stage.mount.stop()
        stage.server.stop()
        stage.shell(CHECK)


def noise():
    """cp of 64 kB each way, with one frame in 200 lost and one doubled"""
    with open_stage() as stage:
        prepare_copies(stage, 64_000)
        stage.serve()
        stage.start_mount(100, "--no-shortcuts")
        with stage.relay.paused() as wire:
            wire.loss = wire.duplication = NOISE
        for way, command in COPIES.items():
            yield share_of_wire(f"cp {way}, 1 frame in 200 lost", 64_000, stage.run(command), 25)
        stage.shell(CHECK)


def kernel():
    """our link layer beside the kernel's J1939 ETP, in a virtual machine"""
    command = ["env", f"VCAN_BITRATE={BITRATE}", "scripts/with-vcan", "python", "-m", "bench.guest"]
    rates = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    beside = f"{number(rates['canfs'] / 1000)} kB/s; the kernel: {number(rates['kernel'] / 1000)}"
    ratio = rates["canfs"] / rates["kernel"]
    yield Figure("ETP on SocketCAN, under emulation", ratio, "times the kernel", beside, at_least=1)
