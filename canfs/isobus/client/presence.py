"""Whether one server is there, and keeping it aware that we are.

Messages carry only an address, and a cable moved to another tractor brings no claims, and often the
same addresses. So whatever suggests a break puts the server in doubt: an overdue status, one off
its beat, a forgotten handle. It then gets no request until it has given its NAME again.
"""

import logging
import math

import trio

from canfs.errors import OUTAGE
from canfs.isobus.client.discovery import A_FULL_ROUND, OVERDUE, Server
from canfs.isobus.link.node import Node
from canfs.isobus.protocol.codes import (
    CLIENT_TO_SERVER,
    CONNECTION_TIMEOUT,
    MAINTENANCE_INTERVAL,
    REQUEST_TIMEOUT,
    STATUS_INTERVAL,
    Capabilities,
)
from canfs.isobus.protocol.requests import GetProperties, Maintenance
from canfs.isobus.protocol.responses import Properties, Status
from canfs.store import Unreachable, VolumeGone

logger = logging.getLogger(__name__)

FORGOTTEN_AFTER = CONNECTION_TIMEOUT + A_FULL_ROUND  # a server may only look once a round
_SHORTEST_TIMEOUT = A_FULL_ROUND + 0.3  # a healthy, idle server is silent for nearly this long
_JITTER = A_FULL_ROUND - STATUS_INTERVAL


