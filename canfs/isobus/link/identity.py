"""A NAME that is the same on every run, yet never shared by two processes of one machine."""

import errno
import itertools
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canfs.isobus.link.name import FILE_SERVER_FUNCTION, IDENTITY_MASK, UNSPECIFIED_FUNCTION, Name
from canfs.isobus.link.options import NodeOptions, Role


@contextmanager
def reserve_name(role: Role, options: NodeOptions, bus_label: str) -> Iterator[Name]:
    function = FILE_SERVER_FUNCTION if role is Role.SERVER else UNSPECIFIED_FUNCTION
    if options.identity is not None:
        yield Name.build(options.identity, options.manufacturer, function)
        return
    # With the bus in the seed, servers on two buses cannot swap NAMEs by their order at boot.
    seed = zlib.crc32(f"{_machine()} {role.name} {bus_label}".encode(errors="replace"))
    # An abstract socket is a lock that all users see and that a crash releases.
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as lock:
        for candidate in itertools.count(seed):
            name = Name.build(candidate & IDENTITY_MASK, options.manufacturer, function)
            try:
                lock.bind(f"\0canfs/name/{name}")
                break
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise
        yield name


def _machine() -> str:
    try:
        return Path("/etc/machine-id").read_text().strip() or socket.gethostname()
    except OSError:
        return socket.gethostname()
