"""The edge between Python's exceptions and the kernel's error numbers."""

import errno
import functools
import logging
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, ParamSpec, TypeVar

from pyfuse3 import FUSEError

log = logging.getLogger(__name__)

_P = ParamSpec("_P")
_T = TypeVar("_T")


def handler(method: Callable[_P, Awaitable[_T]]) -> Callable[_P, Coroutine[Any, Any, _T]]:
    """Turn each failure into an errno: anything else would end pyfuse3's main loop."""

    @functools.wraps(method)
    async def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        try:
            return await method(*args, **kwargs)
        except OSError as error:
            if error.errno != errno.ENOENT:
                log.debug("%s: %s", method.__name__, error)
            # ENOSYS would have the kernel stop sending this request, and report success for some.
            code = errno.EOPNOTSUPP if error.errno == errno.ENOSYS else error.errno
            raise FUSEError(code or errno.EIO) from None
        except Exception:
            log.exception("%s failed unexpectedly", method.__name__)
            raise FUSEError(errno.EIO) from None

    return guarded
