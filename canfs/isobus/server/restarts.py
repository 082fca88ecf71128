"""Telling that a client has restarted, which no message says.

One that is back within 6 s keeps its connection, with the last TAN and the open files of a life
that it no longer remembers. A start shows three signs, each of which a live client can show too:
it claims its address, it asks for our properties, and its TAN begins again.

- All three before one request, or a TAN reused for another request after either other sign, is a
  restart. The connection begins afresh.
- Any two make the files that it has not used since stale. They stay open, but give way to it.
"""

from enum import Enum, auto

from canfs.isobus.protocol.codes import NO_TAN

_FIRST_TANS = (0, 1)


class Sign(Enum):
    CLAIM = auto()
    PROPERTIES = auto()
    FIRST_TAN = auto()


class Restarts:
    def __init__(self) -> None:
        self._seen_before = dict.fromkeys(Sign, 0)
        """The number of the request that followed each sign."""

    def note(self, sign: Sign, request: int) -> None:
        self._seen_before[sign] = request

    def note_tan(self, last: int, tan: int, request: int) -> None:
        follows = tan in ((last + 1) % (NO_TAN + 1), (last + 1) % NO_TAN)  # some skip FF
        if tan in _FIRST_TANS and not follows:
            self.note(Sign.FIRST_TAN, request)

    def is_certain(self, request: int, *, tan_reused: bool) -> bool:
        fresh = {sign for sign, before in self._seen_before.items() if before == request}
        return bool(fresh - {Sign.FIRST_TAN}) if tan_reused else fresh == set(Sign)

    @property
    def likely_at(self) -> int:
        """The latest request since which two signs have shown."""
        return sorted(self._seen_before.values())[-2]
