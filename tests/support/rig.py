"""A bus, a file server and the real client in one process, for the mock clock.

async def test_something(autojump_clock):
    async with open_rig(Terminal("v2", {"A.TXT": b"hello"})) as rig:
        store = await rig.client.store()

Pass `Served(folder)` instead for canfs's own server.
"""

import contextlib
import dataclasses

from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.server import ServerConfig, run_server
from canfs.isobus.sim.bus import SimBus
from canfs.tasks import open_service_nursery
from tests.support.inline_disk import disk_work_inline
from tests.support.power import Powered
from tests.support.terminal import Terminal


class Served(Powered):
    """canfs's server on a folder, or on a dict of them. `config` goes to `ServerConfig`."""

    def __init__(self, folders, *, address=0xF8, identity=1300, max_load=100, **config):
        super().__init__(address)
        self.config = ServerConfig(
            folders if isinstance(folders, dict) else {"USB": folders}, **config
        )
        self.options = NodeOptions(max_load=max_load, identity=identity)

    async def serve(self, bus, task_status):
        options = dataclasses.replace(self.options, address=self.address)
        await run_server(bus, self.config, options, task_status=task_status)


class Rig:
    def __init__(self, bus, server, nursery):
        self.bus = bus
        self.server = self.terminal = server
        self.nursery = nursery
        self.adapter = bus.adapter()
        """The first client's."""
        self.client = None

    def open_client(self, identity=1, max_load=100, **options):
        """For `async with`: another client, or with identity 1 the first one started anew."""
        options.setdefault("node", NodeOptions(max_load=max_load, identity=identity))
        return open_client(self.adapter if identity == 1 else self.bus, ClientOptions(**options))

    @contextlib.contextmanager
    def counting(self):
        """Yields a list that gets (time, frame) for whatever is sent inside the block."""
        self.bus.advance()
        log = self.bus.tap()
        tap = self.bus.taps[-1]
        try:
            yield log
        finally:
            self.bus.advance()
            self.bus.taps.remove(tap)


@contextlib.asynccontextmanager
async def open_server_rig(server=None, *, bus=None):
    """A `Rig` with its server running, and no client yet. By default the bus is paced."""
    with disk_work_inline():
        async with open_service_nursery() as nursery:
            rig = Rig(bus or SimBus(), server or Terminal(), nursery)
            await rig.server.start(nursery, rig.bus)
            yield rig


@contextlib.asynccontextmanager
async def open_rig(server=None, *, bus=None, **options):
    """`options` are those of `Rig.open_client`. `SimBus(paced=False)` takes far less CPU."""
    async with open_server_rig(server, bus=bus) as rig, rig.open_client(**options) as rig.client:
        yield rig
