"""A NAME that is the same on every run, yet never shared by two processes of one machine.

It comes from the machine, the role and the bus. A clone of the machine has the same one, so a node
that had to give way to its twin keeps the identity number that it drew instead.
"""

import errno
import itertools
import json
import logging
import socket
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canfs import durable, xdg
from canfs.isobus.link.name import FILE_SERVER_FUNCTION, IDENTITY_MASK, UNSPECIFIED_FUNCTION, Name
from canfs.isobus.link.options import NodeOptions, Role

logger = logging.getLogger(__name__)

_VERSION = 1


class Identity:
    """`file` has the identity number that replaces that of `name`, if there is one."""

    def __init__(self, name: Name, file: Path | None = None) -> None:
        self.name = name
        self._file = file
        try:
            if file is not None:
                self.name = name.with_identity(json.loads(file.read_bytes())["identity"])
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, ValueError, LookupError, TypeError):
            logger.warning("%s is unreadable, so this node is %s again; delete it", file, name)

    def keep(self, name: Name) -> None:
        """Blocks. Later runs start with `name`."""
        if self._file is None:
            return
        text = json.dumps({"version": _VERSION, "identity": name.identity})
        try:
            self._file.parent.mkdir(exist_ok=True)
            durable.replace(self._file, text.encode())
        except OSError as error:
            logger.warning(
                "cannot keep the new NAME in %s: %s; give this machine its own /etc/machine-id",
                self._file.parent,
                error.strerror,
            )


@contextmanager
def reserve_identity(role: Role, options: NodeOptions, bus_label: str) -> Iterator[Identity]:
    function = FILE_SERVER_FUNCTION if role is Role.SERVER else UNSPECIFIED_FUNCTION
    if options.identity is not None:
        yield Identity(Name.build(options.identity, options.manufacturer, function))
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
        yield Identity(name, xdg.state_dir() / "identities" / f"{name}.json")


def _machine() -> str:
    try:
        return Path("/etc/machine-id").read_text().strip() or socket.gethostname()
    except OSError:
        return socket.gethostname()
