"""A server's ignition key."""

import trio


class Powered:
    """A subclass has `async def serve(bus, task_status)`."""

    def __init__(self, address):
        self.address = address
        self._power = trio.CancelScope()

    async def start(self, nursery, bus):
        """Come onto a bus. If that is a `SimBus`, `adapter` is this server's own."""
        self._nursery = nursery
        self.adapter = bus.adapter() if hasattr(bus, "adapter") else None
        self._bus = self.adapter or bus
        await self.power_on()

    async def power_on(self, address=None):
        """Returns once the server is on the bus."""
        self.address = self.address if address is None else address
        if self.adapter:
            self.adapter.plug_in()
        self._power, self._stopped = trio.CancelScope(), trio.Event()
        await self._nursery.start(self._run, self._power, self._stopped)

    def power_off(self):
        """Stop dead, without another frame."""
        if self.adapter:
            self.adapter.unplug()
        self._power.cancel()

    async def restart(self, address=None, away=0, **how):
        """Stay off for `away` seconds, and come back, perhaps at another address."""
        self.power_off(**how)
        await self._stopped.wait()
        await trio.sleep(away)
        await self.power_on(address)

    async def _run(self, power, stopped, task_status):
        with power:
            await self.serve(self._bus, task_status)
        stopped.set()
