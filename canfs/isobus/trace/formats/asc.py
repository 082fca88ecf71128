"""Vector's ASC, as CANoe, CANalyzer, log2asc and python-can write it."""

import re

from canfs.isobus.link.frame import Frame
from canfs.isobus.trace.formats import (
    ERROR_FRAME,
    Logged,
    Reader,
    Unsupported,
    decimal,
    frame,
    octets,
)

_HEADER = re.compile(r"base\s+(hex|dec)(?:\s+timestamps\s+(\w+))?", re.IGNORECASE)
_EVENT = re.compile(r"(\d+[.,]\d+)\s+(.*)")
_CLASSIC = re.compile(r"(\d+)\s+(?:ErrorFrame.*|(\S+)\s+[RT]x\b(.*))", re.IGNORECASE)
_FD_LAYOUT = re.compile(r"CANFD\s+(\d+)\s+[RT]x\s+(?:ErrorFrame.*|(\S+)(.*))", re.IGNORECASE)
_TRUE_IDENTIFIER = re.compile(r"\bID\s*=\s*(\d+x?)\b", re.IGNORECASE)
_REMOTE_FLAG, _FD_FLAG = 0x10, 0x1000


def reader(start: list[str]) -> Reader | None:
    for line in map(str.strip, start):
        event = _EVENT.fullmatch(line)
        if _HEADER.match(line) or line.lower().startswith("begin triggerblock"):
            return _Asc().read
        if event and (_CLASSIC.fullmatch(event[2]) or _FD_LAYOUT.fullmatch(event[2])):
            return _Asc().read
    return None


class _Asc:
    def __init__(self) -> None:
        self._base = 16
        self._is_relative = False
        self._time = 0.0

    def read(self, line: str) -> Logged | None:
        if header := _HEADER.match(line.strip()):
            self._base = 16 if header[1].lower() == "hex" else 10
            self._is_relative = (header[2] or "").lower() == "relative"
        if not (event := _EVENT.fullmatch(line.strip())):
            return None
        # A relative time counts from the last event, be that a frame or not.
        self._time = decimal(event[1]) + (self._time if self._is_relative else 0)
        for layout, read in ((_CLASSIC, self._classic), (_FD_LAYOUT, self._in_fd_layout)):
            if match := layout.fullmatch(event[2]):
                channel, name, rest = match.groups()
                found = ERROR_FRAME if name is None else read(name, rest)
                return Logged(self._time, str(int(channel) - 1), found)
        return None

    def _classic(self, name: str, rest: str) -> Frame:
        number, is_long = self._identifier(name, rest)
        kind, *words = rest.lower().split()
        if kind == "r":
            return frame(number, b"", is_isobus=False)
        length, *words = words
        data = octets(words, min(8, int(length, self._base)), self._base)
        return frame(number, data, is_isobus=is_long)

    def _in_fd_layout(self, name: str, rest: str) -> Frame:
        """Classic frames may be written like this too. Only the flags tell."""
        number, is_long = self._identifier(name, rest)
        words = rest.split()
        if words and not words[0].isdigit():  # the message's name
            del words[0]
        rate_switch, _, _, length, *words = words
        data = octets(words, int(length), self._base)
        flags = int(words[len(data) + 2], 16) if len(words) > len(data) + 2 else 0
        is_classic = rate_switch == "0" and len(data) <= 8 and not flags & (_REMOTE_FLAG | _FD_FLAG)
        return frame(number, data, is_isobus=is_long and is_classic)

    def _identifier(self, name: str, rest: str) -> tuple[int, bool]:
        """With a database loaded a name stands here, and the number follows the data, if at all."""
        true = _TRUE_IDENTIFIER.search(rest)
        text, base = (true[1], 10) if true else (name, self._base)
        is_long = text[-1] in "xX"
        try:
            number = int(text[:-1] if is_long else text, base)
            if is_long or number <= 0x7FF:  # EEC1 is a name
                return number, is_long
        except ValueError:
            pass
        raise Unsupported(
            f"it has the symbolic name {name} and no identifier; "
            "export the log again with numeric identifiers, or as BLF"
        )
