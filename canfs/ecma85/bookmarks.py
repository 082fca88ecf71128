"""Unfinished transfers, kept in canfs's state folder and never beside the user's files.

Each is `KEY.json`, locked while it is in use, and for a Receiver `KEY.part` with the data so far.
"""

import errno
import fcntl
import hashlib
import json
import logging
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from canfs import xdg

logger = logging.getLogger(__name__)

FORMAT = 1
KEPT_DAYS = 7


class Bookmark:
    def __init__(self, path: Path, patience: float = 0) -> None:
        """Raises EBUSY while another holds it."""
        self.part = path.with_suffix(".part")
        self.identification: int | None = None
        """What the Primary calls this transfer. None if it is not to be restarted."""
        self.subject = ""
        """What is being transferred, and how."""
        self.version = ""
        """Of a Sender's file."""
        self.safe = 0
        """Bytes up to the last checkpoint."""
        self.spare: str | None = None
        """A copy on its way into place, to be removed after a crash."""
        self._path = path
        self._fd = _locked(path, patience)
        try:
            self._load()
        except BaseException:
            os.close(self._fd)
            raise

    def _load(self) -> None:
        saved: Any = None
        with suppress(ValueError):  # new, or torn by a crash
            saved = json.loads(os.pread(self._fd, 2**16, 0))
        match saved:
            case {"format": int(newer)} if newer > FORMAT:
                text = "was written by a newer canfs; use that, or delete the file"
                raise OSError(errno.EPROTO, text, str(self._path))
            case {
                "identification": int() | None as identification,
                "subject": str(subject),
                "version": str(version),
                "safe": int(safe),
                "spare": str() | None as spare,
            }:
                self.identification, self.subject, self.version = identification, subject, version
                self.safe = max(safe, 0)
                if spare:
                    with suppress(OSError):
                        os.unlink(spare)

    def save(self) -> None:
        names = ("identification", "subject", "version", "safe", "spare")
        data = json.dumps({"format": FORMAT} | {name: getattr(self, name) for name in names})
        os.pwrite(self._fd, data.encode().ljust(os.fstat(self._fd).st_size), 0)
        if self.identification is not None or self.spare:
            os.fdatasync(self._fd)

    def close(self) -> None:
        """Leave it for a restart, or remove it if it has no identification."""
        if self.identification is None:
            for path in self.part, self._path:
                with suppress(OSError):
                    path.unlink()
        os.close(self._fd)


class Bookmarks:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def open(self, *key: object) -> Bookmark:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # A sweep holds each for a moment.
        return Bookmark(self.folder / f"{_digest(key)}.json", patience=0.2)

    def sweep(self) -> int:
        """Remove what is too old, or what a crash left. Returns how many remain."""
        for path in self.folder.glob("*.json"):
            with suppress(OSError):
                is_old = time.time() - path.stat().st_mtime > KEPT_DAYS * 86400
                bookmark = Bookmark(path)
                if is_old:
                    bookmark.identification = None
                bookmark.close()
        return len(list(self.folder.glob("*.json")))


@contextmanager
def open_bookmarks(*owner: str) -> Iterator[Bookmarks]:
    folder = xdg.state_dir() / "ecma85" / _digest(owner)
    with suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if os.access(folder, os.W_OK):
        yield Bookmarks(folder)
        return
    logger.warning("cannot write to %s, so no transfer will resume after this run", folder.parent)
    with tempfile.TemporaryDirectory(prefix="canfs-") as temporary:
        yield Bookmarks(Path(temporary))


def _digest(key: object) -> str:
    return hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]


def _locked(path: Path, patience: float) -> int:
    deadline = time.monotonic() + patience
    while True:
        fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        with suppress(BlockingIOError):
            fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
            if os.fstat(fd).st_nlink:
                return fd
        os.close(fd)
        if time.monotonic() >= deadline:
            raise OSError(errno.EBUSY, "this very transfer is already running; wait for it to end")
        time.sleep(0.01)
