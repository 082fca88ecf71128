"""Finding file servers, and saying why there is none."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import trio

from canfs.isobus.client.errors import NoServer, SeveralServers
from canfs.isobus.link.frame import GLOBAL, Message
from canfs.isobus.link.name import FILE_SERVER_FUNCTION, Name
from canfs.isobus.link.node import Node
from canfs.isobus.protocol.codes import (
    CLIENT_TO_SERVER,
    CONNECTION_TIMEOUT,
    REQUEST_TIMEOUT,
    SERVER_TO_CLIENT,
    STATUS_INTERVAL,
    Command,
)
from canfs.isobus.protocol.requests import GetProperties
from canfs.tasks import Signal

A_FULL_ROUND = STATUS_INTERVAL + 0.3
"""Long enough to hear the status of every server."""
OVERDUE = 1.5 * STATUS_INTERVAL
"""A server that was silent for this long has missed a status, and may be another when it speaks."""

_ASKS = 3  # function 61 is also a printer, which will never answer
_MOST_NAMED = 8
_FUNCTIONS = {0: "engine", 29: "terminal", FILE_SERVER_FUNCTION: "file server or printer"}


class Server(NamedTuple):
    """Known by its NAME, or by its address if it claims none."""

    address: int
    name: Name | None

    def __str__(self) -> str:
        at = f"at address {self.address:#04x}"
        return f"{self.name} {at}" if self.name else f"{at} (no NAME)"

    @property
    def identity(self) -> int:
        return self.name or self.address


class Lookout:
    """Takes all that the node receives, notes who is a server, and passes it on."""

    def __init__(self, node: Node) -> None:
        self.listeners: list[Callable[[Message], None]] = []
        self.heard_one = Signal()
        """A server gave its status or its properties."""
        self.heir: Server | None = None
        """A stranger that may be about to take the place of our server."""
        self._node = node
        self._heard: dict[int, float] = {}
        self._appeared: dict[int, float] = {}
        self._neighbours: set[tuple[int, int]] = set()
        self._asked: Counter[tuple[int, float]] = Counter()

    @property
    def hears_only_heir(self) -> bool:
        return self.heir is not None and self._live(OVERDUE) == {self.heir.address}

    async def run(self) -> None:
        while True:
            message = await self._node.receive()
            pgn, source, _, data = message
            if pgn == SERVER_TO_CLIENT and data and data[0] <= Command.GET_PROPERTIES:
                self._on_server(source)
            for listener in self.listeners:
                listener(message)
            self._node.changed.notify()

    async def survey(self, wanted: int | None, *, thorough: bool = False) -> list[Server]:
        """The servers that match `wanted`. Quick where their NAMEs give them away."""
        node = self._node
        asked = self._ask_likely_servers(wanted)
        deadline = trio.current_time() + REQUEST_TIMEOUT
        while not asked <= self._live() and trio.current_time() < deadline:
            await node.changed.wait(deadline)
        if thorough or (wanted is None and self._live() - asked):
            await trio.sleep_until(node.started + A_FULL_ROUND)
        servers = await self._identify_all(self._live())
        return [server for server in servers if wanted is None or wanted in server]

    async def others(self, ours: int | None) -> list[Server]:
        """The servers that are being heard at any address but `ours`."""
        return await self._identify_all(self._live(OVERDUE) - {ours})

    def note_neighbours(self, servers: Iterable[Server]) -> None:
        """These were on one bus at one time."""
        self._neighbours.update(itertools.permutations((each.identity for each in servers), 2))

    def are_neighbours(self, one: Server, other: Server) -> bool:
        return (one.identity, other.identity) in self._neighbours

    async def choose(self, wanted: int | None, complain: Callable[[OSError], None]) -> Server:
        """Wait until exactly one server matches."""
        while True:
            servers = await self.survey(wanted)
            if len(servers) == 1:
                return servers[0]
            if servers:
                self.note_neighbours(servers)
                listed = ", ".join(map(str, servers))
                complain(SeveralServers(f"several file servers: {listed}; choose with --server"))
            await self._wait_for_news()

    def explain_absence(self, wanted: int | None) -> NoServer:
        node, bus = self._node, self._node.bus
        if node.bus_error:
            return NoServer(str(node.bus_error))
        if wanted is not None and (others := self._live()):
            listed = ", ".join(str(Server(address, node.name_of(address))) for address in others)
            which = f"address {wanted:#04x}" if wanted <= GLOBAL else f"NAME {Name(wanted)}"
            why = f"none has {which}, but there is {listed}; correct --server"
        elif node.error_frames > node.frames_heard / 10:
            why = (
                f"the bus shows error frames ({node.error_frames}); check that the bit rate is "
                f"{bus.bitrate}, and the wiring and termination"
            )
        elif not node.frames_heard:
            why = f"the bus is silent; check the ignition, wiring and bit rate ({bus.bitrate})"
        else:
            why = (
                f"there is traffic from {self._who_is_there()}; "
                "switch on the terminal's file server, or run 'canfs serve'"
            )
        return NoServer(f"no file server on {bus.label}: {why}")

    def _on_server(self, address: int) -> None:
        now = trio.current_time()
        if now >= self._heard.get(address, -math.inf) + OVERDUE:
            self._appeared[address] = now
        self._heard[address] = now
        self.heard_one.notify()

    async def _identify_all(self, addresses: Iterable[int]) -> list[Server]:
        servers = [await self._identify(address) for address in sorted(addresses)]
        return [server for server in servers if server]

    async def _identify(self, address: int) -> Server | None:
        """A server that gives no NAME may only have gone, so it has to show itself again."""
        node = self._node
        if address in node.peers and not await self._confirm_name(address):
            return None
        if await node.identify(address) is None:
            asked = trio.current_time()
            node.post(CLIENT_TO_SERVER, address, GetProperties().encode())
            while self._heard[address] < asked:
                if trio.current_time() >= asked + A_FULL_ROUND:
                    self._heard[address] = -math.inf
                    return None
                await node.changed.wait(asked + A_FULL_ROUND)
        return Server(address, await node.identify(address))

    async def _confirm_name(self, address: int) -> bool:
        """A NAME from before the server appeared may be that of a node on another tractor."""
        node, oldest = self._node, self._appeared[address] - A_FULL_ROUND
        if node.last_claim(address) < oldest:
            node.request_claims(address)
            with trio.move_on_after(REQUEST_TIMEOUT):
                while node.last_claim(address) < oldest:
                    await node.changed.wait()
        return node.last_claim(address) >= oldest

    def _live(self, within: float = CONNECTION_TIMEOUT) -> set[int]:
        oldest = trio.current_time() - within
        return {address for address, heard in self._heard.items() if heard > oldest}

    def _ask_likely_servers(self, wanted: int | None) -> set[int]:
        node = self._node
        likely = {at for at, name in node.peers.items() if name.function == FILE_SERVER_FUNCTION}
        if wanted is not None:
            chosen = wanted if wanted < GLOBAL else node.address_of(wanted)
            likely = set() if chosen is None else {chosen}
        if node.address is None:
            return set()
        self._asked = Counter({key: self._asked[key] for key in map(self._debut, likely)})
        due = {address for address in likely if self._asked[self._debut(address)] < _ASKS}
        for address in due - self._live():
            self._asked[self._debut(address)] += 1
            node.post(CLIENT_TO_SERVER, address, GetProperties().encode())
        return due

    def _debut(self, address: int) -> tuple[int, float]:
        return address, self._node.last_claim(address)

    async def _wait_for_news(self) -> None:
        more_to_ask = any(count < _ASKS for count in self._asked.values())
        if self._node.address is None or self._live() or not more_to_ask:
            await self._node.changed.wait()

    def _who_is_there(self) -> str:
        node = self._node
        addresses = sorted({*node.talkers, *node.peers})
        listed = []
        for address in addresses[:_MOST_NAMED]:
            name = node.name_of(address)
            role = name and _FUNCTIONS.get(name.function, f"function {name.function}")
            listed.append(f"{address:#04x} ({role}, NAME {name})" if name else f"{address:#04x}")
        if len(addresses) > _MOST_NAMED:
            listed.append(f"{len(addresses) - _MOST_NAMED} more")
        return ", ".join(listed) or "nodes that do not speak ISOBUS"
