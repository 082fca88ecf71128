"""One volume as programs see it: what the server has, with the pending steps laid over it."""

import contextlib
import errno
import math
import os
from collections.abc import Awaitable, Callable, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, TypeVar

import trio

from canfs.store import Path, Unreachable, VolumeGone, os_error
from canfs.vfs.filesystem import RemoteFilesystem
from canfs.vfs.interface import File, Stat
from canfs.vfs.names import is_within
from canfs.vfs.spool.backlog import History
from canfs.vfs.spool.delivery import probe
from canfs.vfs.spool.known import MAX_ENTRIES, Fact, entry_fact, listing_fact
from canfs.vfs.spool.ledger import Ledger
from canfs.vfs.spool.steps import STEP_SIZE, Kind, Step
from canfs.vfs.spool.tether import Tether
from canfs.vfs.spool.view import Piece, View

if TYPE_CHECKING:
    from canfs.vfs.spool.handle import Handle

T = TypeVar("T")

LINGER = 2.0
"""How long data waits for more, so that short lines share a message and a checkpoint."""
PATIENCE = 1.0
"""How long a lookup waits for the server when there is a remembered answer."""
_SULK = 5.0
_RENAME_PATIENCE = 10.0
_CACHED_VIEWS = 64
_ROOT = Stat("", True, 0, 0)


