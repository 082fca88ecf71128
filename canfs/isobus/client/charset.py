"""Names as a server really sends them: any bytes become text, and that text the same bytes.

A byte that is no character of the charset stands as a private-use character, U+EF80 to U+EFFF.
Unlike a surrogate, that can be printed, kept in a database, and copied to any disk.
"""

import re
from contextlib import suppress

from canfs.errors import BadOption
from canfs.isobus.protocol.names import InvalidName, NameRules

_TO_STAND_INS = {0xDC00 + byte: 0xEF00 + byte for byte in range(0x80, 0x100)}
_FROM_STAND_INS = {stand_in: surrogate for surrogate, stand_in in _TO_STAND_INS.items()}
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_GARBLED = re.compile(r"[\x80-\x9f\uef80-\uefff]")
_ASCII = bytes(range(128))


class LosslessRules(NameRules):
    def encode(self, text: str) -> bytes:
        if not _SURROGATE.search(text):
            with suppress(UnicodeError):
                return text.translate(_FROM_STAND_INS).encode(self.encoding, "surrogateescape")
        raise InvalidName(f"{text!r} cannot be written in {self.encoding}")

    def decode(self, data: bytes) -> str:
        with suppress(UnicodeError, InvalidName):
            text = _decode(data, self.encoding)
            if self.encode(text) == data:
                return text
        return _decode(data, "ascii")


def _decode(data: bytes, encoding: str) -> str:
    return data.decode(encoding, "surrogateescape").translate(_TO_STAND_INS)


def looks_garbled(name: str) -> bool:
    """Whether `name` must have been written in another charset."""
    return _GARBLED.search(name) is not None


def check_charset(charset: str) -> None:
    """Separators and wildcards are ASCII, so a charset must leave that as it is."""
    text = _ASCII.decode()
    with suppress(LookupError, ValueError):
        if text.encode(charset) == _ASCII and _ASCII.decode(charset) == text:
            return
    raise BadOption(f"{charset!r} is not a charset for names; try utf-8, cp850 or cp1252")
