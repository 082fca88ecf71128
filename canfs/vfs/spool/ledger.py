"""One volume's steps, their progress and what is known of the server, all kept in a journal."""

import contextlib
import json
import logging
import pathlib
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import NamedTuple

from canfs import disk
from canfs.vfs.spool import durable
from canfs.vfs.spool.aside import Shelf
from canfs.vfs.spool.backlog import Backlog
from canfs.vfs.spool.errors import on_local_disk
from canfs.vfs.spool.journal import SEGMENT_SIZE, Journal, Record, Tag
from canfs.vfs.spool.known import Fact, Known
from canfs.vfs.spool.steps import Kind, Place, Step

logger = logging.getLogger(__name__)

_OWNER = struct.Struct("<Q")
_IDLE_SIZE = SEGMENT_SIZE // 4
_DAMAGED = "the spool's journal is damaged, so this may be incomplete or partly delivered"


@dataclass(frozen=True, slots=True)
class Progress:
    """Each PROGRESS record holds all of this, and replaces the one before."""

    slot: str = ""
    """The volume as the mount names it. Empty for the primary one."""
    turn: int = 0
    """The highest in a slot marks the volume that was seen there last."""
    identity: str | None = None
    case_sensitive: bool = False
    done: int = 0
    """No record up to this serial is needed any more."""
    base: int | None = None
    """Set once the oldest step may have reached the server: the file's size just before."""
    verdict: tuple[int, int, str] | None = None
    """Set once the oldest step is being set aside: the item, the offset in it, and why."""
    diverted: dict[str, int] = field(default_factory=dict)
    """For each `Step.file` that was set aside, the item that takes its further steps."""
    void: list[tuple[int, int]] = field(default_factory=list)
    """Serials that were set aside after damage."""


class _Gap(NamedTuple):
    """Serials that are missing."""

    first: int
    last: int
    torn: bool
    """It is the unsynced end of a segment, which a power cut may take while sparing the next."""


