"""Under scripts/with-vcan: print as JSON the share of the processor that an idle client, an idle
server and a loop of python-can's `recv` each take, while the kernel sends them the same frames.

They are forked, since a Python takes many seconds to start under emulation.
"""

import json
import multiprocessing
import tempfile
import time
from pathlib import Path

import can
import trio
from can.interfaces.socketcan import SocketcanBus

from bench.cpu import tractor_frames
from bench.stage import cpu_seconds
from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.server import ServerConfig, run_server

SECONDS = 4
RATE = 500  # at twice that, the three of them fill the emulated processor
forks = multiprocessing.get_context("fork")
connected = forks.Event()


async def server():
    with tempfile.TemporaryDirectory() as folder:
        await run_server(find_bus("can0"), ServerConfig({"USB": Path(folder)}), NodeOptions())


async def client():
    async with open_client(find_bus("can0"), ClientOptions()) as source:
        await source.store()
        connected.set()
        await trio.sleep_forever()


def reader():
    for _ in SocketcanBus("can0"):
        pass


processes = {
    "client": forks.Process(target=trio.run, args=[client], daemon=True),
    "server": forks.Process(target=trio.run, args=[server], daemon=True),
    "python-can": forks.Process(target=reader, daemon=True),
}
for process in processes.values():
    process.start()
assert connected.wait(60), "the client found no server"
with SocketcanBus("can0", can_filters=[{"can_id": 0, "can_mask": 0x1FFFFFFF}]) as bus:
    number, data, _ = tractor_frames()[0]
    bus.send_periodic(can.Message(arbitration_id=number, data=data), 1 / RATE)
    time.sleep(2)
    before = {who: cpu_seconds(process) for who, process in processes.items()}
    time.sleep(SECONDS)
    used = {who: cpu_seconds(process) - before[who] for who, process in processes.items()}
print(json.dumps({who: seconds / SECONDS for who, seconds in used.items()}))