class Presence:
    def __init__(self, node: Node, server: Server, timeout: float) -> None:
        self.node = node
        self.server = server
        self.timeout = max(timeout, _SHORTEST_TIMEOUT)
        self.properties = Properties(0, 2, Capabilities(0))
        self.connected = False
        self.status: Status | None = None
        self.status_at = self.busy_at = -math.inf
        self.spoke_at = -math.inf
        """When we last sent something that keeps our session on the server alive."""
        self._heard = trio.current_time()
        self._answered_at = self._connected_at = self._lost_at = -math.inf
        self._doubted_at = self._ask_at = -math.inf
        self._status_interval = STATUS_INTERVAL
        self._given_up = False
        self._silent = False
        self._successor: Server | None = None
        self._interruptions = 0
        self._counted = (-math.inf, -math.inf)

    @property
    def online(self) -> bool:
        return self.connected and self._is_itself

    @property
    def address(self) -> int | None:
        name = self.server.name
        return self.server.address if name is None else self.node.address_of(name)

    @property
    def heard(self) -> float:
        if (address := self.address) is not None:
            self._heard = max(self._heard, self.node.last_heard(address))
        return self._heard

    @property
    def last_restart(self) -> float:
        """The latest moment at which the server may have restarted, as far as the bus shows."""
        address = self.address
        if address is None:
            return math.inf
        return max(self._connected_at, self.node.last_claim(address))

    @property
    def interruptions(self) -> int:
        """Counted when read, since the node knows of a claim before it hands on what followed."""
        latest = (self.last_restart, self._doubted_at)
        if latest != self._counted:
            self._interruptions, self._counted = self._interruptions + 1, latest
        return self._interruptions

    @property
    def busy(self) -> bool:
        fresh = trio.current_time() < self.status_at + A_FULL_ROUND
        return fresh and self.status is not None and bool(self.status.busy)

    @property
    def _holds_nothing(self) -> bool:
        """Whether the server has said, since we last spoke, that no file is open."""
        return self.status_at > self.spoke_at and not (self.status and self.status.open_files)

    @property
    def _is_itself(self) -> bool:
        address = self.address
        return address is not None and (not self.server.name or self._is_vouched_for(address))

    def _is_vouched_for(self, address: int) -> bool:
        return address in self.node.peers and self.node.last_claim(address) >= self._doubted_at

    def on_status(self, status: Status) -> None:
        now = trio.current_time()
        if status.busy or self.busy:
            self.busy_at = now
        interval = now - self.status_at
        if self._is_off_beat(interval):
            self.doubt()
        self.status, self.status_at, self._heard = status, now, now
        self._status_interval = interval

    def _is_off_beat(self, interval: float) -> bool:
        """Work or a restart may shift the beat, and a server may have a beat of its own."""
        if max(self.last_restart, self.busy_at) >= self.status_at:
            return False
        errors = math.remainder(interval, STATUS_INTERVAL), interval - self._status_interval
        return min(map(abs, errors)) > _JITTER

    def doubt(self) -> None:
        """What is at the server's address may have restarted, or be another."""
        self._doubted_at = trio.current_time()
        self.node.changed.notify()

    def on_other_server(self, address: int) -> None:
        """It may be ours, whose claim we missed."""
        missing = self.address is None or not self.connected
        if missing and self.server.name and not self._is_vouched_for(address):
            self.node.request_claims(address)

    def on_properties(self, properties: Properties) -> None:
        self.properties, self._answered_at = properties, trio.current_time()

    async def wait_until_reachable(self, deadline: float = math.inf) -> int:
        """The server's address, as soon as it may be sent a request."""
        while True:
            now, address = trio.current_time(), self.address
            limit = min(deadline, self.heard + self.timeout)
            if self._successor:
                raise self.replaced()
            if self._given_up or now >= limit:
                raise self.give_up()
            if self.online and address is not None and self.node.address is not None:
                if not self._silent:
                    return address
                deadline = limit = max(limit, self.spoke_at + FORGOTTEN_AFTER + self.timeout)
            await self.node.changed.wait(limit)

    async def answers(self) -> bool:
        """Ask whether the server is there at this moment, for up to a full round."""
        asked, ask_at = trio.current_time(), -math.inf
        while not (self.online and self._answered_at >= asked):
            now, address = trio.current_time(), self.address
            if now >= asked + A_FULL_ROUND:
                return False
            if now >= ask_at:
                ask_at = now + REQUEST_TIMEOUT
                if self.online and address is not None:
                    self.node.post(CLIENT_TO_SERVER, address, GetProperties().encode())
            await self.node.changed.wait(min(ask_at, asked + A_FULL_ROUND))
        return True

    def yield_to(self, successor: Server) -> None:
        """End for good: every request fails, those that are waiting too."""
        self._successor, self.connected = successor, False
        self.doubt()

    def replaced(self) -> VolumeGone:
        return VolumeGone(f"the file server {self._successor} took the place of {self.server}")

    def give_up(self) -> Unreachable:
        """Fail every request at once, until the server answers again."""
        self._given_up = True
        self._disconnect()
        if self.node.bus_error:
            return Unreachable(str(self.node.bus_error))
        return Unreachable(f"the file server {self.server} does not answer; check that it is on")

    def fall_silent(self) -> None:
        """Say nothing until the server has dropped our session: the one way to close handles
        whose numbers we do not know."""
        self._silent = True
        self.node.changed.notify()

    async def run(self) -> None:
        while True:
            await self._connect()
            await self._keep_alive()

    async def _connect(self) -> None:
        ask_at = -math.inf
        while self._answered_at <= self._lost_at or not self._is_itself:
            now, address = trio.current_time(), self.address
            wake = math.inf
            if address is not None and now < self._sign_of_life(address) + CONNECTION_TIMEOUT:
                self._doubt_if_overdue(address, now)
                if now >= ask_at:
                    if not self._is_itself:
                        self.node.request_claims(address)
                    self.node.post(CLIENT_TO_SERVER, address, GetProperties().encode())
                    ask_at = now + REQUEST_TIMEOUT
                wake = ask_at
            await self.node.changed.wait(wake)
        self.connected, self._given_up, self._connected_at = True, False, trio.current_time()
        self.server = self.server._replace(address=self.address or self.server.address)
        logger.info("connected to %s, version %d", self.server, self.properties.version)

    async def _keep_alive(self) -> None:
        beat = -math.inf
        self.node.changed.notify()
        while self.connected:
            now, address = trio.current_time(), self.address
            if now >= self.heard + CONNECTION_TIMEOUT:
                self._disconnect()
                return
            if self._silent and (self._holds_nothing or now >= self.spoke_at + FORGOTTEN_AFTER):
                self._silent, beat = False, now
                self.node.changed.notify()
            if self._silent:
                beat = self.spoke_at + FORGOTTEN_AFTER
            elif now >= beat:
                if address is not None:
                    self.node.post(CLIENT_TO_SERVER, address, Maintenance().encode())
                self.spoke_at, beat = now, now + MAINTENANCE_INTERVAL
            look_at = self._check_identity(now)
            await self.node.changed.wait(min(beat, look_at, self.heard + CONNECTION_TIMEOUT))

    def _check_identity(self, now: float) -> float:
        """Ask a doubted or overdue server for its NAME. Returns when to check again."""
        address = self.address
        if address is None or not self.server.name:
            return math.inf
        if overdue := self._doubt_if_overdue(address, now):
            return overdue
        if now >= self._ask_at:
            self.node.request_claims(address)
            self._ask_at = now + REQUEST_TIMEOUT
        return self._ask_at

    def _sign_of_life(self, address: int) -> float:
        return max(self.heard, self.node.last_claim(address))

    def _doubt_if_overdue(self, address: int, now: float) -> float | None:
        """Returns when it will be overdue, or None if it is in doubt."""
        if self._is_itself:
            if now < (overdue := self._sign_of_life(address) + OVERDUE):
                return overdue
            self.doubt()
        return None

    def _disconnect(self) -> None:
        if self.connected:
            logger.warning("lost the file server %s (waiting for it)", self.server, extra=OUTAGE)
            self.connected, self._lost_at = False, trio.current_time()
            self.doubt()
