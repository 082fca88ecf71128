"""The parts of one connection to one server, wired together."""

from dataclasses import replace

import trio

from canfs.isobus.client.charset import LosslessRules
from canfs.isobus.client.discovery import Lookout, Server
from canfs.isobus.client.exchange import Exchange
from canfs.isobus.client.extension import Extension
from canfs.isobus.client.handles import Handles
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.client.presence import Presence
from canfs.isobus.client.sizing import NARROW_WINDOW, Sizer
from canfs.isobus.link.ecu import SOFTWARE_IDENTIFICATION
from canfs.isobus.link.frame import Message
from canfs.isobus.link.node import Node
from canfs.isobus.link.transport import PACKET
from canfs.isobus.link.wire import TYPICAL_FRAME_BITS
from canfs.isobus.protocol.codes import LATEST_VERSION
from canfs.isobus.protocol.names import NameRules
from canfs.rate import RateMeter
from canfs.tasks import running
from canfs.turns import Turns


class Session:
    def __init__(
        self,
        node: Node,
        lookout: Lookout,
        server: Server,
        options: ClientOptions,
        nursery: trio.Nursery,
    ) -> None:
        self.nursery = nursery
        self.presence = Presence(node, server, options.timeout)
        self.exchange = Exchange(self.presence)
        self.handles = Handles(self.presence, self.exchange)
        self.extension = Extension(self.presence, self.exchange, wanted=options.shortcuts)
        self.turns = Turns(nursery)
        wire_rate = node.bus.bitrate / TYPICAL_FRAME_BITS * PACKET
        share = max(0.1, options.node.max_load / 100 - node.load)
        self.reads = Sizer(options.max_message, wire_rate * share)
        self.writes = Sizer(options.max_message, wire_rate * share)
        self.reads.narrow = node.window < NARROW_WINDOW
        self.writes.narrow = True  # until the server shows how much it grants
        self.latest = self.writes
        """The direction that data last moved in."""
        self.listings = 0
        """How many folders are open for listing."""
        self.meter = RateMeter()
        self._charset = options.charset
        self._lookout = lookout
        self._life = trio.CancelScope()
        lookout.listeners.append(self._on_message)
        nursery.start_soon(self._run)

    @property
    def version(self) -> int:
        return self.presence.properties.version

    def name_rules(self, *, long_names: bool = True) -> NameRules:
        rules = LosslessRules.between(self.version, LATEST_VERSION, long_names=long_names)
        return replace(rules, encoding=self._charset or rules.encoding)

    def yield_to(self, successor: Server) -> None:
        """Say and hear no more. Jobs that are under way or waiting end in `VolumeGone`."""
        self._life.cancel()
        self._lookout.listeners.remove(self._on_message)
        self.presence.yield_to(successor)

    async def _run(self) -> None:
        with self._life:
            async with running(self.extension.run):
                await self.presence.run()

    def _on_message(self, message: Message) -> None:
        self.extension.on_message(message)
        if message.pgn == SOFTWARE_IDENTIFICATION:
            return
        before = self.presence.status
        self.exchange.on_message(message)
        if (status := self.presence.status) is not None and status is not before:
            self.handles.on_status(status.open_files)
