"""`--spool`: changes go to a local journal, return at once, and are delivered exactly once.

`filesystem` and `handle` turn calls into `steps`. Each volume has a `lane`, which shows the
server's files with the pending steps laid over them, a `ledger` that keeps those steps in a
`journal`, and a `courier` that delivers them through the plain filesystem.
"""

from canfs.vfs.spool.aside import SetAside
from canfs.vfs.spool.errors import SpoolError
from canfs.vfs.spool.filesystem import Spool, SpoolReport
from canfs.vfs.spool.folder import DEFAULT_LIMIT, has_pending, open_spool

__all__ = [
    "DEFAULT_LIMIT",
    "SetAside",
    "Spool",
    "SpoolError",
    "SpoolReport",
    "has_pending",
    "open_spool",
]
