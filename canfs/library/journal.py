"""What an unfinished `get` or `put` has done so far, so that the next run can go on from there.

The file is JSON lines: a header with the format, then `[key, value]`, of which a key's last counts.
It is only ever a shortcut. Without it a transfer starts afresh, and what it says is checked.
"""

import errno
import fcntl
import hashlib
import json
import logging
import os
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

from canfs import xdg

_log = logging.getLogger(__name__)

_HEADER = {"format": 1}


class Journal:
    """Held for the length of one transfer, which `identity` tells from all others.

    Outside a `with` block it is kept in memory only.
    """

    def __init__(self, *identity: str) -> None:
        name = hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:32]
        self._name = f"{name}.jsonl"
        self._values: dict[str, Any] = {}
        self._file: IO[bytes] | None = None

    def __enter__(self) -> Self:
        try:
            folder = xdg.state_dir() / "transfers"
            folder.mkdir(mode=0o700, exist_ok=True)
            self._file = _locked(folder / self._name)
            self._load(self._file)
        except BlockingIOError:
            raise OSError(
                errno.EBUSY, "this very transfer is already running; wait for it to end"
            ) from None
        except (OSError, ValueError) as error:
            self._give_up(error)
        return self

    def __exit__(self, *_: object) -> None:
        if self._file:
            if not self._values:
                with suppress(OSError):
                    os.unlink(self._file.name)
            self._file.close()

    @property
    def is_kept(self) -> bool:
        return self._file is not None

    def get(self, key: str) -> Any:
        return self._values.get(key)

    def set(self, key: str, value: Any) -> None:
        """None takes `key` out."""
        self._remember(key, value)
        if self._file:
            try:
                self._file.write(_line([key, value]))
            except OSError as error:
                self._give_up(error)

    def keys(self) -> list[str]:
        return list(self._values)

    def clear(self) -> None:
        """The transfer is complete."""
        self._values.clear()

    def _remember(self, key: str, value: Any) -> None:
        if value is None:
            self._values.pop(key, None)
        else:
            self._values[key] = value

    def _load(self, file: IO[bytes]) -> None:
        file.seek(0)
        for line in file.read().splitlines():
            try:
                record = json.loads(line)
            except ValueError:  # cut short by a crash
                continue
            match record:
                case [str(key), value]:
                    self._remember(key, value)
                case dict() if record != _HEADER:
                    self._values.clear()
                    raise ValueError(f"{file.name} was written by a newer canfs")
        # Written anew, so that a job that fails every night does not grow it.
        file.truncate(0)
        file.write(b"".join(map(_line, [_HEADER, *self._values.items()])))

    def _give_up(self, error: Exception) -> None:
        _log.warning("this transfer cannot be resumed if it is interrupted: %s", error)
        if self._file:
            self._file.close()
        self._file = None


def _line(record: object) -> bytes:
    return json.dumps(record).encode() + b"\n"


def _locked(path: Path) -> IO[bytes]:
    while True:
        file = open(path, "a+b", buffering=0)  # noqa: SIM115
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            file.close()
            raise
        if os.fstat(file.fileno()).st_nlink:
            return file
        file.close()  # its last holder finished just now