class Ledger:
    def __init__(self, folder: pathlib.Path) -> None:
        self.journal = Journal(folder)
        self.progress = Progress()
        self.known = Known()
        self.backlog = Backlog(self.known.key)
        self._snapshot = folder / "known"

    @property
    def size(self) -> int:
        """Bytes of journal that cannot be given back yet."""
        if not self.backlog.steps:
            return 0
        place = self.backlog.steps[0].place
        return self.journal.position - place.segment.position - place.start

    def add(self, step: Step) -> None:
        self._make_room()
        step.file = step.file or self.journal.serial + 1
        self.backlog.add(_placed(step, self.journal.append(Tag.STEP, step.encode())))

    def can_extend(self, step: Step) -> bool:
        segment = step.place.segment
        return segment is self.journal.segments[-1] and segment.size < SEGMENT_SIZE

    def extend(self, step: Step, data: bytes) -> None:
        step.place.end = self.journal.append(Tag.DATA, _OWNER.pack(step.serial) + data).end
        self.backlog.grow(step, len(data))

    def data(self, step: Step) -> bytes:
        """Shorter than `step.length` if the disk has damaged it since."""
        owner, place = _OWNER.pack(step.serial), step.place
        records = self.journal.read(place.segment, place.start, place.end)
        return b"".join(
            record.body[_OWNER.size :]
            for record in records
            if record.tag == Tag.DATA and record.body.startswith(owner)
        )

    def learn(self, fact: Fact, *, store: bool) -> None:
        self.known.learn(fact)
        if store:
            with contextlib.suppress(OSError):
                self._make_room()
                self.journal.append(Tag.FACTS, json.dumps([fact]).encode())

    def mark(self, progress: Progress, facts: Sequence[Fact] = (), *, finish: bool = False) -> None:
        """Record progress and what came of it as one. `finish` drops the oldest step."""
        self._make_room()
        steps = self.backlog.steps
        done = steps[finish].serial - 1 if len(steps) > finish else self.journal.serial
        progress = replace(progress, done=done, void=[r for r in progress.void if r[1] > done])
        if finish:
            progress = replace(progress, base=None, verdict=None)
        body = json.dumps([asdict(progress), facts], separators=(",", ":"))
        self.journal.append(Tag.PROGRESS, body.encode())
        if finish:
            self.backlog.pop()
        self._adopt(progress)
        for fact in facts:
            self.known.learn(fact)

    async def tidy(self) -> None:
        """Give back the space of what has been delivered."""
        segments = self.journal.segments
        if segments and not self.backlog.steps and sum(s.size for s in segments) > _IDLE_SIZE:
            self.journal.start_segment()
            self.mark(self.progress)
        if spent := self.journal.spent(self.progress.done):
            body = json.dumps([self.journal.serial, self.known.facts()]).encode()
            await self.journal.sync()
            with on_local_disk(self.journal.folder):
                content = b"%08x" % zlib.crc32(body) + body
                await disk.run_blocking(durable.replace, self._snapshot, content)
            await self.journal.sync()  # another sync may still be about to open them
            self.journal.delete(spent)

    async def seal(self) -> None:
        """End on a record that nothing depends on, so that damage before it is known as such."""
        await self.journal.sync()
        if self.backlog.steps:
            with contextlib.suppress(OSError):
                self.journal.append(Tag.FACTS, b"[]")
            await self.journal.sync()

    def _make_room(self) -> None:
        if self.journal.segments and self.journal.segments[-1].size >= SEGMENT_SIZE:
            self.journal.start_segment()

    def _adopt(self, progress: Progress) -> None:
        self.progress = progress
        if progress.case_sensitive != self.known.case_sensitive:
            self.known.case_sensitive = progress.case_sensitive
            steps, self.backlog = self.backlog.steps, Backlog(self.known.key)
            for step in steps:
                self.backlog.add(step)

    def recover(self, shelf: Shelf) -> None:
        """Load the journal. What follows damage may build on what was lost, so it is set aside."""
        gaps = [
            gap._replace(first=max(gap.first, self.progress.done + 1))
            for gap in self._recover_progress()
            if gap.last > self.progress.done and not self._is_void(gap.last)
        ]
        damage = min((gap.first for gap in gaps), default=self.journal.serial + 1)
        steps: dict[int, Step] = {}
        for record in self._pending_records():
            if record.serial >= damage:
                break
            if record.tag == Tag.STEP:
                steps[record.serial] = _placed(Step.decode(record.body), record)
            elif step := steps.get(_OWNER.unpack_from(record.body)[0]):
                step.length += len(record.body) - _OWNER.size
                step.place.end = record.end
        for step in steps.values():
            self.backlog.add(step)
        if gaps:
            if min(gaps).torn:
                logger.warning(
                    "dropped what a power cut left unfinished in %s", self.journal.folder
                )
            else:
                self._salvage(shelf, damage, steps)
            void = [*self.progress.void, (damage, self.journal.serial)]
            progress = replace(self.progress, void=void)
            self.journal.start_segment()
            self.mark(progress if steps else replace(progress, base=None, verdict=None))

    def _recover_progress(self) -> list[_Gap]:
        learnt, facts = self._read_snapshot()
        gaps: list[_Gap] = []
        serial = found = latest = synced = 0
        for record in self.journal.recover():
            if record.serial != serial + 1:
                gaps.append(_Gap(serial + 1, record.serial - 1, torn=record.start == 0))
            serial, latest, synced = record.serial, record.progress, max(synced, record.synced)
            new: list[Fact] = []
            if record.tag == Tag.PROGRESS:
                values, new = json.loads(record.body)
                self._adopt(Progress(**values))
                found = serial
            elif record.tag == Tag.FACTS:
                new = json.loads(record.body)
            facts += new if serial > learnt else []
            if found:  # only now is it known how names compare
                for fact in facts:
                    self.known.learn(fact)
                facts.clear()
        gaps = [gap._replace(torn=gap.torn and gap.first > synced) for gap in gaps]
        if found != latest and not any(gap.torn and gap.first <= latest for gap in gaps):
            gaps.append(_Gap(0, serial, torn=False))  # any step may have been delivered
        return gaps

    def _read_snapshot(self) -> tuple[int, list[Fact]]:
        try:
            content = self._snapshot.read_bytes()
        except FileNotFoundError:
            return 0, []
        if content[:8] != b"%08x" % zlib.crc32(content[8:]):
            logger.warning("%s is damaged; the server will be asked again", self._snapshot)
            return 0, []
        serial, facts = json.loads(content[8:])
        return serial, facts

    def _is_void(self, serial: int) -> bool:
        return any(first <= serial <= last for first, last in self.progress.void)

    def _pending_records(self) -> Iterator[Record]:
        for segment in self.journal.segments:
            for record in self.journal.read(segment, 0, segment.size):
                pending = record.serial > self.progress.done and not self._is_void(record.serial)
                if pending and record.tag in (Tag.STEP, Tag.DATA):
                    yield record

    def _salvage(self, shelf: Shelf, damage: int, steps: dict[int, Step]) -> None:
        segment = [s for s in self.journal.segments if s.first <= damage][-1:]
        for raw in segment or self.journal.segments[:1]:
            reason = "this part of the spool's journal is damaged, and changes in it are lost"
            shelf.put(shelf.new_item(), (raw.path.name,), reason, raw.path.read_bytes())
        steps, items = dict(steps), dict[int, int]()
        written = {serial: step.length for serial, step in steps.items()}
        batch: list[tuple[Step, bytes]] = []

        def flush() -> None:
            step, data = batch[0][0], b"".join(data for _, data in batch)
            batch.clear()
            if step.file not in items:
                items[step.file] = shelf.new_item()
            item, before = items[step.file], written.get(step.serial, 0)
            written[step.serial] = before + len(data)
            offset = shelf.length(item) if step.offset is None else step.offset + before
            shelf.put(item, step.paths[-1], _DAMAGED, data or None, offset)

        for record in self._pending_records():
            if record.serial < damage:
                continue
            if record.tag == Tag.STEP:
                step, data = _placed(Step.decode(record.body), record), b""
            else:
                (owner,), data = _OWNER.unpack_from(record.body), record.body[_OWNER.size :]
                if owner <= self.progress.done:
                    continue
                step = steps.get(owner) or Step(Kind.WRITE, ("unknown",), file=owner)
                step.serial = owner
            steps[step.serial] = step
            if batch and batch[0][0] is not step:
                flush()
            batch.append((step, data))
        if batch:
            flush()


def _placed(step: Step, record: Record) -> Step:
    step.serial, step.place = record.serial, Place(record.segment, record.start, record.end)
    return step
