"""A served folder, and whether its medium is there."""

import errno
import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from canfs.isobus.protocol.codes import Attributes, ErrorCode
from canfs.isobus.server import mounts
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.errors import Refused
from canfs.isobus.server.folders import PIN, Folder, descriptor
from canfs.isobus.server.marks import Hiding

_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ENODEV, errno.ENOMEDIUM)
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)


class Volume:
    """`removal` changes `mount`, `removable` and `present` on the loop; commands only read them."""

    def __init__(self, name: str, folder: Path, config: ServerConfig) -> None:
        self.name = name
        self.folder = Path(folder).resolve()
        self.mount = mounts.mount_at(self.folder, mounts.read_mounts())
        self.removable = self.mount is not None or mounts.in_fstab(self.folder)
        self.present = self.mount is not None or not self.removable
        self.hiding = Hiding.UNSUPPORTED
        self.read_only = config.read_only
        self.examined = False
        """Whether `hiding` and `read_only` are known for this medium."""
        self._config = config
        self._making = threading.Lock()
        self._visits: set[int] = set()

    @property
    def visited(self) -> bool:
        """Whether a command is at work here."""
        return bool(self._visits)

    @property
    def attributes(self) -> Attributes:
        """The bits that describe the volume, which every file on it carries too."""
        attributes = Attributes.LONG_NAMES
        if not self.removable:
            attributes |= Attributes.NOT_REMOVABLE
        if self._config.version >= 3 and self._config.case_sensitive:
            attributes |= Attributes.CASE_SENSITIVE
        if self._config.version >= 3 and self.hiding is not Hiding.UNSUPPORTED:
            attributes |= Attributes.SUPPORTS_HIDDEN
        return attributes

    @contextmanager
    def root(self) -> Iterator[Folder]:
        """Opened anew for each command, so that an idle stick can be unmounted."""
        with ExitStack() as stack:
            fd = self._open_root(stack)
            self._visits.add(fd)
            stack.callback(self._visits.remove, fd)
            # Judged on the open folder, so no unmount can come between the check and the use.
            if not self.present or (self.removable and not self._is_on_medium(fd)):
                raise Refused(ErrorCode.MEDIA_NOT_PRESENT)
            root = Folder(fd, self._config.case_sensitive, self._making)
            if not self.examined:
                self.hiding = Hiding.of(root)
                locked = bool(os.fstatvfs(fd).f_flag & os.ST_RDONLY)
                self.read_only = self._config.read_only or locked
                self.examined = True
            yield root

    def _is_on_medium(self, fd: int) -> bool:
        mount = self.mount
        return mount is not None and mounts.mount_number(fd) == mount.number

    def _open_root(self, stack: ExitStack) -> int:
        if not self.present:
            raise Refused(ErrorCode.MEDIA_NOT_PRESENT)
        try:
            fd = stack.enter_context(descriptor(self.folder, PIN | os.O_DIRECTORY))
            os.stat(".", dir_fd=fd)
        except OSError as error:
            if error.errno in _EXHAUSTED:
                raise
            gone = error.errno in _GONE
            code = ErrorCode.MEDIA_NOT_PRESENT if gone else ErrorCode.NOT_INITIALIZED
            raise Refused(code) from error
        return fd
