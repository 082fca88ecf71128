"""PEAK's TRC. Columns have the letters of its $COLUMNS line."""

import re
from functools import partial

from canfs.isobus.trace.formats import (
    ERROR_FRAME,
    Logged,
    Reader,
    Unsupported,
    decimal,
    frame,
    octets,
)

_FIXED_COLUMNS = {"1.0": "NOILD", "1.1": "NOTILD", "1.2": "NOBTILD", "1.3": "NOBTIRLD"}
_DATA, _ERRORS, _OTHER_FRAMES = ("RX", "TX", "DT"), ("ERROR", "ER"), ("RR", "FD", "FB", "FE", "BI")
_STATUS = "FFFFFFFF"
_SETTING = re.compile(r";\$(\w+)\s*=\s*([^;\s]*)")


def reader(start: list[str]) -> Reader | None:
    settings = {match[1].upper(): match[2] for line in start if (match := _SETTING.match(line))}
    if "FILEVERSION" not in settings and not any(
        re.match(r";#{5}|\d+\)\s+\d", line) for line in start
    ):
        return None
    version = settings.get("FILEVERSION", "1.0")
    columns = settings.get("COLUMNS", "").replace(",", "") or _FIXED_COLUMNS.get(version, "")
    if not ({"O", "I"} <= set(columns) and "L" in columns.upper() and columns.endswith("D")):
        raise Unsupported(f"TRC {version} needs its ;$COLUMNS line; give the log with its header")
    return partial(_read, columns.replace("l", "L"))


def _read(columns: str, line: str) -> Logged | None:
    if line.startswith(";"):
        return None
    words = line.upper().split()
    row, data = dict(zip(columns[:-1], words, strict=False)), words[len(columns) - 1 :]
    try:
        time, channel, kind = decimal(row["O"]) / 1000, row.get("B", "1"), row.get("T", "DT")
        if kind in _ERRORS or data[:1] == ["ERROR"]:
            return Logged(time, channel, ERROR_FRAME)
        if kind not in (*_DATA, *_OTHER_FRAMES) or row["I"] == _STATUS:
            return None
        number, length = int(row["I"], 16), int(row["L"])
    except KeyError:
        raise ValueError("too few columns") from None
    if kind in _OTHER_FRAMES or data[:1] == ["RTR"]:
        return Logged(time, channel, frame(number, b"", is_isobus=False))
    # More than eight are a message that PEAK has reassembled, or a length code that means eight.
    payload = octets(data, 8 if len(data) == 8 and 8 < length < 16 else length)
    return Logged(time, channel, frame(number, payload, is_isobus=len(row["I"]) > 4))
