"""The client's own errors, and the server's as Linux would put them."""

import errno

from canfs.isobus.protocol.codes import ErrorCode
from canfs.store import Path, Unreachable, os_error

_ERRNOS = {
    ErrorCode.ACCESS_DENIED: errno.EACCES,
    ErrorCode.TOO_MANY_FILES_OPEN: errno.ENFILE,
    ErrorCode.NOT_FOUND: errno.ENOENT,
    ErrorCode.INVALID_SOURCE_NAME: errno.EINVAL,
    ErrorCode.INVALID_DESTINATION_NAME: errno.EINVAL,
    ErrorCode.OUT_OF_SPACE: errno.ENOSPC,
    ErrorCode.NOT_SUPPORTED: errno.EOPNOTSUPP,
    ErrorCode.INVALID_LENGTH: errno.EINVAL,
    ErrorCode.OUT_OF_MEMORY: errno.ENOMEM,
}


class NoServer(Unreachable):
    """No server, or no volume on it. The text says what was found instead."""


class SeveralServers(OSError):
    def __init__(self, reason: str) -> None:
        super().__init__(errno.ENOTUNIQ, reason)


class Refused(Exception):
    """The server answered with an error. It never leaves the client in this form."""

    def __init__(self, code: ErrorCode) -> None:
        super().__init__(code.text)
        self.code = code

    def as_os_error(self, path: Path, *, is_dir: bool) -> OSError:
        if self.code == ErrorCode.INVALID_ACCESS:
            return os_error(errno.ENOTDIR if is_dir else errno.EISDIR, path)
        if self.code in _ERRNOS:
            return os_error(_ERRNOS[self.code], path)
        return OSError(errno.EIO, f"the server reports: {self.code.text}", "/" + "/".join(path))


class Abandoned(Exception):
    """A request was given up in favour of another way. The server may have carried it out."""
