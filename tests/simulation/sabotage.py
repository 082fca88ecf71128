"""Safeguards switched off, to show that the simulation notices."""

import contextlib
from unittest import mock

from canfs import durable
from canfs.isobus.client.remote import RemoteVolume
from canfs.isobus.server.session import Session
from canfs.vfs import contents, presence, volumes
from canfs.vfs.deliver import appends, expectations, naming
from canfs.vfs.deliver.differences import KnownContent
from canfs.vfs.deliver.temporaries import Temporaries
from canfs.vfs.deliver.writer import Writer
from canfs.vfs.mirror.clock import Clock
from canfs.vfs.mirror.evidence import Survey
from canfs.vfs.mirror.holdings import Holdings
from canfs.vfs.pending.aside import Shelf
from canfs.vfs.pending.journal import Journal
from canfs.vfs.pending.room import Room


def _gives(value):
    return lambda *_, **__: value


def _awaits(value):
    async def give(*_, **__):
        return value

    return give


async def _take_what_is_offered(source, *_, **__):
    return await source.store()


async def _trust_all_that_is_held(store, path, size, copy, *, append_only):
    return [range(min(size, copy.size))] if append_only else []


def _any_cached_content(holdings, key):
    record = holdings.record(key)
    return record.cached.token if record and record.cached else None


def _keep_silent_about_damage(shelf, path, reason, *_):
    if "damaged" not in reason:
        _add(shelf, path, reason, *_)


_add = Shelf.add

SABOTAGE = {
    "tan-replay": [(Session, "replay", _gives(None))],
    "checkpoints": [(Writer, "commit", _awaits(None))],
    "journal-sync": [(durable, "sync", _gives(None))],
    "counting-what-landed": [(appends, "count_landed", _gives(0))],
    "resending": [(appends, "count_landed", lambda records, _: sum(map(len, records)))],
    "others-lines": [(appends, "count_landed", lambda _, found: len(found))],
    "stick-evidence": [(Survey, "weigh", _awaits(1))],
    "distrust-after-a-break": [(RemoteVolume, "interruptions", 0)],
    "no-fixed-volume": [(volumes, "choose_primary", _take_what_is_offered)],
    "first-sight": [(presence, "FIRST_SIGHT", 0)],
    "doubting-clocks": [
        (Holdings, "shows_changes", _gives(True)),
        (KnownContent, "_stamps_move", _awaits(True)),
    ],
    "stamp-steps": [(Clock, "has_left", _gives(True))],
    "summer-time": [(Survey, "_shift", _awaits(0))],
    "same-file": [(contents.Contents, "is_same_file", _awaits(True))],
    "conflicts": [(module, "is_expected", _gives(True)) for module in (expectations, naming)],
    "assumed-names": [(expectations, "_defer_to_existing", _awaits(None))],
    "telling-of-damage": [
        (Shelf, "add", _keep_silent_about_damage),
        (Shelf, "append", _gives(None)),
    ],
    "journal-mark": [(Journal, "_sync", lambda _, paths, __: durable.sync(*paths))],
    "disk-reserve": [(Room, "free_reserve", _gives(False))],
    "sweeping": [(Temporaries, "sweep", _awaits(None))],
    "known-base": [(Holdings, "content", _any_cached_content)],
    "append-only-check": [(contents, "still_good", _trust_all_that_is_held)],
}


@contextlib.contextmanager
def without(safeguard):
    with contextlib.ExitStack() as stack:
        for patch in SABOTAGE[safeguard] if safeguard else ():
            stack.enter_context(mock.patch.object(*patch))
        yield
