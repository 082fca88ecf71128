"""Plain files that hold what could not be delivered, each with a note that says why."""

import contextlib
import json
import logging
import os
import pathlib
from dataclasses import asdict, dataclass

from canfs import durable
from canfs.store import Path
from canfs.vfs.names import shown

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
    """The medium, where later appends to the same path may join the data."""


class Shelf:
    """Item N is `N.json` and, if it has data, `N-NAME`. Methods that write block."""

    def __init__(self, folder: pathlib.Path) -> None:
        self.folder = folder
        self.size = 0
        self.unreported = False
        """Something was set aside since `sync` last said so."""
        self._notes: dict[int, _Note] = {}
        self._last = 0
        for path in folder.glob("[0-9]*"):
            with contextlib.suppress(ValueError, TypeError):
                self._last = max(self._last, int(path.stem.partition("-")[0]))
                self._notes[int(path.stem)] = _Note(**json.loads(path.read_bytes()))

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

    def new_file(self, path: Path) -> pathlib.Path:
        """Where to put the next item's data, before `add`."""
        durable.make_folder(self.folder)
        self._last += 1
        return self.folder / f"{self._last}-{os.fsdecode(os.fsencode(path[-1])[-200:])}"

    def add(self, path: Path, reason: str, file: pathlib.Path | None = None) -> None:
        self._note(
            file or self.new_file(path),
            _Note(shown(path), reason, file.name if file else None, None),
        )

    def append(self, medium: str, path: Path, reason: str, data: bytes) -> None:
        """A logger that is refused line after line fills one file, not thousands."""
        self.items()
        wanted = (medium, shown(path))
        note = next((n for n in self._notes.values() if (n.appended_to, n.path) == wanted), None)
        if note is None or note.data is None:
            note = _Note(shown(path), reason, self.new_file(path).name, medium)
        file = self.folder / str(note.data)
        durable.patch(file, data, file.stat().st_size if file.exists() else 0)
        self._note(file, note)

    def _note(self, file: pathlib.Path, note: _Note) -> None:
        number = int(file.name.partition("-")[0])
        durable.replace(self.folder / f"{number}.json", json.dumps(asdict(note)).encode())
        if number not in self._notes:
            logger.warning("set %r aside in %s: %s", note.path, self.folder, note.reason)
        self._notes[number], self.unreported = note, True
        self.items()
