"""From a request's bytes, through its handler, to a status and the answer's fields."""

import errno
import logging
from collections.abc import Callable, Mapping
from typing import Any

from canfs.psion.protocol.rfsv import Command, Refused, Status, pack, unpack
from canfs.psion.protocol.variant import Malformed

logger = logging.getLogger(__name__)

Handlers = Mapping[Command, Callable[..., Any]]
"""Each takes the request's fields, and returns the answer's one field if it has any."""

_STATUSES = {
    errno.ENOENT: Status.NOT_FOUND,
    errno.ENOTDIR: Status.NO_PATH,
    errno.EEXIST: Status.EXISTS,
    errno.ENOSPC: Status.FULL,
    errno.EDQUOT: Status.FULL,
    errno.EFBIG: Status.FULL,
    errno.EINVAL: Status.BAD_NAME,
    errno.ENAMETOOLONG: Status.BAD_NAME,
    errno.EACCES: Status.DENIED,
    errno.EPERM: Status.DENIED,
    errno.EROFS: Status.DENIED,
    errno.EISDIR: Status.DENIED,
    errno.EBUSY: Status.IN_USE,
    errno.ENOTEMPTY: Status.IN_USE,
    errno.EBADF: Status.NOT_READY,  # closed when its medium left
    errno.ENOMEDIUM: Status.NOT_READY,
    errno.EMEDIUMTYPE: Status.CORRUPT,
    errno.EMFILE: Status.NO_MEMORY,
    errno.ENFILE: Status.NO_MEMORY,
    errno.ENOMEM: Status.NO_MEMORY,
    errno.EOPNOTSUPP: Status.UNSUPPORTED,
}


def carry_out(handlers: Handlers, code: int, fields: bytes) -> tuple[Status, bytes]:
    command = next((each for each in handlers if each.code == code), None)
    if command is None:
        return Status.UNSUPPORTED, b""
    try:
        result = handlers[command](*unpack(command.request, fields))
    except Malformed:
        return Status.BAD_ARGUMENT, b""
    except Refused as refusal:
        return refusal.status, b""
    except OSError as error:
        if error.errno not in _STATUSES:
            logger.warning("a request failed: %s", error)
        return _STATUSES.get(error.errno or 0, Status.FAILED), b""
    return Status.OK, pack(command.reply, result) if command.reply else b""
