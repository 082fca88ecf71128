"""One volume's names and paths: from the store's form to the wire's, and back.

There are two sets of rules. A new name must be one that the server's edition allows. A name that
the server lists need only be one that a path can carry, so that no file is out of reach.
"""

import errno
import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from canfs.isobus.client.charset import looks_garbled
from canfs.isobus.protocol.codes import Attributes
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.names import InvalidName, NameRules, NameTooLong, fold
from canfs.isobus.protocol.paths import build_path
from canfs.isobus.protocol.stamps import decode_stamp
from canfs.store import Entry, Path, os_error

logger = logging.getLogger(__name__)

_LONGEST_PATH = 4096
_LONGEST_LISTED = 255
_EXACTLY = "\\"  # marks the key of a twin, as no name can hold it
_CONTROL = re.compile(r"[\x00-\x1f\x7f]")
_DOTTED_TEMPORARY = re.compile(r"\..+\.([A-Za-z0-9]{6}|sw[a-px])|\.goutputstream-.+")


class Naming:
    def __init__(self, volume: str, rules: NameRules, version: int, case_sensitive: bool) -> None:
        self.volume = volume
        self._rules = rules
        self._reachable = reachable(rules)
        self._version = version
        self._case_sensitive = case_sensitive
        self._twins: dict[Path, frozenset[str]] = {}
        """By a folder's key, the names in it that only their exact spelling reaches."""
        self._charset_suggested = False

    def spelling(self, name: str) -> str:
        spelled = _spell(name, self._rules)
        if self._is_unwise(spelled):
            raise os_error(errno.EINVAL, (name,))
        return spelled

    def key(self, name: str) -> str:
        if not name.isascii():
            with suppress(OSError):
                name = self._reach(name)
        return name if self._case_sensitive else self._rules.fold(name)

    def path_key(self, path: Path) -> Path:
        """Equal for two paths to one file, as far as listings have shown."""
        key: Path = ()
        for name in path:
            key += (_EXACTLY + name if name in self._twins.get(key, ()) else self.key(name),)
        return key

    def may_be_one(self, path: Path, other: Path) -> bool:
        """A server's disk may ignore the case of more letters than its edition says."""

        def loose_key(path: Path) -> list[str]:
            keys = self.path_key(path)
            return [key if self._case_sensitive or _EXACTLY in key else fold(key) for key in keys]

        return loose_key(path) == loose_key(other)

    def encode(self, path: Path, *, is_dir: bool = False) -> bytes:
        """Always absolute: a restarted server's current directory may be on another volume."""
        names = [self._reach(name) for name in path]
        encoded = self._rules.encode(build_path(self.volume, names, folder=is_dir))
        if len(encoded) > _LONGEST_PATH:
            raise os_error(errno.ENAMETOOLONG, path)
        return encoded

    def name_in(self, folder: Path, entry: DirectoryEntry) -> str | None:
        """None for `.` and `..`. A name that no path can carry is an error, never left out."""
        name = self._rules.decode(entry.name.rstrip(b"\0"))
        if name in (".", ".."):
            return None
        if not self._reachable.allows(name):
            reason = f"the server lists {name!r}, which no path can name; rename it on a computer"
            logger.warning("%s", reason)
            raise OSError(errno.EIO, reason, "/" + "/".join(folder))
        if not self._charset_suggested and looks_garbled(name):
            self._charset_suggested = True
            logger.warning(
                "%r is not %s; --charset shows such names properly", name, self._rules.encoding
            )
        return name

    def note_twins(self, folder: Path, entries: Iterable[Entry]) -> list[list[Entry]]:
        """Find the entries that differ only in case. Of each set, any spelling means the first."""
        alike = defaultdict(list)
        for entry in sorted(entries, key=lambda entry: entry.name):
            alike[self.key(entry.name)].append(entry)
        sets = [twins for twins in alike.values() if len(twins) > 1]
        if sets:
            key = self.path_key(folder)
            names = (entry.name for twins in sets for entry in twins[1:])
            self._twins[key] = self._twins.get(key, frozenset()).union(names)
        return sets

    def carry_twins(self, source: Path, target: Path) -> None:
        """A folder is moved or copied."""
        old, new = self.path_key(source), self.path_key(target)
        for key, names in list(self._twins.items()):
            if key[: len(old)] == old:
                self._twins[new + key[len(old) :]] = names

    def _reach(self, name: str) -> str:
        return _spell(name, self._rules if self._rules.allows(name) else self._reachable)

    def _is_unwise(self, name: str) -> bool:
        """The edition allows it, but many of its servers would refuse or misread it."""
        if self._version < 3 and _DOTTED_TEMPORARY.fullmatch(name):
            return True  # some want a letter, digit or _ first, and an alias costs nothing
        return bool(_CONTROL.search(name)) or (name == "~" and self._version < 4)


def reachable(rules: NameRules) -> NameRules:
    """The rules for names that exist already."""
    return replace(rules, max_length=_LONGEST_LISTED, short=False, unicode=False)


def _spell(name: str, rules: NameRules) -> str:
    """As it would be listed, in the first of its Unicode spellings that `rules` allow."""
    code = errno.EINVAL
    for form in (None, "NFC", "NFD"):
        try:
            spelled = rules.check(unicodedata.normalize(form, name) if form else name)
        except InvalidName as error:
            code = errno.ENAMETOOLONG if isinstance(error, NameTooLong) else code
        else:
            return spelled if spelled.isascii() else rules.decode(rules.encode(spelled))
    raise os_error(code, (name,))


def listed_entry(name: str, listed: DirectoryEntry) -> Entry:
    return make_entry(name, listed.attributes, listed.size, decode_stamp(listed.date, listed.time))


def make_entry(name: str, attributes: Attributes, size: int, stamp: int | None) -> Entry:
    is_dir = bool(attributes & (Attributes.DIRECTORY | Attributes.VOLUME))
    read_only, hidden = Attributes.READ_ONLY in attributes, Attributes.HIDDEN in attributes
    return Entry(name, is_dir, 0 if is_dir else size, stamp, read_only, hidden)
