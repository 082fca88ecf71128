"""What can-utils' candump prints, with any of its options."""

import itertools
import re
from datetime import datetime

from canfs.isobus.link.frame import Frame, Kind
from canfs.isobus.trace.formats import Logged, Reader, decimal, frame

_ERROR_FLAG = 0x20000000
_SINCE_1970 = 1e8

# Two layouts: "(1.5) can0 123#0A0B" with -L, and "(1.5) can0 123 [2] 0A 0B" without.
_LINE = re.compile(
    r"""
    (?: \( \s* (?P<time> \d+ (?:[.,]\d*)? | \d{4}-\d\d-\d\d \s [\d:.]+ ) \s* \) \s* )?
    (?P<channel> \S+ ) \s+ (?: [RT]X \s+ \S \s+ \S \s+ )?
    (?P<identifier> [0-9A-F]{8} | [0-9A-F]{3} )
    (?: \# (?P<packed> (?:[0-9A-F]{2}){0,8} ) (?:_[0-9A-F])? (?: \s+ [RT] )?
      | \s+ \[ (?P<length> [0-8] ) \] (?P<spaced> (?: \s+ [0-9A-F]{2} \b ){0,8} )
        (?: \s+ (?: '.*' | ERRORFRAME ) )?
      | (?P<foreign> \#[\#R].* | \s+ \[\d\d\].* | \s+ \[\d\] \s+ remote \s request )
    )""",
    re.IGNORECASE | re.VERBOSE | re.ASCII,
)


def reader(start: list[str]) -> Reader | None:
    matches = [match for line in start if (match := _LINE.fullmatch(line.strip()))]
    if not matches:
        return None
    stamps = [match["time"] for match in matches if match["time"] and "-" not in match["time"]]
    if not _are_gaps([decimal(stamp) for stamp in stamps]):
        return _read
    elapsed = 0.0

    def read_gap(line: str) -> Logged | None:
        nonlocal elapsed
        if logged := _read(line):
            elapsed += logged.time
            return logged._replace(time=elapsed)
        return None

    return read_gap


def _are_gaps(stamps: list[float]) -> bool:
    """-td prints the time since the last frame just as -tz prints that since the first.

    But gaps go up and down, or stay the same, where a clock only slips back now and then.
    """
    if len(stamps) < 3 or max(stamps) > _SINCE_1970:
        return False
    falls = [after < before for before, after in itertools.pairwise(stamps) if after != before]
    is_steady = stamps[0] == 0 and len(stamps) > 3 and len(set(stamps[1:])) == 1
    return is_steady or 6 * sum(falls) >= max(len(falls), 1)


def _read(line: str) -> Logged | None:
    match = _LINE.fullmatch(line.strip())
    if not match:
        raise ValueError("no frame")
    number = int(match["identifier"], 16)
    data = bytes.fromhex(match["packed"] or match["spaced"] or "")
    if match["length"] and int(match["length"]) != len(data):
        raise ValueError("too few bytes")
    stamp = match["time"] or "0"
    time = datetime.fromisoformat(stamp).timestamp() if "-" in stamp else decimal(stamp)
    if number & _ERROR_FLAG:
        return Logged(time, match["channel"], Frame(number ^ _ERROR_FLAG, data, Kind.ERROR))
    is_isobus = not match["foreign"] and len(match["identifier"]) == 8
    return Logged(time, match["channel"], frame(number, data, is_isobus=is_isobus))
