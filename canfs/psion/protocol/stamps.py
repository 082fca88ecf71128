"""File times. A Psion counts them by its wall clock, which is taken to be in this machine's zone.

Each is converted by the zone's rule for its own date, so none moves when summer time begins.
"""

import calendar
import time

from canfs.store import STAMP_RESOLUTION

_MICROSECONDS = 1_000_000
# EPOC's calendar has a year 0, and a leap day in every fourth year until 1600.
_EPOC_1970 = 719_540 * 86_400
_SIBO_1970 = -3600  # as plptools and PsiFS have it
_LATEST = 2**32 - STAMP_RESOLUTION


def from_epoc(value: int) -> int | None:
    """None for a date before 1970 or after 2106, as a file without a date has."""
    wall = value // _MICROSECONDS - _EPOC_1970
    return _from_wall(wall) if 0 <= wall <= _LATEST else None


def to_epoc(stamp: int) -> int:
    return (_to_wall(stamp) + _EPOC_1970) * _MICROSECONDS


def from_sibo(value: int) -> int:
    return _from_wall(value - _SIBO_1970)


def to_sibo(stamp: int) -> int:
    return _held(_to_wall(stamp) + _SIBO_1970)


def _from_wall(wall: int) -> int:
    # Of an hour that comes twice, mktime picks by its previous call. This always picks the first.
    offsets = {time.localtime(wall + shift).tm_gmtoff for shift in (-86_400, 86_400)}
    fitting = [each for each in offsets if time.localtime(wall - each).tm_gmtoff == each]
    return wall - max(fitting or offsets)


def _to_wall(stamp: int) -> int:
    wall = _held(calendar.timegm(time.localtime(_held(stamp))))
    return wall - wall % STAMP_RESOLUTION


def _held(seconds: int) -> int:
    return min(max(seconds, 0), _LATEST)