class Lane:
    def __init__(self, ledger: Ledger, tether: Tether, has_room: Callable[[], bool]) -> None:
        self.ledger = ledger
        self.tether = tether
        self.handles: list[Handle] = []
        self.key = ledger.known.key
        self.last_asked = -math.inf
        self._has_room = has_room
        self._changed = trio.Event()
        self._views: dict[Path, View] = {}
        self._growing: dict[Path, Step] = {}
        self._watches: dict[object, list[Step]] = {}
        self._ask_again_at = -math.inf

    async def changed(self, deadline: float = math.inf) -> None:
        """Wait for a step to come, go or fail."""
        with trio.move_on_at(deadline):
            await self._changed.wait()

    def notify(self) -> None:
        self._changed.set()
        self._changed = trio.Event()

    def view(self, path: Path) -> View:
        """Without waiting. A path that nothing is known of counts as missing."""
        key = self.key(path)
        if key not in self._views:
            if len(self._views) >= _CACHED_VIEWS:
                self._views.clear()
            history = self.ledger.backlog.trace(path)
            view = self._views[key] = self._build(history, {})
            if view.stat is None and self._is_known_by_its_files(history):
                view.stat = replace(_ROOT, name=path[-1])
        return self._views[key]

    def submit(self, step: Step) -> None:
        """Queue a step behind all others. No later data joins a step before it."""
        self._add(step)
        self._views.clear()
        self._growing = {self.key(step.path): step} if step.kind is Kind.WRITE else {}

    def write(self, step: Step, data: bytes) -> int:
        """Queue data as `step` describes, joining the step before if it can. Returns the file."""
        key, view = self.key(step.path), self.view(step.path)
        at = view.size if step.offset is None else step.offset
        for start in range(0, len(data), STEP_SIZE):
            chunk, last = data[start : start + STEP_SIZE], self._growing.get(key)
            if not last or not self._joins(last, step, at, len(chunk)):
                offset = None if step.appends else at
                last = replace(step, offset=offset, seen=view.seen, file=view.file or step.file)
                if last.appends and str(last.file) in self.ledger.progress.diverted:
                    last.file = 0  # appends can do no harm, so the server gets another chance
                self._add(last)
                view.apply(last)
                self._growing[key] = last
            self.ledger.extend(last, chunk)
            view.add(Piece(at, at + len(chunk), last), step.time_ns)
            last.time_ns, at = step.time_ns, at + len(chunk)
        return view.file

    def is_growing(self, step: Step) -> bool:
        return self._growing.get(self.key(step.path)) is step

    def seal(self, step: Step) -> None:
        if self.is_growing(step):
            del self._growing[self.key(step.path)]

    def finished(self, step: Step) -> None:
        for watch in self._watches.values():
            watch.append(step)
        self.reconsider()

    def reconsider(self) -> None:
        self._views.clear()
        self.notify()

    def remember(self, path: Path, stat: Stat | None) -> None:
        known = self.ledger.known
        if not known.covers(path) or known.get(path) != stat:
            self._learn(entry_fact(path, stat))

    async def look_up(self, path: Path, *, fresh: bool = False, exact: bool = False) -> View:
        """Ask the server if that is worth a wait. `fresh` passes over the plain caches.

        `exact` waits for as long as the server is there, as is always done for an unknown name.
        """
        history = self.ledger.backlog.trace(path) if exact or not self._is_busy(path) else None
        if history and history.origin is not None and self.tether.usable:
            if exact or (path and not self.ledger.known.covers(history.origin)):
                await self.tether.while_online(lambda: self._refresh(path, fresh))
            elif trio.current_time() >= self._ask_again_at and (fresh or not self._is_open(path)):
                with trio.move_on_after(PATIENCE) as scope, contextlib.suppress(OSError):
                    await self._refresh(path, fresh)
                if scope.cancelled_caught:
                    self._ask_again_at = trio.current_time() + _SULK
        return self.view(path)

    async def entries(self, path: Path) -> list[Stat]:
        """With the server away, only a folder with pending changes is listed from memory."""
        history = self.ledger.backlog.trace(path)
        if history.origin is None:
            return self.remembered_listing(path)
        from_memory = not self.tether.usable and self._is_busy(path)
        if from_memory and self.ledger.known.has_listed(history.origin):
            return self.remembered_listing(path)
        stats, origin, finished = await self._consult(path, lambda plain, at: plain.list(at))
        history = self.ledger.backlog.trace(path)
        pending = history.steps or self.ledger.backlog.names(history)
        if origin is None or (stats is None and pending):
            return self._merge(path, history, [])
        if stats is None:
            raise os_error(errno.ENOENT, path)
        found = {self.key((*origin, stat.name)): stat for stat in stats}
        for at in (self.key(p)[: len(origin) + 1] for step in finished for p in step.paths):
            if at[:-1] == self.key(origin) and self.ledger.known.covers(at):
                found.pop(at, None)
                found |= {at: stat} if (stat := self.ledger.known.get(at)) else {}
        stats, old = [*found.values()], self.ledger.known.listing(origin)
        if len(stats) < MAX_ENTRIES // 2 and (old is None or set(old) != set(stats)):
            self._learn(listing_fact(origin, stats))
        return self._merge(path, history, stats)

    def remembered_listing(self, path: Path) -> list[Stat]:
        history = self.ledger.backlog.trace(path)
        stats = None if history.origin is None else self.ledger.known.listing(history.origin)
        return self._merge(path, history, stats or [])

    async def open_base(self, path: Path) -> File | None:
        """Open what the server has of a file, wherever pending renames have left that."""
        file, _, _ = await self._consult(
            path, lambda plain, at: plain.open(at, os.O_RDONLY), lambda file: file.release()
        )
        return file

    def _add(self, step: Step) -> None:
        step.due = trio.current_time() + LINGER
        self.ledger.add(step)
        self.notify()

    def _joins(self, last: Step, step: Step, at: int, length: int) -> bool:
        if last.length + length > STEP_SIZE or not self.ledger.can_extend(last):
            return False
        if last.offset is None:
            return step.appends
        return last.offset + last.length == at and (last.fresh or not step.appends)

    def _is_busy(self, path: Path) -> bool:
        return self.ledger.backlog.touches(path)

    def _is_known_by_its_files(self, history: History) -> bool:
        origin, known = history.origin, self.ledger.known
        if origin is None or known.covers(origin):
            return False
        return bool(self.ledger.backlog.names(history)) or known.has_listed(origin)

    def _is_open(self, path: Path) -> bool:
        key = self.key(path)
        return any(h.writable and h.path and is_within(self.key(h.path), key) for h in self.handles)

    def _learn(self, fact: Fact) -> None:
        self.ledger.learn(fact, store=self._has_room())
        self._views.clear()

    def _build(self, history: History, listed: Mapping[Path, Stat]) -> View:
        origin, stat, ledger = history.origin, None, self.ledger
        if origin is not None:
            stat = listed.get(self.key(origin)) or ledger.known.get(origin)
        if origin == ():
            stat = stat or _ROOT
        if history.steps and origin is not None:
            first = history.steps[0]
            gone = first.appends and ledger.known.covers(origin)
            if stat is None and first.seen and not gone:
                stat = Stat(first.path[-1], first.seen.is_dir, first.seen.size, first.time_ns)
            under_way = first is ledger.backlog.steps[0] and first.appends
            if stat and under_way and ledger.progress.base is not None:
                stat = replace(stat, size=ledger.progress.base)
        view = View(stat, origin, stat.size if stat else 0)
        for step in history.steps:
            view.apply(step)
        return view

    def _merge(self, path: Path, history: History, stats: list[Stat]) -> list[Stat]:
        entries = {self.key((stat.name,))[0]: stat for stat in stats}
        listed = {self.key((*(history.origin or ()), stat.name)): stat for stat in stats}
        for name in self.ledger.backlog.names(history):
            entries.pop(name, None)
            if stat := self._build(self.ledger.backlog.trace((*path, name)), listed).stat:
                entries[name] = stat
        return [*entries.values()]

    async def _refresh(self, path: Path, fresh: bool) -> None:
        with contextlib.suppress(Unreachable, VolumeGone):
            stat, origin, finished = await self._consult(
                path, lambda plain, at: probe(plain, at) if fresh else plain.stat(at)
            )
            # A step that was delivered meanwhile has left a newer answer.
            if origin is not None and not any(self._concerns(step, origin) for step in finished):
                self.remember(origin, stat)

    async def _consult(
        self,
        path: Path,
        ask: Callable[[RemoteFilesystem, Path], Awaitable[T]],
        discard: Callable[[T], Awaitable[None]] | None = None,
    ) -> tuple[T | None, Path | None, list[Step]]:
        """Ask about a path's origin, again if delivery moved it meanwhile.

        Returns the answer or None for a missing file, the origin, and the steps that finished.
        """
        give_up = trio.current_time() + _RENAME_PATIENCE
        while True:
            pinned = await self.tether.reach()
            origin = self.ledger.backlog.trace(path).origin
            if origin is None:
                return None, None, []
            patient = trio.current_time() < give_up
            if patient and self._is_moving(origin):
                await self.changed(give_up)
                continue
            answer = None
            missing = contextlib.suppress(FileNotFoundError)
            with self._watch() as finished, self.tether.using(pinned), missing:
                answer = await ask(pinned.plain, origin)
            moved = any(
                step.kind in (Kind.RENAME, Kind.REMOVE) and self._concerns(step, origin)
                for step in finished
            )
            if not moved and not (patient and self._is_moving(origin)):
                return answer, origin, finished
            if answer is not None and discard:
                await discard(answer)

    def _concerns(self, step: Step, origin: Path) -> bool:
        return any(is_within(self.key(origin), self.key(path)) for path in step.paths)

    def _is_moving(self, origin: Path) -> bool:
        steps = self.ledger.backlog.steps
        under_way = self.ledger.progress.base is not None and steps[0].kind is Kind.RENAME
        return under_way and self._concerns(steps[0], origin)

    @contextlib.contextmanager
    def _watch(self) -> Iterator[list[Step]]:
        token = object()
        self._watches[token] = []
        try:
            yield self._watches[token]
        finally:
            del self._watches[token]
            self.last_asked = trio.current_time()
