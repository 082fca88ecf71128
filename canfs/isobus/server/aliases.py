"""Names for files whose own names a client could not say, so that it still sees every file."""

import hashlib
import os

from canfs.isobus.protocol.names import NameRules

_LONGEST_EXTENSION = 8


def alias(name: str, rules: NameRules) -> str:
    """`name` if `rules` allow it, else one such as `Pole_ka~1F0C9A3E.xml`, the same every time."""
    if rules.allows(name):
        return name
    sayable = "".join(letter if rules.allows(f"_{letter}") else "_" for letter in name)
    stem, extension = os.path.splitext(sayable)
    if len(extension.encode()) > _LONGEST_EXTENSION:
        stem, extension = sayable, ""
    ending = f"~{hashlib.blake2b(os.fsencode(name), digest_size=4).hexdigest().upper()}{extension}"
    while not rules.allows(stem + ending):
        stem = stem[:-1]
    return stem + ending
