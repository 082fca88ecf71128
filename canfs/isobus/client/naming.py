"""One volume's names and paths: from the store's form to the wire's, and back."""

import errno
import logging
from dataclasses import replace

from canfs.isobus.protocol.codes import Attributes
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.names import MAX_NAME, InvalidName, NameRules, NameTooLong, fold
from canfs.isobus.protocol.paths import build_path
from canfs.isobus.protocol.stamps import decode_stamp
from canfs.store import Entry, Path, os_error

logger = logging.getLogger(__name__)

_LONGEST_PATH = 4096


class Naming:
    def __init__(self, volume: str, rules: NameRules, version: int, case_sensitive: bool) -> None:
        self.volume = volume
        self._rules = rules
        # What is on the volume can be reached, even if we would not create such a name.
        self._lenient = replace(rules, max_length=MAX_NAME, short=False)
        self._version = version
        self._case_sensitive = case_sensitive and not rules.short
        self._reported: set[bytes] = set()

    def spelling(self, name: str) -> str:
        return self._check(name, self._rules)

    def key(self, name: str) -> str:
        return name if self._case_sensitive else fold(name)

    def path_key(self, path: Path) -> Path:
        return tuple(map(self.key, path))

    def encode(self, path: Path, *, is_dir: bool = False) -> bytes:
        """Always absolute: a restarted server's current directory may be on another volume."""
        rules = self._rules
        names = [self._check(name, rules if rules.allows(name) else self._lenient) for name in path]
        encoded = rules.encode(build_path(self.volume, names, folder=is_dir))
        if len(encoded) > _LONGEST_PATH:
            raise os_error(errno.ENAMETOOLONG, path)
        return encoded

    def entry_key(self, entry: DirectoryEntry) -> str | None:
        """None for a name that is no name, such as `..` or one with a slash."""
        try:
            return self.key(self._check(self._rules.decode(entry.name), self._lenient))
        except (InvalidName, OSError):
            if entry.name not in (b".", b"..", *self._reported) and len(self._reported) < 20:
                self._reported.add(entry.name)
                logger.warning("left out the invalid name %r, which the server lists", entry.name)
            return None

    def entry(self, listed: DirectoryEntry) -> Entry:
        stamp = decode_stamp(listed.date, listed.time)
        return make_entry(self._rules.decode(listed.name), listed.attributes, listed.size, stamp)

    def _check(self, name: str, rules: NameRules) -> str:
        try:
            spelled = rules.check(name)
        except InvalidName as error:
            code = errno.ENAMETOOLONG if isinstance(error, NameTooLong) else errno.EINVAL
            raise os_error(code, (name,)) from None
        if name == "~" and self._version < 4:  # nothing stops it meaning the manufacturer's folder
            raise os_error(errno.EINVAL, (name,))
        return spelled


def make_entry(name: str, attributes: Attributes, size: int, stamp: int | None) -> Entry:
    is_dir = bool(attributes & (Attributes.DIRECTORY | Attributes.VOLUME))
    read_only, hidden = Attributes.READ_ONLY in attributes, Attributes.HIDDEN in attributes
    return Entry(name, is_dir, 0 if is_dir else size, stamp, read_only, hidden)
