"""Frames from a recorded log. Logs get renamed and re-saved, so the content decides the format."""

import base64
import codecs
import csv
import gzip
import io
import itertools
import logging
import math
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple, cast

import can

from canfs.isobus.link.adapters.python_can import from_message
from canfs.isobus.link.frame import Frame, Kind

_log = logging.getLogger(__name__)

_FORMATS = "give a candump, ASC, BLF, TRC or CSV log, such as 'candump -L can0' writes"
_HEAD = 4096
_ERROR_FLAG = 0x20000000
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")
_CSV_COLUMNS = ("timestamp", "arbitration_id", "extended", "remote", "error", "dlc", "data")

# candump's two layouts: "(1.5) can0 123#0A0B" with -L, and "(1.5) can0 123 [2] 0A 0B" without.
_CANDUMP = re.compile(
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


class UnreadableLog(OSError):
    """Its text names the cause, and the formats that can be read."""


class Logged(NamedTuple):
    time: float
    channel: str
    frame: Frame


def read_log(path: Path) -> Iterator[Logged]:
    """Every frame of a log. Raises `UnreadableLog`, after the frames that precede any damage."""
    count = 0
    with ExitStack() as files:
        stream = files.enter_context(path.open("rb"))
        try:
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = cast(Any, files.enter_context(gzip.open(stream)))
            for logged in _read(path, stream):
                count += 1
                yield logged
        except UnreadableLog:
            raise
        except Exception as error:  # each of python-can's readers raises whatever it meets
            where = f" after frame {count}" if count else ""
            reason = str(error) or type(error).__name__
            raise UnreadableLog(f"{path}: unreadable{where} ({reason}); {_FORMATS}") from error
    if not count:
        raise UnreadableLog(f"{path}: holds no CAN frames; {_FORMATS}")


def _read(path: Path, stream: io.BufferedReader) -> Iterator[Logged]:
    head = stream.peek(_HEAD)
    if head.startswith(b"LOGG"):
        return _from_messages(can.BLFReader(stream))
    if head.startswith((b"SQLite format", b"MDF ", b"UnFinMF")):
        return _from_messages(can.LogReader(path))
    text = io.TextIOWrapper(stream, _encoding(head), errors="replace")
    start = [_tidy(line) for line in itertools.islice(text, 50)]
    lines = itertools.chain(start, map(_tidy, text))
    if any(_CANDUMP.fullmatch(line.strip()) for line in start):
        return _from_lines(path, lines, _candump_line)
    for index, line in enumerate(start):
        if re.match(r"base\s+(hex|dec)|begin triggerblock", line, re.IGNORECASE):
            return _from_messages(can.ASCReader(cast(Any, _Lines(lines))))
        if re.match(r";\$FILEVERSION|;#{5}", line):
            return _from_messages(can.TRCReader(cast(Any, _Lines(lines))))
        if "arbitration_id" in line.lower():
            return _from_lines(path, lines, _csv_parser(line), header_lines=index + 1)
    if path.suffix.lower() in (".log", ".txt", ".gz", ""):
        return _from_lines(path, lines, _candump_line)
    return _from_messages(can.LogReader(path))  # a headerless file, or a plug-in's


def _tidy(line: str) -> str:
    # A byte-order mark is also found in mid-file, where logs were joined.
    return _COLOUR.sub("", line).replace("\xa0", " ").strip("\ufeff\x1a\0 \n")


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head[:4].count(0) == 2:
        return "utf-16-le" if head[0] else "utf-16-be"
    return "utf-8"


class _Lines(io.TextIOBase):
    """Tidied lines as the file that python-can's text readers expect."""

    def __init__(self, lines: Iterator[str]) -> None:
        self._lines = lines

    def readline(self, size: int = -1, /) -> str:  # type: ignore[override]
        return next((f"{line}\n" for line in self._lines if line), "")


def _from_messages(messages: Iterable[can.Message]) -> Iterator[Logged]:
    for message in messages:
        channel = "" if message.channel is None else str(message.channel)
        yield Logged(message.timestamp, channel, from_message(message))


def _from_lines(
    path: Path, lines: Iterable[str], parse: Callable[[str], Logged | None], header_lines: int = 0
) -> Iterator[Logged]:
    """For the formats where python-can knows one layout only, and stops at a damaged line."""
    good = bad = first_bad = 0
    for number, line in itertools.islice(enumerate(lines, 1), header_lines, None):
        if logged := parse(line):
            good += 1
            yield logged
        elif line.strip(",;\t") and not line.startswith("#"):
            bad += 1
            first_bad = first_bad or number
    if good and bad:
        others = f", nor are {bad - 1} more" if bad > 1 else ""
        _log.warning("%s: line %d is not a frame%s; left out", path, first_bad, others)


def _candump_line(line: str) -> Logged | None:
    match = _CANDUMP.fullmatch(line.strip())
    if not match:
        return None
    number = int(match["identifier"], 16)
    data = bytes.fromhex(match["packed"] or match["spaced"] or "")
    if match["length"] and int(match["length"]) != len(data):
        return None
    if number & _ERROR_FLAG:
        kind = Kind.ERROR
    elif match["foreign"] or len(match["identifier"]) == 3:  # no part of ISOBUS
        kind = Kind.STANDARD
    else:
        kind = Kind.EXTENDED
    stamp = (match["time"] or "0").replace(",", ".")
    time = datetime.fromisoformat(stamp).timestamp() if "-" in stamp else float(stamp)
    return Logged(time, match["channel"], Frame(number & 0x1FFFFFFF, data, kind))


def _csv_parser(header: str) -> Callable[[str], Logged | None]:
    """For python-can's CSV, also after a spreadsheet has saved it."""
    delimiter = max(",;\t", key=header.count)

    def cells(line: str) -> list[str]:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in row]

    names = [name.lower() for name in cells(header)]
    if missing := [name for name in _CSV_COLUMNS if name not in names]:
        raise ValueError(f"no column {missing[0]!r}")

    def parse(line: str) -> Logged | None:
        row = dict(zip(names, cells(line), strict=False))
        try:
            message = can.Message(
                timestamp=float(row["timestamp"].replace(",", ".")),
                arbitration_id=int(row["arbitration_id"], 16),
                is_extended_id=bool(float(row["extended"])),
                is_remote_frame=bool(float(row["remote"])),
                is_error_frame=bool(float(row["error"])),
                data=base64.b64decode(row["data"], validate=True),
            )
            is_whole = message.is_remote_frame or float(row["dlc"]) == len(message.data)
        except (KeyError, ValueError):
            return None
        if not (is_whole and math.isfinite(message.timestamp)):
            return None
        return Logged(message.timestamp, "", from_message(message))

    return parse
