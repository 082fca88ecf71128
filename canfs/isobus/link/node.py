"""One ECU on the bus: runs the state machines against an adapter, and sends and takes messages."""

import logging
import math
from collections import defaultdict
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import asynccontextmanager, suppress

import trio

from canfs import disk
from canfs.errors import OUTAGE, BusError
from canfs.isobus.link import ecu
from canfs.isobus.link.batching import Torrent, time_to_gather, time_to_stir
from canfs.isobus.link.callers import Callers
from canfs.isobus.link.claim import (
    ADDRESS_CLAIMED,
    COMMANDED_ADDRESS,
    REQUEST,
    AddressClaim,
    request_frame,
)
from canfs.isobus.link.frame import GLOBAL, NULL_ADDRESS, Frame, Kind, Message, identifier, parse
from canfs.isobus.link.identity import Identity, reserve_identity
from canfs.isobus.link.name import Name
from canfs.isobus.link.options import NodeOptions, Role
from canfs.isobus.link.pacing import Pacer
from canfs.isobus.link.port import Bus, Port
from canfs.isobus.link.transfers import Transfers
from canfs.isobus.link.transmitter import Transmitter
from canfs.isobus.link.transport import (
    ETP_CONTROL,
    ETP_DATA,
    MAX_ETP_SIZE,
    MAX_TP_SIZE,
    RESPONSE_TIME,
    TP_CONTROL,
    TP_DATA,
    Reason,
    TransferError,
)
from canfs.tasks import Signal, open_service_nursery, running

logger = logging.getLogger(__name__)

_INBOX_SIZE = 256
_REOPEN_INTERVAL = 1.0
_STRAY_ABORT_TIME = 0.005
_LINK_PGNS = (ADDRESS_CLAIMED, REQUEST, TP_CONTROL, TP_DATA, ETP_CONTROL, ETP_DATA)


