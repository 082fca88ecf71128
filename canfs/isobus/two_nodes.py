"""How the extension between two canfs nodes is told from the standard (docs/two-nodes.md).

Each of its messages is a Write of no bytes to handle 0xFF, which no server ever assigns, with the
real content behind it. So a message says by itself that it comes from a canfs, and to any other
server it is a harmless mistake: no restart, seen or unseen, can make one be misread.
"""

ABILITY = "canfs two-nodes 1"
"""The field that a server adds to its software identification."""

_WRITE = b"\x23"
_MARK = b"\xff\x00\x00"
HEADER_SIZE = 2 + len(_MARK)


def header(tan: int) -> bytes:
    return _WRITE + bytes([tan]) + _MARK


def is_marked(start: bytes | bytearray) -> bool:
    """Whether a message that starts like this belongs to the extension. One packet is enough."""
    return start[2:HEADER_SIZE] == _MARK and start[:1] == _WRITE
