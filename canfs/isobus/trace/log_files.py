"""Frames from a recorded log. Logs get renamed and re-saved, so the content decides the format."""

import codecs
import gzip
import io
import itertools
import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from pathlib import Path
from typing import Any, cast

import can

from canfs.isobus.link.adapters.python_can import from_message
from canfs.isobus.trace.formats import Logged, Reader, Unsupported, asc, candump, tables, trc

_log = logging.getLogger(__name__)

_FORMATS = "give a candump, ASC, BLF, TRC or CSV log, such as 'candump -L can0' writes"
_AS_RECORDED = "give the log as it was recorded, with whole lines and plain numbers"
_HEAD = 4096
_FIRST_LINES = 50
_LONGEST_PREAMBLE = 10_000
_TEXT_FORMATS = (candump, asc, trc, tables)
_TEXT_SUFFIXES = ("", ".asc", ".csv", ".gz", ".log", ".trc", ".txt")
_BLANK_OR_COMMENT = re.compile(r"[,;\t]*$|#(?!N/A|[A-Z/0]+[!?])")  # not a spreadsheet's #VALUE!
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")


class UnreadableLog(OSError):
    """Its text names the cause and the cure."""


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
        except Unsupported as error:
            raise UnreadableLog(f"{path}: {error}") from None
        except Exception as error:  # each of python-can's readers raises whatever it meets
            _log.debug("%s: %r", path, error)
            if count:
                trouble = f"is damaged or cut short after frame {count}; copy or record it again"
            else:
                trouble = f"is damaged, or in a format that canfs does not know; {_FORMATS}"
            raise UnreadableLog(f"{path}: {trouble}") from error
    if not count:
        raise UnreadableLog(f"{path}: holds no CAN frames; {_FORMATS}")


def _read(path: Path, stream: io.BufferedReader) -> Iterator[Logged]:
    head = stream.peek(_HEAD)
    if head.startswith(b"LOGG"):
        return _from_messages(can.BLFReader(stream))
    if head.startswith(b"SQLite format"):
        return _from_messages(can.SqliteReader(path))
    if head.startswith((b"MDF ", b"UnFinMF")):
        if find_spec("asammdf") is None:
            raise Unsupported("MF4 needs 'pip install asammdf', run where canfs is installed")
        return _from_messages(can.MF4Reader(path))
    lines = map(_tidy, io.TextIOWrapper(stream, _encoding(head), errors="replace"))
    start = list(itertools.islice(lines, _FIRST_LINES))
    while start:
        for text_format in _TEXT_FORMATS:
            if read := text_format.reader(start):
                return _from_lines(path, itertools.chain(start, lines), read)
        if path.suffix.lower() not in _TEXT_SUFFIXES:
            return _from_messages(can.LogReader(path))  # a plug-in's
        more = list(itertools.islice(lines, len(start)))
        if not more or len(start) > _LONGEST_PREAMBLE:
            break
        start += more
    return iter(())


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


def _from_messages(messages: Iterable[can.Message]) -> Iterator[Logged]:
    for message in messages:
        channel = "" if message.channel is None else str(message.channel)
        yield Logged(message.timestamp, channel, from_message(message))


def _from_lines(path: Path, lines: Iterable[str], read: Reader) -> Iterator[Logged]:
    good = bad = first_bad = 0
    for number, line in enumerate(lines, 1):
        try:
            logged = None if _BLANK_OR_COMMENT.match(line) else read(line)
        except ValueError:
            logged, bad, first_bad = None, bad + 1, first_bad or number
        except Unsupported as error:
            raise Unsupported(f"line {number}: {error}") from None
        if logged:
            good += 1
            yield logged
    if bad and not good:
        raise Unsupported(f"line {first_bad} is not a frame, nor is any other; {_AS_RECORDED}")
    if bad:
        others = f", nor are {bad - 1} more" if bad > 1 else ""
        _log.warning("%s: line %d is not a frame%s; left out", path, first_bad, others)
