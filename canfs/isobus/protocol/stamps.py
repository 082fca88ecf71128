"""File dates and times (B.24, B.25): FAT's two words, in UTC."""

from datetime import UTC, datetime

_FIRST = datetime(1980, 1, 1, tzinfo=UTC).timestamp()
_LAST = datetime(2107, 12, 31, 23, 59, 58, tzinfo=UTC).timestamp()


def encode_stamp(seconds: float | None) -> tuple[int, int]:
    """Date and time, rounded down to 2 s and held within 1980 to 2107. None is "no clock"."""
    if seconds is None:
        return 0, 0
    at = datetime.fromtimestamp(int(min(max(seconds, _FIRST), _LAST)), UTC)
    return (
        (at.year - 1980) << 9 | at.month << 5 | at.day,
        at.hour << 11 | at.minute << 5 | at.second // 2,
    )


def decode_stamp(date: int, time: int) -> int | None:
    """Unix seconds, or None for "no clock" and for any date or time that does not exist."""
    day = 1980 + (date >> 9), date >> 5 & 0xF, date & 0x1F
    clock = time >> 11, time >> 5 & 0x3F, (time & 0x1F) * 2
    try:
        return int(datetime(*day, *clock, tzinfo=UTC).timestamp())
    except ValueError:
        return None
