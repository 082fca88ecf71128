"""How much of an append arrived before the line broke, although others may have appended since."""

from itertools import accumulate


def count_landed(records: list[bytes], found: bytes) -> int:
    """`found` is what the file holds from where the records were sent, up to their length.

    Another writer's line may start as ours does. So where the file goes on differently, a record
    counts only if it is whole, and the rest is sent again from its start.
    """
    data = b"".join(records)
    same = next(
        (at for at, (a, b) in enumerate(zip(data, found, strict=False)) if a != b), len(found)
    )
    if same == len(found):
        return same
    return _last_boundary(records, same)


def whole(records: list[bytes], start: int, limit: int) -> int:
    """How many bytes from `start` to send: up to `limit`, and if possible up to a record's end."""
    if sum(map(len, records)) - start <= limit:
        return sum(map(len, records)) - start
    return max(0, _last_boundary(records, start + limit) - start) or limit


def _last_boundary(records: list[bytes], limit: int) -> int:
    """In text that is a line's end, and otherwise where one write ended."""
    data = b"".join(records)
    if b"\n" in data and b"\0" not in data:
        return data.rfind(b"\n", 0, limit) + 1
    return max((end for end in accumulate(map(len, records)) if end <= limit), default=0)


def after(records: list[bytes], count: int) -> list[bytes]:
    """The records without their first `count` bytes."""
    ends = accumulate(map(len, records))
    return [
        r[max(0, len(r) - (end - count)) :]
        for r, end in zip(records, ends, strict=True)
        if end > count
    ]
