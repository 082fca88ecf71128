"""Search patterns (A.2.3.3)."""

import fnmatch
import re
from collections.abc import Callable


def has_wildcard(name: str) -> bool:
    return "*" in name or "?" in name


def matcher(pattern: str, fold: Callable[[str], str]) -> Callable[[str], bool]:
    """A test for names. Only `*` and `?` are special, and no pattern takes exponential time."""
    # fnmatch's atomic groups are what rule out backtracking.
    expression = re.compile(fnmatch.translate(fold(pattern).replace("[", "[[]")))
    return lambda name: expression.match(fold(name)) is not None
