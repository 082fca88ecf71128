"""An ISO 11783-13 file server over local folders.

`server`, `session`, `status` and `removal` run on the event loop. Each request then takes one trip
to a thread, where `commands` and all below it may block.
"""

from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.server import run_server

__all__ = ["ServerConfig", "run_server"]
