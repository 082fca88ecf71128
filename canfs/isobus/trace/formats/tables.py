"""The CSV of python-can, SavvyCAN and CANedge, also after a spreadsheet has saved it."""

import base64
import csv
import re
from collections.abc import Callable
from decimal import Decimal
from functools import partial

from canfs.isobus.trace.formats import ERROR_FRAME, Logged, Reader, Unsupported, decimal, frame

_Row = dict[str, str]


def _python_can(row: _Row) -> Logged:
    time, data = decimal(row["timestamp"]), base64.b64decode(row["data"], validate=True)
    if _flag(row["error"]):
        return Logged(time, "", ERROR_FRAME)
    is_remote = _flag(row["remote"])
    if not is_remote and decimal(row["dlc"]) != len(data):
        raise ValueError("too few bytes")
    is_isobus = _flag(row["extended"]) and not is_remote and len(data) <= 8
    return Logged(time, "", frame(int(row["arbitrationid"], 16), data, is_isobus=is_isobus))


def _savvycan(row: _Row) -> Logged:
    microseconds, length = decimal(row["timestamp"]), int(decimal(row["len"]))
    is_rounded = int(Decimal(row["timestamp"].replace(",", ".")).as_tuple().exponent) > 0
    if microseconds % 1 or is_rounded:
        raise Unsupported(
            f"its time {row['timestamp']} is not in whole microseconds, as SavvyCAN's are; "
            "give the log as it was recorded"
        )
    # A spreadsheet drops leading zeros.
    data = bytes(int(row[f"d{number + 1}"], 16) for number in range(min(length, 8)))
    found = frame(int(row["id"], 16), data, is_isobus=_flag(row["extended"]) and length <= 8)
    return Logged(microseconds / 1e6, row.get("bus", ""), found)


def _canedge(row: _Row) -> Logged:
    data = bytes.fromhex(row["databytes"])
    is_classic = not (_flag(row.get("edl", "0")) or _flag(row.get("rtr", "0")))
    if is_classic and decimal(row["datalength"]) != len(data):
        raise ValueError("too few bytes")
    found = frame(int(row["id"], 16), data, is_isobus=_flag(row["ide"]) and is_classic)
    return Logged(decimal(row["timestampepoch"]), row.get("buschannel", ""), found)


_LAYOUTS: dict[Callable[[_Row], Logged], set[str]] = {
    _python_can: {"timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"},
    _savvycan: {"timestamp", "id", "extended", "len", *(f"d{number}" for number in range(1, 9))},
    _canedge: {"timestampepoch", "id", "ide", "datalength", "databytes"},
}


def reader(start: list[str]) -> Reader | None:
    for line in start:
        delimiter = max(",;\t|", key=line.count)
        names = _names(_cells(line, delimiter))
        for layout, needed in _LAYOUTS.items():
            if needed <= set(names):
                return _Table(layout, names, delimiter).read
        if len(names) > 2 and {"id", "arbitrationid", "canid"} & set(names):
            nearest = max(_LAYOUTS.values(), key=lambda needed: len(needed & set(names)))
            raise Unsupported(
                f"its columns are not those of python-can, SavvyCAN or CANedge (the nearest has "
                f"{', '.join(sorted(nearest - set(names)))} too); export it as ASC or for candump"
            )
    return None


class _Table:
    def __init__(self, layout: Callable[[_Row], Logged], names: list[str], delimiter: str) -> None:
        self._layout = layout
        self._names = names
        self._cells = partial(_cells, delimiter=delimiter)
        self._has_begun = False

    def read(self, line: str) -> Logged | None:
        cells = self._cells(line)
        if _names(cells[:1]) == self._names[:1] and _names(cells) == self._names:
            self._has_begun = True
        elif self._has_begun and any(cells):
            try:
                return self._layout(dict(zip(self._names, cells, strict=False)))
            except KeyError:
                raise ValueError("too few columns") from None
        return None


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        row = [line]
    return [cell.strip() for cell in row]


def _names(cells: list[str]) -> list[str]:
    return [re.sub(r"[\s_-]", "", cell.lower()) for cell in cells]


def _flag(cell: str) -> bool:
    word = cell.lower()
    return word == "true" or (word != "false" and bool(decimal(word)))
