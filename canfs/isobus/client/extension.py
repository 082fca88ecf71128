"""Whether the server is a canfs that goes beyond the standard, and asking it to.

The question is the standard request for software identification. It runs beside the other work, and
nothing waits for a server that has never said yes. An answer holds until the server may have
restarted; from then on no message of the extension is sent or repeated until it says yes again.
"""

import errno
import logging
import math
from collections.abc import Callable
from contextlib import suppress
from typing import cast

import trio

from canfs.isobus import two_nodes
from canfs.isobus.client.errors import Abandoned, Refused
from canfs.isobus.client.exchange import Exchange, Mishap, keep_trying
from canfs.isobus.client.presence import Presence
from canfs.isobus.link import ecu
from canfs.isobus.link.claim import NETWORK_PRIORITY, REQUEST
from canfs.isobus.link.frame import Message
from canfs.isobus.link.transport import carried_pgn
from canfs.isobus.protocol.blocks import Block
from canfs.isobus.protocol.codes import REQUEST_TIMEOUT
from canfs.isobus.protocol.extension import Outcome, SetTime
from canfs.isobus.protocol.requests import Answer, Request

logger = logging.getLogger(__name__)

_ASKS = 3
_QUIET = 0.25
_DATA_WAITS = 0.4  # a node that has just started is deaf for 250 ms
_MEMORY = 0.5
_EARLIEST, _LATEST = -(2**63), 2**63 - 1


class Extension:
    def __init__(self, presence: Presence, exchange: Exchange, *, wanted: bool) -> None:
        self.offered = False
        """The latest answer, which may be due for renewal."""
        self.saved_bytes = 0
        self._presence = presence
        self._exchange = exchange
        self._node = presence.node
        self._wanted = wanted
        self._begun = trio.Event()
        self._asked_in: int | None = None
        self._answered_in: int | None = None
        """Each is a count of the server's interruptions."""
        self._file_bytes = self._wire_bytes = 1.0

    @property
    def usable(self) -> bool:
        return self.offered and self._is_answered

    @property
    def ratio(self) -> float:
        """File bytes for each byte on the wire, lately."""
        return self._file_bytes / self._wire_bytes if self.offered else 1

    @property
    def _is_answered(self) -> bool:
        return self._answered_in == self._presence.interruptions

    def begin(self) -> None:
        """Call when no long response is due: many servers can send only one thing at a time."""
        if self._wanted:
            self._begun.set()

    async def run(self) -> None:
        await self._begun.wait()
        while True:
            while self._is_answered or not self._presence.online:
                await self._node.changed.wait()
            if self._asked_in is not None and not self.offered:
                await self._wait_for_quiet()
            await self._ask()

    def on_message(self, message: Message) -> None:
        pgn, source, _, data = message
        if source != self._presence.address or self._asked_in is None:
            return
        if pgn == ecu.SOFTWARE_IDENTIFICATION:
            self._settle(two_nodes.ABILITY.encode() in data[1:].split(b"*"))
        elif pgn == ecu.ACKNOWLEDGEMENT and carried_pgn(data) == ecu.SOFTWARE_IDENTIFICATION:
            self._settle(False)

    async def ready_for_data(self) -> bool:
        """Data can go the standard's way too, so it waits only a moment for a renewed answer."""
        if self.offered:
            await self._presence.wait_until_reachable()
            await self._wait_for_answer(self._presence.last_restart + _DATA_WAITS)
        return self.usable

    async def require(self) -> None:
        await self._wait_for_answer(math.inf)
        if not self.offered:
            raise OSError(errno.EOPNOTSUPP, "only a server that is a canfs can do this")

    def count(self, block: Block) -> None:
        """Note a block that has crossed."""
        if not block.size:
            return
        self.saved_bytes += block.size - len(block.body)
        self._file_bytes = self._file_bytes * _MEMORY + block.size
        self._wire_bytes = self._wire_bytes * _MEMORY + len(block.body)

    async def request(
        self, request: Request[Answer], retry: Callable[[Mishap], bool] = keep_trying
    ) -> Answer:
        """As `Exchange.request`, and `Abandoned` too once the server may no longer understand."""
        if not self.usable:
            raise Abandoned
        answer = await self._exchange.request(request, lambda why: retry(why) and self.usable)
        if not isinstance(answer, Outcome):  # it has restarted unseen, as one that cannot
            self.offered = False
            raise Abandoned
        return cast(Answer, answer)

    async def set_time(self, path: bytes, mtime_ns: int) -> None:
        while True:
            await self.require()
            with suppress(Abandoned):
                answer = await self.request(SetTime(min(max(mtime_ns, _EARLIEST), _LATEST), path))
                break
        if answer.error:
            raise Refused(answer.error)

    async def _wait_for_answer(self, deadline: float) -> None:
        while self.offered and trio.current_time() < deadline:
            await self._presence.wait_until_reachable()
            if self._is_answered:
                return
            await self._node.changed.wait(min(deadline, trio.current_time() + REQUEST_TIMEOUT))

    async def _wait_for_quiet(self) -> None:
        """A foreign terminal's long answer must not get in the way of a copy."""
        while (address := self._presence.address) is not None:
            quiet_at = self._node.last_heard(address) + _QUIET
            if trio.current_time() >= quiet_at:
                return
            await trio.sleep_until(quiet_at)

    async def _ask(self) -> None:
        """Ends without a verdict if the server is interrupted meanwhile."""
        presence, question = self._presence, ecu.SOFTWARE_IDENTIFICATION.to_bytes(3, "little")
        for attempt in range(_ASKS):
            if not presence.online or (address := presence.address) is None:
                return
            self._asked_in = presence.interruptions
            self._node.post(REQUEST, address, question, NETWORK_PRIORITY)
            # Silence counts only from a server that is heard otherwise.
            late = trio.current_time() + (REQUEST_TIMEOUT if attempt else _DATA_WAITS - 0.1)
            while presence.heard < late:
                await self._node.changed.wait()
                if self._is_answered or self._asked_in != presence.interruptions:
                    return
        self._settle(False)

    def _settle(self, offered: bool) -> None:
        if offered != self.offered:
            logger.info("the server %s a canfs with shortcuts", "is" if offered else "is no longer")
        self.offered, self._answered_in = offered, self._asked_in
        self._node.changed.notify()
