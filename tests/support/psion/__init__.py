"""A Psion client and a device in one process, on the mock clock.

    async with open_rig(StrictPsion("sibo")) as rig:   # or ServedPsion("epoc", folder, ...)
        store = await rig.client.store()
        rig.cable.noise = 1 / 2000
        rig.cable.pull(); rig.cable.plug()
        await rig.device.reset()

`ServedPsion` is our own server, and needs `disk_work_inline`.
"""

import contextlib
from types import SimpleNamespace

from canfs.psion.client.client import open_client
from canfs.psion.client.options import ClientOptions
from canfs.tasks import open_service_nursery
from tests.support.psion.cable import Cable
from tests.support.psion.devices import ServedPsion
from tests.support.psion.strict import Card, StrictPsion

__all__ = ["Cable", "Card", "ServedPsion", "StrictPsion", "open_rig"]


@contextlib.asynccontextmanager
async def open_rig(device, **options):
    cable = Cable()
    async with open_service_nursery() as nursery:
        await device.start(nursery, cable.device)
        async with open_client(cable.computer, ClientOptions(**options)) as client:
            await client.connect()
            yield SimpleNamespace(cable=cable, device=device, client=client)
    assert device.complaints == []
