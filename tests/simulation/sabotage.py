"""Safeguards switched off, to show that the simulation notices."""

from unittest import mock

from canfs.vfs.outbox import Outbox
from canfs.vfs.spool import durable

from canfs.isobus.server.session import Session


async def _send_no_close(outbox):
    outbox._forget_sent()


async def _send_nothing_again(outbox):
    outbox._sent.clear()


SABOTAGE = {
    "tan-replay": mock.patch.object(Session, "replay", return_value=None),
    "checkpoints": mock.patch.object(Outbox, "checkpoint", _send_no_close),
    "resending": mock.patch.object(Outbox, "replay", _send_nothing_again),
    "journal-sync": mock.patch.object(durable, "sync"),
}
