"""Listening, and the limits that hold for all connections together."""

import ipaddress
import logging
from functools import partial
from pathlib import Path

import trio

from canfs import disk
from canfs.ecma85.bookmarks import open_bookmarks
from canfs.ecma85.codes import Reason
from canfs.ecma85.errors import LineLost
from canfs.ecma85.filestore import Filestore
from canfs.ecma85.line import Address, open_line
from canfs.ecma85.machine import Role
from canfs.ecma85.session import Session, Shared
from canfs.errors import BusError
from canfs.folder.medium import Medium, check_folder
from canfs.tasks import open_service_nursery

logger = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
IDLE_SECONDS = 60.0
_SWEEP_SECONDS = 3600


async def run_server(
    address: Address,
    name: str,
    folder: Path,
    *,
    read_only: bool = False,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve `folder` as the filestore `name`, until cancelled."""
    check_folder(folder)
    medium = Medium(folder, fold=None, read_only=read_only)
    with open_bookmarks("server", str(medium.folder)) as bookmarks:
        await disk.run_blocking(bookmarks.sweep)
        converse = partial(_converse, Shared(name, Filestore(medium), bookmarks))
        async with open_service_nursery() as nursery:
            listeners = await _listen(address)
            await nursery.start(trio.serve_listeners, converse, listeners)
            for listener in listeners:
                announce(Address(*listener.socket.getsockname()[:2]), folder)
            task_status.started()
            while True:
                await trio.sleep(_SWEEP_SECONDS)
                await disk.run_blocking(bookmarks.sweep)


async def _listen(address: Address) -> list[trio.SocketListener]:
    try:
        return await trio.open_tcp_listeners(address.port, host=address.host)
    except OSError as error:
        cure = "give an address of this machine, and a free port"
        raise BusError(f"cannot listen on {address}: {error.strerror}; {cure}") from None


def announce(address: Address, folder: Path) -> None:
    logger.info("serving %s on ecma85://%s", folder, address)
    if not ipaddress.ip_address(address.host).is_loopback:
        logger.warning(
            "%s is not loopback: nothing is encrypted, and whoever can reach it can use the "
            "files; serve on 127.0.0.1 behind an ssh tunnel instead",
            address.host,
        )


async def _converse(shared: Shared, stream: trio.SocketStream) -> None:
    try:
        host = stream.socket.getpeername()[0]
    except OSError:  # gone already
        return
    shared.connections += 1
    try:
        async with open_line(stream, Role.SECONDARY, IDLE_SECONDS) as line:
            if shared.connections > MAX_CONNECTIONS:
                line.disconnect(Reason.INSUFFICIENT_RESOURCES)
            else:
                await Session(shared, line, host).run()
    except LineLost as error:
        logger.info("%s: %s", host, error.strerror)
    except Exception:
        # One client must not take the server from all the others.
        logger.exception("the connection from %s failed", host)
    finally:
        shared.connections -= 1
