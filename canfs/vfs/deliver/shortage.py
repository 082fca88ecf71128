"""Waiting for room on a full volume. The changes that wait behind may be just what it takes."""

import time
from collections.abc import Awaitable, Callable

import trio

from canfs.vfs.calls import insist, unless_refused
from canfs.vfs.deliver.expectations import is_expected, require_same_bytes
from canfs.vfs.medium import Medium
from canfs.vfs.pending.changes import Change, Kind, Node

_POLL = 2.0
_RETRY_ANYWAY = 60.0


class Shortage:
    def __init__(self, medium: Medium, attempt: Callable[[Change], Awaitable[None]]) -> None:
        self._medium = medium
        self._attempt = attempt
        self._stuck: Change | None = None
        self._arrived = 0
        """Bytes that took room before the refusal, and are still pending."""
        self._tried: set[Change | None] = set()
        self._too_little = -1
        """The free space that was measured before the last attempt."""

    async def wait(self, stuck: Change) -> None:
        """Until another attempt is due."""
        mirror, self._stuck, self._tried = self._medium.mirror, stuck, set()
        try:
            place = self._medium.place(stuck.node.next_path)
            found = await mirror.find(place) if place else None
            self._arrived = max(0, found.size - stuck.node.stored_size) if found else 0
            await mirror.measure()
            # Room may have been made between the refusal and this measure.
            before = min(mirror.label.free, self._too_little)
            deadline = trio.current_time() + _RETRY_ANYWAY
            while not _is_given_up(stuck) and mirror.label.free <= before:
                if trio.current_time() > deadline:
                    mirror.detach()  # a full stick is the likeliest to be swapped unannounced
                    return
                await trio.sleep(_POLL)
                await self._make_room()
        finally:
            self._stuck, self._too_little = None, mirror.label.free

    def may_end(self) -> bool:
        """Whether something has been removed or replaced that may end the wait."""
        stuck = self._stuck
        is_unsure = self._too_little < 0
        return bool(
            stuck and (is_unsure or _is_given_up(stuck) or self._deletes() or self._doomed())
        )

    def end(self) -> None:
        self._too_little = -1

    async def _make_room(self) -> None:
        for change in (deletes := self._deletes()):
            with unless_refused():
                await self._attempt(change)
        doomed = self._doomed()
        victims = [node for node in doomed if _is_replaced(node)]
        await self._remove_early([node for node in doomed if not _is_replaced(node)])
        await self._medium.mirror.measure()
        if enough := self._enough_of({node for node in victims if await self._may_go(node)}):
            await self._remove_early(enough)
            await self._medium.mirror.measure()
        self._tried.update(deletes, (node.fate for node in doomed))

    def _deletes(self) -> list[Change]:
        """Changes that free room in a file, depend on no earlier one, and have not been tried."""
        heads = (node.changes[0] for node in self._files() if node.changes)
        return [change for change in heads if _frees_room(change) and change not in self._tried]

    def _doomed(self) -> list[Node]:
        """Files that a later change removes or replaces."""
        waiting = (node for node in self._files() if node.fate and node.fate not in self._tried)
        return [node for node in waiting if not (node.is_open or node.begun_changes())]

    def _files(self) -> list[Node]:
        return [node for node in self._medium.queue.overlay.nodes.values() if node.stored_size]

    def _enough_of(self, victims: set[Node]) -> list[Node]:
        """The first few, if their room is sure to take all the data up to their replacement."""
        chosen, room = list[Node](), self._medium.mirror.label.free + self._arrived
        for change in self._medium.queue.overlay.changes.values():
            room -= 0 if change.obsolete else change.length
            if change.victim and change.victim in victims:
                if room >= 0 and not chosen:
                    break
                chosen.append(change.victim)
                if (room := room + change.victim.stored_size) >= 0:
                    return chosen
        return []

    async def _may_go(self, node: Node) -> bool:
        """Whether the change that destroys it is going to meet no conflict."""
        with unless_refused():
            if node.fate and (place := self._medium.place(node.store_path)):
                nodes = node.fate.nodes
                await require_same_bytes(self._medium, node, place)
                return all([await self._is_as_expected(each) for each in nodes])
        return False

    async def _is_as_expected(self, node: Node) -> bool:
        if node.begun_changes() or (place := self._medium.place(node.next_path)) is None:
            return True
        found = await self._medium.mirror.just_now(place)
        return bool(found) == bool(node.entry) and is_expected(found, node.entry)

    async def _remove_early(self, nodes: list[Node]) -> None:
        """Their own changes then find them gone, which is never a surprise."""
        medium, mirror = self._medium, self._medium.mirror
        for node in nodes:
            await medium.queue.fsync()  # or a power cut could take back what destroys it
            async with node.lock:
                if await self._may_go(node) and (place := medium.place(node.store_path)):
                    mirror.doubt(place)  # if the answer is lost, its absence is no other stick's
                    with unless_refused(), mirror.changing(place):
                        await insist(mirror.store.remove, place.path, is_dir=False)
                        mirror.removed(place, time.time_ns())
                        medium.queue.rebase(node, None)


def _is_given_up(stuck: Change) -> bool:
    return not stuck.pending or any(change.obsolete for change in stuck.node.changes)


def _is_replaced(node: Node) -> bool:
    return node.fate is not None and node.fate.kind is Kind.RENAME


def _frees_room(change: Change) -> bool:
    cuts = change.kind is Kind.TRUNCATE and (change.offset or 0) < change.node.stored_size
    return cuts or change.kind is Kind.REMOVE
