"""Which names an edition can carry (A.2.2), how they are encoded, and when two are the same."""

import re
from dataclasses import dataclass
from typing import Self

from canfs.isobus.protocol.codes import UNSTATED_VERSION

MAX_NAME = 254
MAX_VERSION_2_NAME = 31

# Before version 4 a name may hold a slash, but no disk's can.
_FORBIDDEN = re.compile(r"[\x00\\/*?]")
_FORBIDDEN_FROM_VERSION_4 = re.compile(r"[\x00-\x1f\x7f-\x9f\\/*?]")
_SHORT_CHARACTER = r"[0-9A-Z\-!#$%&'()@^_`{}~\x80-\xff]"  # from A1, but code pages start at 80
_SHORT_NAME = re.compile(rf"{_SHORT_CHARACTER}{{1,8}}(\.{_SHORT_CHARACTER}{{1,3}})?")
_LOWER_TO_UPPER = {code: code - 32 for code in range(ord("a"), ord("z") + 1)}
# FAT ignores dots and spaces at the end of a name, so they must not get past the guard.
_MANUFACTURER_FOLDER = re.compile(r"MCMC([0-9]{4})[. ]*", re.IGNORECASE)


class InvalidName(ValueError):
    """A name or path breaks the rules in force."""


class NameTooLong(InvalidName):
    pass


@dataclass(frozen=True, slots=True)
class NameRules:
    encoding: str = "utf-8"
    max_length: int = MAX_NAME
    """In bytes."""
    short: bool = False
    """Only upper-case 8.3 names."""
    unicode: bool = True
    """Version 4's rules: no control characters, and every letter has a case."""

    @classmethod
    def between(cls, server: int, client: int, *, long_names: bool = True) -> Self:
        """The rules for two sides of these versions, on a volume with or without long names."""
        unicode = server >= 4 and 4 <= client != UNSTATED_VERSION
        return cls(
            encoding="utf-8" if unicode else "latin-1",
            max_length=MAX_NAME if server >= 3 else MAX_VERSION_2_NAME,
            short=not long_names,
            unicode=unicode,
        )

    def encode(self, text: str) -> bytes:
        """A name or a whole path as bytes, with no check but that it can be encoded."""
        try:
            return text.encode(self.encoding)
        except UnicodeError:
            raise InvalidName(f"{text!r} cannot be written in {self.encoding}") from None

    def decode(self, data: bytes) -> str:
        try:
            return data.decode(self.encoding)
        except UnicodeError:
            raise InvalidName(f"{data!r} is not {self.encoding}") from None

    def check(self, name: str) -> str:
        """One name as a volume would list it. Raises `InvalidName` or `NameTooLong`."""
        if name in ("", ".", ".."):
            raise InvalidName(f"{name!r} is not a name")
        if forbidden := (_FORBIDDEN_FROM_VERSION_4 if self.unicode else _FORBIDDEN).search(name):
            raise InvalidName(f"{name!r} holds {forbidden[0]!r}, which no name may")
        if len(self.encode(name)) > self.max_length:
            raise NameTooLong(f"{name!r} is longer than {self.max_length} bytes")
        if not self.short:
            return name
        _check_short(self.encode(name).upper().decode("latin-1"))
        return name.translate(_LOWER_TO_UPPER)

    def fold(self, name: str) -> str:
        """Before version 4 only a to z have a case (A.1): other bytes may be of any code page."""
        return fold(name) if self.unicode or name.isascii() else name.translate(_LOWER_TO_UPPER)

    def allows(self, name: str) -> bool:
        try:
            self.check(name)
        except InvalidName:
            return False
        return True


def _check_short(name: str) -> None:
    if _SHORT_NAME.fullmatch(name):
        return
    stem, _, extension = name.partition(".")
    too_long = stem and "." not in extension and (len(stem) > 8 or len(extension) > 3)
    raise (NameTooLong if too_long else InvalidName)(f"{name!r} is not an 8.3 name")


def is_portable(name: str) -> bool:
    """Whether a client may create `name`: A.2.2.1 bars a few more that trouble FAT."""
    return not name.endswith(".") and set(name).isdisjoint("<>|")


def fold(name: str) -> str:
    """Equal for names that differ only in case. As on FAT, `ß` is not `SS`, nor `µ` a Greek Mu."""
    if name.isascii():
        return name.upper()
    return "".join(c.upper() if c.upper().lower() == c else c for c in name)


def manufacturer_folder(code: int) -> str:
    return f"MCMC{code:04d}"


def folder_owner(name: str) -> int | None:
    """The manufacturer whose folder `name` is when it stands at a volume's root (4.5)."""
    match = _MANUFACTURER_FOLDER.fullmatch(name)
    return int(match[1]) if match else None
