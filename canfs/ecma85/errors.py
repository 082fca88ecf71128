"""Between diagnostics and errnos, in both directions."""

import errno
import os

from canfs.ecma85.codes import Diagnostic, Reason, Severity, Supplement
from canfs.store import Unreachable

_MEANINGS: dict[int, tuple[int, str | None]] = {
    Reason.FILE_DOES_NOT_EXIST: (errno.ENOENT, None),
    Reason.FILE_ALREADY_EXISTS: (errno.EEXIST, None),
    Reason.FILE_BUSY: (errno.EBUSY, None),
    Reason.FILE_SPACE_EXHAUSTED: (errno.ENOSPC, None),
    Reason.INSUFFICIENT_PERMISSION: (
        errno.EACCES,
        "the server does not permit it; check that neither it nor the file is read-only",
    ),
    Reason.INSUFFICIENT_RESOURCES: (
        errno.EBUSY,
        "the server is at one of its limits; try again later",
    ),
    Reason.FILE_NOT_MOUNTABLE: (errno.ENOMEDIUM, "the served folder is away; mount it again"),
    Reason.FILE_MAPPING_NOT_REVERSIBLE: (
        errno.EOPNOTSUPP,
        "the served folder cannot keep a record size; serve one with extended attributes",
    ),
    Reason.LOCAL_FILESTORE_RESTRICTION: (
        errno.EINVAL,
        "the server can have no file of this name, which may be a folder's; choose another",
    ),
}
_CHANGED = errno.EAGAIN, "changed while it was being copied; run the command again"
_ALWAYS = dict.fromkeys((errno.EACCES, errno.EPERM, errno.EROFS), Reason.INSUFFICIENT_PERMISSION)
_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# Table 4.3/4 keeps some reasons for responses, and others for aborts.
_IN_RESPONSES = {
    **_ALWAYS,
    **dict.fromkeys((*_FULL, errno.EMFILE, errno.ENFILE), Reason.INSUFFICIENT_RESOURCES),
    **dict.fromkeys((errno.EINVAL, errno.EISDIR), Reason.LOCAL_FILESTORE_RESTRICTION),
    **dict.fromkeys((errno.ENOMEDIUM, errno.EMEDIUMTYPE), Reason.FILE_NOT_MOUNTABLE),
    errno.ENOENT: Reason.FILE_DOES_NOT_EXIST,
    errno.EEXIST: Reason.FILE_ALREADY_EXISTS,
    errno.EBUSY: Reason.FILE_BUSY,
}
_IN_ABORTS = {
    **_ALWAYS,
    **dict.fromkeys(_FULL, Reason.FILE_SPACE_EXHAUSTED),
    errno.EMSGSIZE: Reason.RECORD_SIZE_ERROR,
    errno.EAGAIN: Reason.NON_STANDARD_REASON,
}


class LineLost(Unreachable):
    """The connection is over. What is unfinished stays, to be restarted."""


class Refused(OSError):
    """A failure, as a diagnostic tells it."""

    def __init__(self, why: Diagnostic | Reason) -> None:
        self.diagnostic = why if isinstance(why, Diagnostic) else Diagnostic(why)
        plain = errno.EIO, f"the server says: {self.diagnostic}; see its log"
        code, text = _MEANINGS.get(self.diagnostic.reason, plain)
        # An abort has no room for words, and this is the only such reason that canfs gives in one.
        if self.diagnostic == Diagnostic(Reason.NON_STANDARD_REASON):
            code, text = _CHANGED
        super().__init__(code, text or os.strerror(code))


def changed() -> OSError:
    return OSError(*_CHANGED)


def for_response(error: OSError) -> Diagnostic:
    if isinstance(error, Refused):
        return error.diagnostic
    if reason := _IN_RESPONSES.get(error.errno or 0):
        return Diagnostic(reason)
    name = errno.errorcode.get(error.errno or 0, "unknown").encode()
    return Diagnostic(Reason.LOCAL_FILESTORE_ERROR, supplements=((Supplement.TEXT, name),))


def for_abort(error: OSError) -> Diagnostic:
    if isinstance(error, Refused):
        return error.diagnostic
    severity = Severity.RECOVERABLE if error.errno == errno.ENOMEDIUM else Severity.FAILURE
    return Diagnostic(_IN_ABORTS.get(error.errno or 0, Reason.IO_ERROR), severity)


def abandons(error: BaseException) -> bool:
    """Whether a transfer that `error` stopped is never to be restarted."""
    if not isinstance(error, OSError) or isinstance(error, LineLost):
        return False
    return for_abort(error).severity is Severity.FAILURE
