"""A bus that carries each message as one long frame, for tests that are not about TP and ETP.

It takes half the CPU. Use it inside `sending_whole_messages()`.
"""

from unittest import mock

import trio

from canfs.isobus.link.node import Node
from canfs.isobus.sim.bus import SimBus


class MessageBus(SimBus):
    def __init__(self, seed=0):
        super().__init__(paced=False, seed=seed)


def sending_whole_messages():
    transfer = Node._transfer

    async def post_or_transfer(node, message):
        if not isinstance(getattr(node._port, "_bus", None), MessageBus):
            return await transfer(node, message)
        await trio.lowlevel.checkpoint_if_cancelled()
        node.post(message.pgn, message.destination, message.data)
        node._last_active = trio.current_time()
        return 255

    return mock.patch.object(Node, "_transfer", post_or_transfer)
