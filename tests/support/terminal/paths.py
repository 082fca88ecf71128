"""Annex A, and the error codes of B.9."""

import re
from typing import NamedTuple

ACCESS_DENIED = 1
INVALID_ACCESS = 2
TOO_MANY_OPEN = 3
NOT_FOUND = 4
INVALID_HANDLE = 5
BAD_SOURCE_NAME = 6
BAD_TARGET_NAME = 7
FULL = 8
NO_MEDIA = 10
NOT_SUPPORTED = 12
BAD_LENGTH = 42
END_OF_FILE = 45
TAN_ERROR = 46
MALFORMED = 47

_NOT_ON_FAT = re.compile(r'[\x00-\x1f\x7f\\/:*?"<>|]')
_SHORT_CHARACTER = r"[A-Za-z0-9!#$%&'()@^_`{}~-]"
_SHORT_NAME = re.compile(rf"{_SHORT_CHARACTER}{{1,8}}(\.{_SHORT_CHARACTER}{{1,3}})?")


class Refused(Exception):
    def __init__(self, code):
        self.code = code


class Place(NamedTuple):
    names: tuple
    """From the volume down. Empty for the list of volumes."""
    is_folder: bool
    """Whether the path ended as only a folder's can."""


def resolve(text, current, manufacturer):
    """Where a path leads from the current directory, itself a tuple of names."""
    own_folder = f"MCMC{manufacturer:04}"
    if text.startswith("\\\\"):
        names, parts = [], text[2:].split("\\")
        if len(parts) > 2 and parts[1] == "~":
            parts[1] = own_folder
    elif not current:
        raise Refused(NOT_FOUND)
    elif text.startswith("~\\"):
        names, parts = [current[0], own_folder], text[2:].split("\\")
    elif text.startswith("\\"):
        names, parts = [current[0]], text[1:].split("\\")
    else:
        names, parts = list(current), text.split("\\")
    if "" in parts[:-1]:
        raise Refused(BAD_SOURCE_NAME)
    for part in parts:
        if part == "..":
            del names[-1:]
        elif part not in ("", "."):
            names.append(part)
    top = names[1].upper() if len(names) > 1 else ""
    if re.fullmatch(r"MCMC\d{4}", top) and top != own_folder:
        raise Refused(ACCESS_DENIED)
    return Place(tuple(names), parts[-1] in ("", ".", ".."))


def stored_name(name, quirks, encoding, error):
    """The name as the volume keeps it."""
    if quirks.short_names:
        if not _SHORT_NAME.fullmatch(name):
            raise Refused(error)
        return name.upper()
    if _NOT_ON_FAT.search(name) or len(name.encode(encoding)) > (31 if quirks.version < 3 else 254):
        raise Refused(error)
    if quirks.plain_first_letter and not re.match(r"[0-9A-Za-z_]", name):
        raise Refused(error)
    return upper_a_to_z(name) if quirks.upper_case else name


def upper_a_to_z(name):
    return re.sub(r"[a-z]+", lambda letters: letters[0].upper(), name)


def matches(pattern, name):
    wild = {"*": ".*", "?": "."}
    return re.fullmatch("".join(wild.get(c) or re.escape(c) for c in pattern), name, re.S)
