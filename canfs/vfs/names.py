"""From the names that programs use to the names on the volume."""

import base64
import errno
import functools
import hashlib
import re
import unicodedata
from dataclasses import dataclass

from canfs.store import Path, Store, Traits, os_error

SQLITE_SUFFIXES = ("journal", "wal", "shm")

# Made for one copy and never used again: rsync's and sed's.
_THROWAWAY = (r"(?P<base>\..+)\.[A-Za-z0-9]{6}", r"sed[A-Za-z0-9]{6}")
_TEMPORARY = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        *_THROWAWAY,
        f"(?P<base>.+)-({'|'.join(SQLITE_SUFFIXES)})",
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


def original_of(name: str) -> str | None:
    """The name that a file written under this one is likely to replace."""
    match = re.fullmatch(r"\.(.+)\.[A-Za-z0-9]{6}|(.+)\.(?:tmp|part)", name, re.DOTALL)
    return match and (match[1] or match[2])


def shown(path: Path) -> str:
    return "/" + "/".join(path)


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
            raise self.refusal.with_traceback(None)

    @property
    def parent(self) -> "Place":
        return Place(self.path[:-1], self.key[:-1])


class Names:
    """Without a store, any name will do, and is compared as FAT would."""

    def __init__(self, store: Store | None = None, *, case_sensitive: bool = False) -> None:
        self._store = store
        self._case_sensitive = case_sensitive
        self.spell = functools.lru_cache(1024)(self._spell)

    def listed_key(self, name: str) -> str:
        if self._store:
            return self._store.key(name)
        return name if self._case_sensitive else unicodedata.normalize("NFC", name).upper()

    def _spell(self, name: str) -> tuple[str, str, OSError | None]:
        """The name on the volume, its key, and why no new file may have it."""
        stored, refusal = name, None
        try:
            stored = self._spelling(name)
        except OSError as error:
            if self._deserves_alias(name):
                stored = short_name(self.listed_key(name))
            else:
                refusal = error
        return stored, self.listed_key(stored), refusal

    def _spelling(self, name: str) -> str:
        if self._store:
            return self._store.spelling(name)
        if len(name) > Traits().longest_name:
            raise os_error(errno.ENAMETOOLONG, (name,))
        return name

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
            self._spelling(name)
        except OSError:
            return False
        return True
