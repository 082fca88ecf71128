"""How a command fails."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

from canfs.isobus.protocol.codes import ErrorCode
from canfs.isobus.protocol.names import InvalidName


class Refused(Exception):
    """The request is answered with this error code."""

    def __init__(self, code: ErrorCode) -> None:
        super().__init__(code.text)
        self.code = code


def deny_if(condition: object) -> None:
    if condition:
        raise Refused(ErrorCode.ACCESS_DENIED)


_CODES = {
    errno.EACCES: ErrorCode.ACCESS_DENIED,
    errno.EPERM: ErrorCode.ACCESS_DENIED,
    errno.EROFS: ErrorCode.ACCESS_DENIED,
    errno.EBUSY: ErrorCode.ACCESS_DENIED,
    errno.ETXTBSY: ErrorCode.ACCESS_DENIED,
    errno.EEXIST: ErrorCode.ACCESS_DENIED,
    errno.ENOTEMPTY: ErrorCode.ACCESS_DENIED,
    errno.ELOOP: ErrorCode.ACCESS_DENIED,
    errno.EISDIR: ErrorCode.INVALID_ACCESS,
    errno.ENOTDIR: ErrorCode.INVALID_ACCESS,
    errno.EMFILE: ErrorCode.TOO_MANY_FILES_OPEN,
    errno.ENFILE: ErrorCode.TOO_MANY_FILES_OPEN,
    errno.ENOENT: ErrorCode.NOT_FOUND,
    errno.ENAMETOOLONG: ErrorCode.INVALID_SOURCE_NAME,
    errno.EINVAL: ErrorCode.INVALID_SOURCE_NAME,
    errno.EILSEQ: ErrorCode.INVALID_SOURCE_NAME,
    errno.ENOSPC: ErrorCode.OUT_OF_SPACE,
    errno.EDQUOT: ErrorCode.OUT_OF_SPACE,
    errno.EFBIG: ErrorCode.OUT_OF_SPACE,
    errno.ENODEV: ErrorCode.MEDIA_NOT_PRESENT,
    errno.ENOMEDIUM: ErrorCode.MEDIA_NOT_PRESENT,
    errno.EMEDIUMTYPE: ErrorCode.NOT_INITIALIZED,
    errno.EBADF: ErrorCode.INVALID_HANDLE,
    errno.ECANCELED: ErrorCode.OTHER_ERROR,
    errno.EOPNOTSUPP: ErrorCode.NOT_SUPPORTED,
    errno.ENOMEM: ErrorCode.OUT_OF_MEMORY,
}


def code_for(error: OSError, otherwise: ErrorCode) -> ErrorCode:
    return _CODES.get(error.errno or 0, otherwise)


@contextmanager
def about_destination() -> Iterator[None]:
    """Blame a bad name on the destination."""
    try:
        yield
    except InvalidName:
        raise Refused(ErrorCode.INVALID_DESTINATION_NAME) from None
    except (Refused, OSError) as error:
        code = error.code if isinstance(error, Refused) else code_for(error, ErrorCode.OTHER_ERROR)
        if code is not ErrorCode.INVALID_SOURCE_NAME:
            raise
        raise Refused(ErrorCode.INVALID_DESTINATION_NAME) from None
