"""Plain files that hold what could not be delivered, each with a note that says why."""

import contextlib
import json
import logging
import os
import pathlib
from dataclasses import asdict, dataclass

from canfs.store import Path
from canfs.vfs.spool import durable

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class SetAside:
    path: str
    """Where on the volume it was meant for."""
    reason: str
    file: str
    """The local file with the data, or with the note if there is no data. Delete it when done."""


@dataclass(frozen=True, slots=True)
class _Note:
    path: str
    reason: str
    data: str | None
    appended_to: str | None
    """The volume, where later appends to the same path may join the data."""


class Shelf:
    """Item N is `N.json` and, if it has data, `N-NAME`. Methods that write block."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.size = 0
        self.failures = 0
        """Steps set aside since the spool was opened."""
        self._notes: dict[int, _Note] = {}
        self._last = 0
        for path in folder.glob("[0-9]*"):
            with contextlib.suppress(ValueError, TypeError):
                self._last = max(self._last, int(path.stem.partition("-")[0]))
                self._notes[int(path.stem)] = _Note(**json.loads(path.read_bytes()))
        self.items()

    def items(self) -> tuple[SetAside, ...]:
        """Also measures `size`, and forgets what the user has deleted."""
        items, size = [], 0
        for number, note in sorted(self._notes.items()):
            file = self.folder / (note.data or f"{number}.json")
            try:
                size += file.stat().st_blocks * 512
                items.append(SetAside(note.path, note.reason, str(file)))
            except FileNotFoundError:
                del self._notes[number]
                (self.folder / f"{number}.json").unlink(missing_ok=True)
        self.size = size
        return tuple(items)

    def new_item(self, floor: int = 0) -> int:
        self._last = max(self._last, floor) + 1
        return self._last

    def appends_to(self, volume: str, path: Path) -> int | None:
        """A logger that is refused line after line fills one file, not thousands."""
        wanted = (volume, _text(path))
        notes = list(self._notes.items())
        return next((n for n, note in notes if (note.appended_to, note.path) == wanted), None)

    def holds_appends(self, number: int) -> bool:
        return number in self._notes and self._notes[number].appended_to is not None

    def length(self, number: int) -> int:
        note = self._notes.get(number)
        with contextlib.suppress(FileNotFoundError):
            return (self.folder / note.data).stat().st_size if note and note.data else 0
        return 0

    def put(
        self,
        number: int,
        path: Path,
        reason: str,
        data: bytes | None = None,
        offset: int = 0,
        size: int | None = None,
        appended_to: str | None = None,
    ) -> None:
        """Start an item or add to it. Doing the same again changes nothing."""
        durable.make_folder(self.folder)
        old = self._notes.get(number)
        name = old.data if old else None
        if data is not None:
            name = name or f"{number}-{os.fsdecode(os.fsencode(path[-1])[-200:])}"
            durable.patch(self.folder / name, data, offset, size)
            self.size += len(data)
        if old:
            reason, appended_to = old.reason, old.appended_to
        note = _Note(_text(path), reason, name, appended_to)
        if note != old:
            durable.replace(self.folder / f"{number}.json", json.dumps(asdict(note)).encode())
            self._notes[number] = note
        if not old:
            logger.warning("set %r aside in %s: %s", note.path, self.folder, reason)


def _text(path: Path) -> str:
    return "/" + "/".join(path)
