"""Switching a device off and on."""

import trio

from canfs.psion.protocol.variant import Variant
from canfs.psion.server.device import USUAL_BAUD, DeviceOptions, run_device


class Device:
    def __init__(self, variant, baud=None):
        self.variant = Variant(variant)
        self.baud = baud or USUAL_BAUD[self.variant]
        self.complaints = []
        """What the client did that a real device might not bear."""

    async def start(self, nursery, line):
        self._nursery, self._line = nursery, line
        await self.switch_on()

    async def switch_on(self):
        self._power, self._off = trio.CancelScope(), trio.Event()

        async def live(task_status):
            with self._power:
                await self.run(self._line, task_status)
            self._off.set()

        await self._nursery.start(live)

    async def switch_off(self):
        self._power.cancel()
        await self._off.wait()

    async def reset(self):
        await self.switch_off()
        await self.switch_on()


class ServedPsion(Device):
    """Our own server, with a folder for each drive."""

    def __init__(self, variant, *folders, baud=None, read_only=False):
        super().__init__(variant, baud)
        self._folders = {folder.name: folder for folder in folders}
        self._options = DeviceOptions(variant, self.baud, read_only)

    async def run(self, line, task_status):
        await run_device(line, self._folders, self._options, task_status=task_status)
