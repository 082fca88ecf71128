"""From the BUS that a user names to the adapter behind it."""

from typing import TYPE_CHECKING

from canfs.errors import BusError
from canfs.isobus.link.options import check_range
from canfs.isobus.link.port import Bus

if TYPE_CHECKING:
    import can

DEFAULT_BITRATE = 250_000


def find_bus(spec: "str | can.BusABC", bitrate: int = DEFAULT_BITRATE) -> Bus:
    """Opens nothing yet. Imports only what this bus needs, as python-can is slow to load."""
    check_range("bitrate", bitrate, 1, 100_000_000)
    if not isinstance(spec, str):
        from canfs.isobus.link.adapters.python_can import BorrowedBus

        return BorrowedBus(spec, bitrate)
    interface, colon, channel = spec.partition(":")
    if interface == "socketcand" and colon:
        from canfs.isobus.link.adapters.socketcand import SocketcandBus

        return SocketcandBus(spec, bitrate)
    if not interface or (colon and not channel):
        raise BusError(
            f"{spec!r} is no bus: use can0, socketcand://HOST:PORT/CHANNEL or INTERFACE:CHANNEL"
        )
    if not colon or interface == "socketcan":
        from canfs.isobus.link.adapters.socketcan import SocketCanBus

        return SocketCanBus(channel or spec, bitrate)
    from canfs.isobus.link.adapters.python_can import PythonCanBus

    return PythonCanBus(interface, channel, bitrate)
