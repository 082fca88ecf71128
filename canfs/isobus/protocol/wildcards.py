"""Search patterns (A.2.3.3)."""

import fnmatch
import re
from collections.abc import Callable

from canfs.isobus.protocol.names import fold


def has_wildcard(name: str) -> bool:
    return "*" in name or "?" in name


def matcher(pattern: str, *, case_sensitive: bool) -> Callable[[str], bool]:
    """A test for names. Only `*` and `?` are special, and no pattern takes exponential time."""
    spell = str if case_sensitive else fold
    # fnmatch's atomic groups are what rule out backtracking.
    expression = re.compile(fnmatch.translate(spell(pattern).replace("[", "[[]")))
    return lambda name: expression.match(spell(name)) is not None
