"""From the names that programs use to the names on the volume."""

import base64
import hashlib
import re
from dataclasses import dataclass

from canfs.store import Path, Store

# Made for one copy and never used again: rsync's and sed's.
_THROWAWAY = (r"(?P<base>\..+)\.[A-Za-z0-9]{6}", r"sed[A-Za-z0-9]{6}")
_TEMPORARY = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        *_THROWAWAY,
        r"(?P<base>.+)-(journal|wal|shm)",  # sqlite
        r"(?P<base>.+)\.(tmp|part|sw[a-px])",  # write-then-rename, downloads, vim
        r"tmp[a-z0-9_]{8}(\.\w+)?",  # Python's tempfile
        r"tmp\.[A-Za-z0-9]{10}",  # mktemp(1)
        r"\.goutputstream-[A-Z0-9]{6}",  # GLib
    )
]


def is_within(key: Path, folder: Path) -> bool:
    """Whether `key` is `folder` or lies below it."""
    return key[: len(folder)] == folder


def is_throwaway(name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in _THROWAWAY)


def short_name(seed: str) -> str:
    """A name that every volume can hold. It is stable, so sqlite finds its journal again."""
    digest = hashlib.sha256(seed.encode(errors="surrogatepass")).digest()
    return f"_{base64.b32encode(digest)[:7].decode()}.TMP"


@dataclass(frozen=True, slots=True)
class Place:
    """Where a file is, or would be."""

    path: Path
    """As the store spells it."""
    key: Path
    """Equal for all spellings of one file."""
    name: str = ""
    """The last name as the caller spelled it."""
    refusal: OSError | None = None
    """Why no new file may have that name. One that is there already can still be reached."""

    def require_holdable(self) -> None:
        if self.refusal:
            raise self.refusal

    @property
    def parent(self) -> "Place":
        return Place(self.path[:-1], self.key[:-1])

    def moved(self, source: "Place", target: "Place") -> "Place":
        """Where this ends up when `source`, which is or holds it, is renamed to `target`."""
        depth = len(source.path)
        if depth == len(self.path):
            return target
        return Place(target.path + self.path[depth:], target.key + self.key[depth:], self.name)


class Names:
    def __init__(self, store: Store) -> None:
        self._store = store

    def place(self, path: Path) -> Place:
        if not path:
            return Place((), ())
        stored, refusals = zip(*map(self._stored, path), strict=True)
        return Place(stored, tuple(map(self._store.key, stored)), path[-1], refusals[-1])

    def child(self, folder: Place, stored_name: str) -> Place:
        key = self._store.key(stored_name)
        return Place((*folder.path, stored_name), (*folder.key, key), stored_name)

    def _stored(self, name: str) -> tuple[str, OSError | None]:
        try:
            return self._store.spelling(name), None
        except OSError as refusal:
            if self._deserves_alias(name):
                return short_name(self._store.key(name)), None
            return name, refusal

    def _deserves_alias(self, name: str) -> bool:
        """A temporary name does, unless the file that it stands in for would be refused."""
        for pattern in _TEMPORARY:
            if match := pattern.fullmatch(name):
                base = match.groupdict().get("base")
                if base is None or self._fits(base) or self._fits(base.removeprefix(".")):
                    return True
        return False

    def _fits(self, name: str) -> bool:
        try:
            self._store.spelling(name)
        except OSError:
            return False
        return True
