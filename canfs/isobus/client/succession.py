"""Following the cable: telling a server that took the place of ours from one beside it."""

from canfs.isobus.client.discovery import Lookout, Server
from canfs.isobus.client.presence import Presence


async def wait_for_successor(lookout: Lookout, presence: Presence) -> Server:
    """Ours is lost or has lost its address, and the only server in hearing never was beside it."""

    def is_stranger(server: Server) -> bool:
        ours = presence.server
        return server.identity != ours.identity and not lookout.are_neighbours(server, ours)

    while True:
        await lookout.heard_one.wait()
        others = await lookout.others(presence.address)
        lookout.heir = next(filter(is_stranger, others), None)
        if lookout.heir is None:
            continue
        if await presence.answers():
            lookout.note_neighbours([presence.server, *others])
        elif not presence.connected or presence.address is None:
            # That took a full round, so every server on this bus has been heard by now.
            others = await lookout.others(None)
            if len(others) == 1 and is_stranger(others[0]):
                lookout.heir = None
                return others[0]
