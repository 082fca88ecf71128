"""The public library and the toolbox on the simulated bus, where `can0` is that bus."""

import contextlib
from unittest import mock

import trio
import trio.testing

import canfs
from canfs.cli.main import run
from canfs.isobus.sim.bus import SimBus
from tests.support.rig import open_server_rig


@contextlib.asynccontextmanager
async def open_can0(server=None, *, paced=False):
    """A `Rig` whose bus is whichever one the library is asked for."""
    async with open_server_rig(server, bus=SimBus(paced=paced)) as rig:
        with mock.patch("canfs.isobus.link.adapters.find_bus", return_value=rig.bus):
            yield rig


@contextlib.asynccontextmanager
async def connected(server=None, **options):
    async with open_can0(server), canfs.connect("can0", max_load=100, **options) as connection:
        yield connection


@contextlib.contextmanager
def each_run_beside(make_server):
    """Give every `trio.run` in the block the mock clock, and `make_server()` on `can0`."""
    real_run = trio.run

    async def beside(function, *arguments):
        async with open_can0(make_server()):
            return await function(*arguments)

    def mock_run(*call):
        return real_run(beside, *call, clock=trio.testing.MockClock(autojump_threshold=0))

    with mock.patch("trio.run", mock_run):
        yield


def run_beside(make_server, arguments):
    """A command line's exit code."""
    with each_run_beside(make_server):
        return run([str(argument) for argument in arguments])


class Watcher:
    """An `Observer` that remembers."""

    def __init__(self, on_moved=None):
        self.total = self.done = 0
        self.names, self.failures = [], []
        self.on_moved = on_moved

    def planned(self, size):
        self.total += size

    def started(self, name):
        self.names.append(name)

    def moved(self, size):
        self.done += size
        if self.on_moved:
            self.on_moved(self.done)

    def failed(self, error):
        self.failures.append(error)


def local_tree(top):
    """Every path below `top`, with a file's bytes or None for a folder."""
    return {
        str(path.relative_to(top)): path.read_bytes() if path.is_file() else None
        for path in top.rglob("*")
    }
