"""The control channel: how `canfs status`, `sync` and `umount` reach a mount's daemon.

It is an abstract Unix socket named after the mount's device number, so the mount table alone leads
to it. Anyone may bind such a name, so it ends in a random part and each side checks the other's
user. The caller sends one request; the daemon sends a status now and then, and ends with a result.
Each message is a line of JSON.
"""

import json
import os
import select
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal, Self

from canfs.mount.errors import MountError, NoDaemon
from canfs.mount.mountpoint import Mounted

VERSION = 1

Command = Literal["status", "sync", "release", "unmount"]
"""`unmount` has two results: of delivering and, once the caller has unmounted, of stopping."""

Status = dict[str, Any]

_SILENCE_SECONDS = 20
_EXIT_SECONDS = 15


@dataclass(frozen=True, slots=True)
class Result:
    status: Status
    problem: str | None = None
    code: int = 0
    """For the command to exit with."""


def new_address(mounted: Mounted) -> str:
    return f"\0{_prefix(mounted)}{os.urandom(8).hex()}"


def encode(**message: object) -> bytes:
    return json.dumps({"version": VERSION, **message}).encode() + b"\n"


def peer(get_option: Callable[[int, int, int], bytes]) -> tuple[int, int]:
    """The process and the user at the other end, given a socket's `getsockopt`."""
    process, user, _ = struct.unpack("iII", get_option(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return process, user


class Request:
    """One command, sent to the daemon behind a mount."""

    def __init__(self, mounted: Mounted, command: Command, **details: str | None) -> None:
        self._path = mounted.path
        self._socket, self.process = _connect(mounted)
        self._replies = self._socket.makefile("rb")
        self._send(command=command, **details)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._replies.close()
        self._socket.close()

    def result(self, show: Callable[[Status], None] = lambda status: None) -> Result:
        """Wait for the next result, showing each status on the way."""
        with suppress(ConnectionError, TimeoutError):
            for line in self._replies:
                reply = json.loads(line)
                if reply["version"] != VERSION:
                    raise MountError(
                        f"another version of canfs mounted {self._path}; "
                        "unmount it with `fusermount3 -u` and mount it again"
                    )
                if "result" in reply:
                    return Result(**reply["result"])
                show(reply["status"])
        raise MountError(f"the canfs process behind {self._path} stopped answering; see its log")

    def stop(self, show: Callable[[Status], None]) -> Result:
        """End an `unmount`, and wait until the daemon has let go of the bus and the spool."""
        self._send(command="stop")  # a bind mount or another namespace would keep it running
        result = self.result(show)
        with suppress(OSError), open(os.pidfd_open(self.process), "rb", buffering=0) as exited:
            select.select([exited], [], [], _EXIT_SECONDS)
        return result

    def _send(self, **message: object) -> None:
        with suppress(ConnectionError):  # a daemon that has gone may have left its answer
            self._socket.sendall(encode(**message))


def _prefix(mounted: Mounted) -> str:
    return f"canfs/{mounted.device}/"


def _connect(mounted: Mounted) -> tuple[socket.socket, int]:
    with open("/proc/net/unix", "rb") as table:
        names = {line.rstrip(b"\n").rpartition(b" ")[2] for line in table}
    for name in names:
        if name.startswith(f"@{_prefix(mounted)}".encode()):
            connection = socket.socket(socket.AF_UNIX)
            connection.settimeout(_SILENCE_SECONDS)
            with suppress(OSError):
                connection.connect(b"\0" + name[1:])
                process, user = peer(connection.getsockopt)
                if user == mounted.owner:
                    return connection, process
            connection.close()
    raise NoDaemon(
        f"the canfs process behind {mounted.path} has ended, or is in another container; "
        "`canfs mount` or `canfs umount` clears a stale mount"
    )