class Node:
    def __init__(
        self, bus: Bus, role: Role, identity: Identity, options: NodeOptions, pgns: Collection[int]
    ) -> None:
        self.name = identity.name
        """It changes if a twin turns up."""
        self.bus = bus
        self.changed = Signal()
        """A transfer ended or an address was claimed. The owner may add its own news."""
        self.bus_error: BusError | None = None
        self.frames_heard = 0
        self.error_frames = 0
        self._identity = identity
        self._renamed = trio.Event()
        self._opened_at: float | None = None
        self._failed_to_open_at: float | None = None
        self._pgns = frozenset(pgns)
        self._formats = frozenset(pgn >> 8 for pgn in (*_LINK_PGNS, *pgns))
        self._pacer = Pacer(bus.bitrate, options.max_load)
        self._transmitter = Transmitter(self._pacer, options.window)
        emit = self._transmitter.urgent.append
        self._callers = Callers(role)
        self._claim = AddressClaim(self.name, options.address, emit, self._callers.any_connected)
        self._send_window = options.window or 255
        self.window = min(self._send_window, options.grant or 255, self._pacer.window)
        accepted = self._pgns | {COMMANDED_ADDRESS}
        self._transfers = Transfers(accepted, self.window, self._pacer.frame_time, emit)
        self._port: Port | None = None
        self._timer = trio.CancelScope()
        self._connection = trio.CancelScope()
        self._gathering = trio.CancelScope()
        self._deliver, self._inbox = trio.open_memory_channel[Message](_INBOX_SIZE)
        self.responder = ecu.Responder(self.name, role)
        self._turns: defaultdict[int, trio.StrictFIFOLock] = defaultdict(trio.StrictFIFOLock)
        self._quiet_until: dict[int, float] = {}
        self._last_claim: dict[int, float] = {}
        self._last_active = -math.inf
        self._had_address: int | None = None

    @property
    def started(self) -> float:
        """When the adapter first opened, or else first failed to. Until either, the present."""
        times = (self._opened_at, self._failed_to_open_at, trio.current_time())
        return next(time for time in times if time is not None)

    @property
    def address(self) -> int | None:
        return self._claim.address

    @property
    def peers(self) -> Mapping[int, Name]:
        return self._claim.peers

    @property
    def talkers(self) -> Collection[int]:
        return self._claim.talkers

    @property
    def load(self) -> float:
        return self._pacer.load(trio.current_time())

    def name_of(self, address: int) -> Name | None:
        return self.peers.get(address)

    def address_of(self, name: int) -> int | None:
        return next((address for address, peer in self.peers.items() if peer == name), None)

    def last_heard(self, address: int) -> float:
        """When `address` last sent a frame to us alone."""
        return self._callers.last_heard(address)

    def last_claim(self, address: int) -> float:
        """When `address` was last claimed, as it is by a node that starts up or is asked."""
        return self._last_claim.get(address, -math.inf)

    def failed_transfers_from(self, address: int) -> int:
        return self._transfers.failures[address]

    def receiving_from(self, address: int) -> bool:
        return self._transfers.receiving_from(address)

    async def receive(self) -> Message:
        return await self._inbox.receive()

    async def send(self, pgn: int, destination: int, data: bytes, priority: int = 7) -> int:
        """Deliver a message, or raise `TransferError`. Returns the largest window granted."""
        if len(data) > (MAX_TP_SIZE if destination == GLOBAL else MAX_ETP_SIZE):
            raise ValueError(f"a message of {len(data)} bytes is too long")
        if len(data) <= 8:
            await trio.lowlevel.checkpoint_if_cancelled()
            if self.address is None:
                raise TransferError(Reason.OTHER)
            self._last_active = trio.current_time()
            self.post(pgn, destination, data, priority)
            return 0
        async with self._turns[destination]:
            if quiet_until := self._quiet_until.pop(destination, None):
                await trio.sleep_until(quiet_until)
            if self.address is None:
                raise TransferError(Reason.OTHER)
            return await self._transfer(Message(pgn, self.address, destination, data))

    def post(self, pgn: int, destination: int, data: bytes, priority: int = 7) -> None:
        """Send one frame ahead of queued data. Without an address it is dropped.

        Unlike `send`, it does not keep the node alert for an answer, so a heartbeat is cheap.
        """
        if self.address is not None:
            self._post(Frame(identifier(pgn, self.address, destination, priority), data))

    def nack(self, pgn: int, requester: int, group_function: int = 0xFF) -> None:
        if self.address is not None:
            self._post(ecu.nack_frame(pgn, self.address, requester, group_function))

    def request_claims(self, destination: int = GLOBAL) -> None:
        if self.address is not None:
            self._last_active = trio.current_time()
            self._post(request_frame(ADDRESS_CLAIMED, self.address, destination))

    async def identify(self, address: int) -> Name | None:
        """The NAME at an address, asked for if need be. None for a node that never claims."""
        for _ in range(2):
            if address not in self.peers:
                self.request_claims(address)
                deadline = trio.current_time() + RESPONSE_TIME
                while address not in self.peers and trio.current_time() < deadline:
                    await self.changed.wait(deadline)
        return self.name_of(address)

    async def wait_for_address(self) -> None:
        while self.address is None:
            if self.bus_error:
                raise self.bus_error
            if self._claim.failed:
                raise BusError(f"{self.bus.label}: no address is free; choose one with --address")
            await self.changed.wait()

    async def run(self, port: Port | None) -> None:
        """Work the adapter until cancelled, opening it again whenever it goes away."""
        async with open_service_nursery() as nursery:
            nursery.start_soon(self._run_timers)
            nursery.start_soon(self._keep_new_names)
            nursery.start_soon(self.responder.run, self.send, self.nack)
            while True:
                if port is not None:
                    await self._use(port)
                    await trio.sleep(_REOPEN_INTERVAL)
                port = await self._reopen()

    async def _reopen(self) -> Port:
        while True:
            try:
                return await self.bus.open()
            except BusError as error:
                if self._failed_to_open_at is None:
                    self._failed_to_open_at = trio.current_time()
                self._lose_bus(error)
            await trio.sleep(_REOPEN_INTERVAL)

    async def _use(self, port: Port) -> None:
        self._port = port
        if self._opened_at is None:
            self._opened_at = trio.current_time()
        try:
            with trio.CancelScope() as self._connection:
                self._claim.start(trio.current_time())
                self._pump()
                await self._listen(port)
        except BusError as error:
            self._lose_bus(error)
        finally:
            self._port = None
            port.close()
            self._claim.stop()
            self._pump()

    async def _listen(self, port: Port) -> None:
        nap, torrent = 0.0, Torrent(self.bus.bitrate)
        while True:
            frames = await self._gather(port, nap) if nap else await port.receive()
            for_us = self._take(frames)
            self._pump()
            now = trio.current_time()
            last_active = now if for_us or self._claim.unsettled else self._last_active
            may_nap = not torrent.goes_on(len(frames), now) and frames
            nap = time_to_gather(self._transfers, self._pacer, last_active, now) if may_nap else 0

    async def _gather(self, port: Port, seconds: float) -> list[Frame]:
        """Let frames pile up, until we have something to say. One wake-up serves the timer too."""
        due, self._timer.deadline = self._timer.deadline, math.inf
        with trio.move_on_at(min(trio.current_time() + seconds, due)) as self._gathering:
            await trio.sleep_forever()
        if trio.current_time() >= due:
            self._pump()  # first, or each new frame would put the pacer's moment off a little more
        return port.receive_nowait()

    def _lose_bus(self, error: BusError) -> None:
        if self.bus_error is None:
            logger.warning("%s (waiting for it)", error, extra=OUTAGE)
        self.bus_error = error
        self._connection.cancel()
        self.changed.notify()

    async def _run_timers(self) -> None:
        while True:
            with self._timer:
                await trio.sleep_forever()
            self._timer = trio.CancelScope()
            self._pump()

    async def _keep_new_names(self) -> None:
        while True:
            await self._renamed.wait()
            self._renamed = trio.Event()
            await disk.run_blocking(self._identity.keep, self.name)

    def _pump(self) -> None:
        """Let time pass in every state machine, and send what they have to say."""
        now = trio.current_time()
        was_failed = self._claim.failed
        self._claim.tick(now)
        if self.address != self._had_address or self._claim.failed != was_failed:
            self._follow_address()
        if self._transfers.tick(now, may_grant=now >= self._pacer.clear_at):
            self.changed.notify()
        wake = math.inf
        if self._port is None:
            self._transmitter.urgent.clear()
        else:
            try:
                wake = self._transmitter.flush(self._port, self._transfers.outgoing.values(), now)
            except BusError as error:
                self._lose_bus(error)
        if self._pacer.flat_out:
            wake = min(wake, time_to_stir(self._transfers, now))
        if self._transfers.owes_grant:
            wake = min(wake, self._pacer.clear_at)
        self._timer.deadline = min(wake, self._claim.deadline, self._transfers.deadline)

    def _follow_address(self) -> None:
        urgent, old = self._transmitter.urgent, self._had_address
        still_ours = [
            frame
            for frame in urgent
            if frame.identifier & 0xFF != old or parse(frame).pgn == ADDRESS_CLAIMED
        ]
        urgent.clear()
        urgent.extend(still_ours)
        self._transfers.drop()
        self._had_address, self._last_active = self.address, trio.current_time()
        if self.address is not None:
            if self._claim.name != self.name:
                self._follow_name()
            logger.debug("claimed address %#04x as %s", self.address, self.name)
            if self.bus_error:
                logger.info("%s is back", self.bus.label)
            self.bus_error = None
        self.changed.notify()

    def _follow_name(self) -> None:
        logger.warning(
            "another node has our NAME %s, as a clone of this machine would; from now on we are %s",
            self.name,
            self._claim.name,
        )
        self.name = self.responder.name = self._claim.name
        self._renamed.set()

    def _post(self, frame: Frame) -> None:
        self._gathering.cancel()
        self._transmitter.urgent.append(frame)
        self._pump()

    async def _transfer(self, message: Message) -> int:
        transfer = self._transfers.send(message, self._send_window, trio.current_time())
        self._gathering.cancel()
        try:
            self._pump()
            while not transfer.finished:
                await self.changed.wait()
        finally:
            self._last_active = trio.current_time()
            if not transfer.finished:
                transfer.cancel()
                self._pump()
        if transfer.error:
            # Some peers abort again for each packet still on its way, which would end the next try.
            drained_at = max(transfer.drained_at, trio.current_time())
            self._quiet_until[message.destination] = drained_at + _STRAY_ABORT_TIME
            raise transfer.error
        return transfer.largest_grant

    def _take(self, frames: list[Frame]) -> int:
        """Returns how many of them were addressed to us."""
        now = trio.current_time()
        claim, for_us, errors = self._claim, 0, 0
        formats, extended = self._formats, Kind.EXTENDED
        for frame in frames:
            number, _, kind = frame
            source = number & 0xFF
            if kind is not extended:
                errors += kind is Kind.ERROR
            elif number >> 16 & 0x3FF in formats or source == claim.address:
                for_us += self._on_frame(parse(frame), now)
            elif source < NULL_ADDRESS:  # most of a tractor's traffic, so it is not even parsed
                claim.talkers.add(source)
        self.error_frames += errors
        self.frames_heard += len(frames) - errors
        self._pacer.heard(frames, for_us, now)
        return for_us

    def _on_frame(self, message: Message, now: float) -> bool:
        """Returns whether it was addressed to us."""
        pgn, source, destination, data = message
        claim = self._claim
        if pgn == ADDRESS_CLAIMED:
            if len(data) == 8:
                self._last_claim[source] = now
                self._transfers.drop(claim.on_claim(source, Name.from_bytes(data, "little"), now))
                self.changed.notify()
        elif source == claim.address:
            claim.on_violation(now)
        elif pgn == REQUEST:
            self._on_request(message, now)
        elif source < NULL_ADDRESS:
            claim.talkers.add(source)
            if destination == claim.address:
                self._callers.heard(source, now)
                self._on_message(message, now)
                return True
            if destination == GLOBAL:
                self._on_message(message, now)
        return False

    def _on_message(self, message: Message, now: float) -> None:
        pgn = message.pgn
        if pgn in (TP_DATA, ETP_DATA):
            if whole := self._transfers.on_packet(message, now):
                self._on_message(whole, now)
        elif pgn in (TP_CONTROL, ETP_CONTROL):
            self._transfers.on_control(message, now)
        elif pgn == COMMANDED_ADDRESS:
            self._claim.on_command(message.data, now)
        elif pgn in self._pgns:
            with suppress(trio.WouldBlock):  # a flood: the sender repeats what matters
                self._deliver.send_nowait(message)

    def _on_request(self, request: Message, now: float) -> None:
        _, source, destination, data = request
        if len(data) < 3:
            return
        wanted = int.from_bytes(data[:3], "little")
        if wanted == ADDRESS_CLAIMED:
            self._claim.on_request(destination, now)
        elif source < NULL_ADDRESS and destination in (self.address, GLOBAL):
            self.responder.ask(wanted, GLOBAL if destination == GLOBAL else source)


@asynccontextmanager
async def open_node(
    bus: Bus, role: Role, options: NodeOptions, pgns: Collection[int], *, wait_for_bus: bool = False
) -> AsyncIterator[Node]:
    """A running node that has claimed an address. With `wait_for_bus`, one that will."""
    with reserve_identity(role, options, bus.label) as identity:
        node = Node(bus, role, identity, options, pgns)
        port = None if wait_for_bus else await bus.open()
        async with running(node.run, port):
            if not wait_for_bus:
                await node.wait_for_address()
            yield node
