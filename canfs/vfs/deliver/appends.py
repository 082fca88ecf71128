"""Appending exactly once, although the line may break and others may append too."""

from itertools import accumulate

from canfs.vfs.calls import read_fully
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.pending.changes import Change


async def send(file: Writer, group: list[Change], torn: int = 0) -> tuple[int, bytes]:
    """Append what has not landed of these changes. Returns where it went, and what it was.

    The file ends with the first `torn` bytes of it, which count only if nothing comes between.
    """
    records = [record for change in group for record in _unsent(file, change)]
    while True:
        start = file.end - torn
        places = accumulate((change.length - change.landed for change in group), initial=start)
        await file.queue.begin([(c, at, c.landed) for c, at in zip(group, places, strict=False)])
        if file.queue.durable:
            await file.open(create=True)  # the end may move while the marks are being synced
        if start + torn == file.end:
            break
        torn = 0
    data, done = b"".join(records), torn
    while done < len(data):
        # Whole records, so that the terminal's next line does not land within one.
        limit = done + min(file.store.chunk_size, file.store.write_size)
        end = len(data) if limit >= len(data) else _last_boundary(records, limit)
        part = data[done : end if end > done else limit]
        await file.send(start + done, part)
        done += len(part)
    return start, data


async def resume(file: Writer, change: Change) -> None:
    """Send the rest of a change that was begun."""
    assert change.begun is not None
    records = _unsent(file, change)
    data, start = b"".join(records), change.begun
    wanted = max(0, min(len(data), file.end - start))
    landed = count_landed(records, await read_fully(file.store, file.place.path, start, wanted))
    if landed:  # bytes that are there may not be committed yet
        await file.send(start + landed - 1, data[landed - 1 : landed])
    if landed < len(data):
        # Nothing that was sent after this can have arrived.
        later = [each for each in file.node.begun_changes() if each.serial > change.serial]
        marks = [(each, None, each.landed) for each in later if each.appends and not each.obsolete]
        torn = landed - _last_boundary(records, landed)
        await file.queue.begin([(change, file.end - torn, change.landed + landed - torn), *marks])
        await send(file, [change], torn)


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


def _last_boundary(records: list[bytes], limit: int) -> int:
    """In text that is a line's end, and otherwise where one write ended."""
    data = b"".join(records)
    if b"\n" in data and b"\0" not in data:
        return data.rfind(b"\n", 0, limit) + 1
    return max((end for end in accumulate(map(len, records)) if end <= limit), default=0)


def _unsent(file: Writer, change: Change) -> list[bytes]:
    unsent, skip = [], change.landed
    for record in file.queue.records(change):
        if len(record) > skip:
            unsent.append(record[skip:])
        skip = max(0, skip - len(record))
    return unsent
