"""Which bytes of an older local copy are still right, so that only the rest has to be fetched.

A store with digests proves it, block by block. Any other cannot, so there it takes the user's word
that a file only grows, and checks that word at the start and at the seam. Without either, nothing
is known and nothing is kept.
"""

import errno
import math
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from canfs.store import Path, Store, digest

SAMPLE = 256
"""Bytes compared at each end of a file that only grows."""

_DIGEST_SIZE = len(digest(b""))
_SMALLEST_BLOCK, _LARGEST_BLOCK = 256, 65_536


class Patterns:
    """Shell patterns for names, which ignore case. `*` never matches a `/`.

    As for rsync, a pattern matches the end of a path. One that starts with `/` matches the whole
    path, and one that ends with `/` only a folder.
    """

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        self._patterns = [(text, [*filter(None, text.casefold().split("/"))]) for text in patterns]
        for text, names in self._patterns:
            if not names or "\\" in text or {".", ".."} & set(names):
                raise ValueError(f"'{text}' can match no name; give one like 'TLG*.BIN' or '/LOGS'")

    def match(self, path: Path, *, is_dir: bool = False) -> bool:
        for text, names in self._patterns:
            end = path if text.startswith("/") else path[-len(names) :]
            fits = len(end) == len(names) and (is_dir or not text.endswith("/"))
            if fits and all(map(fnmatchcase, map(str.casefold, end), names)):
                return True
        return False


@dataclass(frozen=True, slots=True)
class Copy:
    """What is held here of a file as it once was."""

    size: int
    """The file's size then."""
    held: Sequence[range]
    """In order, and apart. There may be gaps between them."""
    read: Callable[[int, int], Awaitable[bytes]]
    """From an offset and a size within one of `held`. Short if the bytes have been lost."""


async def still_good(
    store: Store, path: Path, size: int, copy: Copy, *, append_only: bool
) -> list[range]:
    """The parts of `copy` that the file, now of `size` bytes, still has. In order, and apart.

    This may read the file, so the caller has to `commit` it in the end.
    """
    held = [part for each in copy.held if (part := range(each.start, min(each.stop, size)))]
    if held and store.traits.digests:
        try:
            return _joined([b for part in held for b in await _same(store, path, size, copy, part)])
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:  # or else the server restarted as a plain one
                raise
    if held and append_only and size >= copy.size:
        start, seam = held[0][:SAMPLE], held[-1][-SAMPLE:]
        # The seam comes last, which leaves the server's pointer where the new bytes begin.
        if await agrees(store, path, copy, _joined([start, seam])):
            return held
    return []


async def agrees(store: Store, path: Path, copy: Copy, parts: Iterable[range]) -> bool:
    """Whether the file has the copy's bytes in all of `parts`, found by fetching them."""
    for part in parts:
        while part:
            data = await store.read(path, part.start, len(part))
            if not data or data != await copy.read(part.start, len(data)):
                return False
            part = part[len(data) :]
    return True


async def _same(store: Store, path: Path, size: int, copy: Copy, part: range) -> list[range]:
    """The blocks of `part` whose digests match."""
    # At this size, the digests together cost about as much as one block that differs.
    ideal = min(max(math.isqrt(len(part) * _DIGEST_SIZE), _SMALLEST_BLOCK), _LARGEST_BLOCK // 2)
    # Only a file's last block can be short, so elsewhere the blocks are stretched to fit.
    step = ideal if part.stop == size else len(part) // max(len(part) // ideal, 1)
    if step < _SMALLEST_BLOCK:
        return []
    blocks = [part[offset : offset + step] for offset in range(0, len(part), step)]
    blocks = [block for block in blocks if len(block) == step or block.stop == size]
    theirs = await store.digests(path, part.start, step, len(blocks))
    return [
        block
        for block, expected in zip(blocks, theirs, strict=False)
        if digest(await copy.read(block.start, len(block))) == expected
    ]


def _joined(parts: Iterable[range]) -> list[range]:
    joined: list[range] = []
    for part in parts:
        if joined and part.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, part.stop)
        else:
            joined.append(part)
    return joined
