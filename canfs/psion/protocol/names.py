"""Which names each variant can hold, how it writes them, and when two are the same."""

import codecs
import errno
import re
from dataclasses import dataclass
from functools import cached_property

from canfs.psion.protocol.variant import Variant
from canfs.store import Path, os_error

# FAT drops a final dot or space, which would make the name another file's.
_UNUSABLE = re.compile(r'[\x00-\x1f<>:"/\\|*?]|[. ]\Z|\A\Z')
_NOT_IN_SHORT_NAMES = re.compile(r"[ +,;=\[\]]")


@dataclass(frozen=True)
class NameRules:
    """A name that breaks them raises EINVAL or ENAMETOOLONG."""

    code_page: str
    short: bool
    """Only upper-case 8.3 names."""
    longest_path: int
    """In bytes, from the drive's letter on."""

    @property
    def longest_name(self) -> int:
        return 12 if self.short else self.longest_path - len("C:\\")

    def decode(self, data: bytes) -> str:
        return "".join(self._characters[byte] for byte in data)

    def encode(self, text: str) -> bytes:
        try:
            return codecs.charmap_encode(text, "strict", self._bytes)[0]
        except UnicodeError:
            raise os_error(errno.EINVAL, (text,)) from None

    def key(self, name: str) -> str:
        return name.translate(self._capitals)

    def path_key(self, path: Path) -> Path:
        return tuple(map(self.key, path))

    def spelling(self, name: str) -> str:
        """A name for a new file, as the device would list it."""
        if self.short and _NOT_IN_SHORT_NAMES.search(name):
            raise os_error(errno.EINVAL, (name,))
        return self.existing(name)

    def existing(self, name: str) -> str:
        """As `spelling`, but for any name that the device could not take for another."""
        self.encode(name)
        stem, _, extension = name.partition(".")
        if _UNUSABLE.search(name) or (self.short and (not stem or "." in extension)):
            raise os_error(errno.EINVAL, (name,))
        if len(name) > self.longest_name or (self.short and (len(stem) > 8 or len(extension) > 3)):
            raise os_error(errno.ENAMETOOLONG, (name,))
        return self.key(name) if self.short else name

    def path(self, drive: str, path: Path, *, inside: bool = False) -> bytes:
        """Such as `C:\\A\\B`. `inside` adds the backslash that means a folder's content."""
        names = [self.existing(name) for name in path]
        encoded = self.encode(f"{drive}:\\" + "\\".join([*names, ""] if inside else names))
        if len(encoded) > self.longest_path:
            raise os_error(errno.ENAMETOOLONG, path)
        return encoded

    @cached_property
    def _characters(self) -> list[str]:
        """Code page 1252 has five gaps. They stand for themselves, so that any name can be read."""
        return [bytes([byte]).decode(self.code_page, "ignore") or chr(byte) for byte in range(256)]

    @cached_property
    def _bytes(self) -> dict[int, int]:
        return {ord(character): byte for byte, character in enumerate(self._characters)}

    @cached_property
    def _capitals(self) -> dict[int, str]:
        return {
            ord(small): small.upper()
            for small in self._characters
            if small.upper() in self._characters and small.upper().lower() == small
        }


RULES = {
    Variant.EPOC: NameRules("cp1252", short=False, longest_path=256),
    Variant.SIBO: NameRules("cp850", short=True, longest_path=127),
}
