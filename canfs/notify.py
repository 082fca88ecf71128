"""Tell systemd how a `Type=notify` service is doing (sd_notify)."""

import logging
import os
import socket

_log = logging.getLogger(__name__)


def notify(state: str) -> None:
    """Send `state`, such as "READY=1". Does nothing outside systemd, and never fails."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # the abstract namespace
        address = "\0" + address[1:]
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection:
            connection.sendto(state.encode(errors="replace"), socket.MSG_DONTWAIT, address)
    except OSError as error:
        _log.warning("cannot notify systemd: %s", error)
