"""Waiting for room on a full volume. The changes that wait behind may be just what it takes."""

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
        return bool(stuck and (_is_given_up(stuck) or self._deletes() or self._doomed()))

    def end(self) -> None:
        self._too_little = -1

    async def _make_room(self) -> None:
        for change in (deletes := self._deletes()):
            with unless_refused():
                await self._attempt(change)
        for node in (doomed := self._doomed()):
            with unless_refused():
                await self._remove_early(node)
        await self._medium.mirror.measure()
        self._tried.update(deletes, (node.fate for node in doomed))

    def _deletes(self) -> list[Change]:
        """Changes that free room in a file, depend on no earlier one, and have not been tried."""
        heads = (node.changes[0] for node in self._files() if node.changes)
        return [change for change in heads if _frees_room(change) and change not in self._tried]

    def _doomed(self) -> list[Node]:
        """Files whose turn to go comes later. One being replaced stays, unless that makes room."""
        helps = self._medium.queue.overlay.growth - self._arrived <= self._medium.mirror.label.free
        return [
            node
            for node in self._files()
            if node.fate and node.fate not in self._tried
            if helps or node.born or node.fate.kind is Kind.REMOVE
            if not (node.is_open or node.begun_changes())
        ]

    def _files(self) -> list[Node]:
        return [node for node in self._medium.queue.overlay.nodes.values() if node.stored_size]

    async def _remove_early(self, node: Node) -> None:
        """Its own changes then find it gone, which is never a surprise."""
        medium, mirror = self._medium, self._medium.mirror
        async with node.lock:
            if (place := medium.place(node.store_path)) and (found := await mirror.just_now(place)):
                await require_same_bytes(medium, node, place)
                await medium.queue.fsync()  # or a power cut could take back that change
                if node.fate and is_expected(found, node.entry):
                    with mirror.changing(place):
                        await insist(mirror.store.remove, place.path, is_dir=False)
                    mirror.removed(place, node.fate.time_ns)
                    medium.queue.overlay.set_version(node, None)


def _is_given_up(stuck: Change) -> bool:
    return not stuck.pending or any(change.obsolete for change in stuck.node.changes)


def _frees_room(change: Change) -> bool:
    cuts = change.kind is Kind.TRUNCATE and (change.offset or 0) < change.node.stored_size
    return cuts or change.kind is Kind.REMOVE
