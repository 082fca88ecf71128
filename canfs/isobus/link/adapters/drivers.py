"""What python-can's interfaces need besides python-can, and how to get it.

A missing driver shows in many ways, a `NameError` among them, so this looks for the driver itself.
"""

import ctypes.util
import errno
from importlib.util import find_spec

_PACKAGES = {  # the module to import, and its package
    "canalystii": ("canalystii", "canalystii"),
    "cantact": ("cantact", "cantact"),
    "gs_usb": ("gs_usb", "gs-usb"),
    "neovi": ("ics", "python-ics"),
    **dict.fromkeys(("robotell", "seeedstudio", "serial", "slcan"), ("serial", "pyserial")),
}
_LIBUSB = ("usb-1.0", "your distribution's libusb-1.0")
_LIBRARIES = {
    "canalystii": _LIBUSB,
    "gs_usb": _LIBUSB,
    "kvaser": ("canlib", "Kvaser's linuxcan"),
    "neousys": ("wdt_dio", "Neousys's WDT_DIO"),
    "pcan": ("pcanbasic", "PEAK's PCAN-Basic for Linux"),
}
_WINDOWS_ONLY = ("etas", "iscan", "ixxat", "nican", "nixnet", "systec", "usb2can", "vector")
_IN_THE_KERNEL = ("gs_usb", "kvaser", "pcan", "usb2can")
_DEVICE_TROUBLE = {
    errno.ENOENT: "no such device; check the adapter, and its name in /dev/serial/by-id",
    errno.EACCES: "permission denied; join the group that owns the device, often dialout",
}
_AS_SOCKETCAN = "use the adapter as a SocketCAN interface, such as can0"


def explain(interface: str, error: Exception) -> str:
    """The cause and the cure of a failure to open an interface."""
    if interface in _WINDOWS_ONLY:
        return f"python-can's {interface} driver needs Windows; {_AS_SOCKETCAN}"
    if missing := _missing(interface):
        return f"{missing}, or {_AS_SOCKETCAN}" if interface in _IN_THE_KERNEL else missing
    if "No module named" in str(error):  # a plug-in's
        return f"{error}; install that module where canfs is installed"
    cause = error.__cause__ or error
    if (code := getattr(cause, "errno", None)) in _DEVICE_TROUBLE:
        return _DEVICE_TROUBLE[code]
    return f"{cause}; check the adapter and its driver"


def _missing(interface: str) -> str | None:
    if interface in _PACKAGES:
        module, package = _PACKAGES[interface]
        if find_spec(module) is None:
            return f"{package} is missing; run 'pip install {package}' where canfs is installed"
    if interface in _LIBRARIES:
        library, source = _LIBRARIES[interface]
        if ctypes.util.find_library(library) is None:
            return f"lib{library} is missing; install {source}"
    return None
