import errno

import pytest
from pyfuse3 import FUSEError

from canfs.mount.guard import handler
from canfs.store import Unreachable, VolumeGone, os_error


@pytest.mark.parametrize(
    ("error", "code", "logged"),
    [
        (os_error(errno.ENOSPC), errno.ENOSPC, False),
        (Unreachable("away"), errno.EIO, False),
        (VolumeGone("pulled"), errno.EIO, False),
        (OSError("no number"), errno.EIO, False),
        (os_error(errno.ENOSYS), errno.EOPNOTSUPP, False),
        (KeyError("a bug"), errno.EIO, True),
        (ExceptionGroup("bugs", [ValueError()]), errno.EIO, True),
    ],
)
async def test_every_failure_becomes_an_error_number(error, code, logged, caplog):
    @handler
    async def flush():
        raise error

    with pytest.raises(FUSEError) as caught:
        await flush()
    assert caught.value.errno == code
    assert ("flush failed unexpectedly" in caplog.text) == logged
