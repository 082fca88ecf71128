"""A served folder as a virtual filestore (2). Every call may block.

An ordinary file is unstructured and transparent. Any other kind has its attributes in one extended
attribute, so they follow the file and no other protocol sees them. Records are of a fixed size, so
that is all that their boundaries need.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime

from canfs.ecma85 import codes, parameters
from canfs.ecma85 import messages as m
from canfs.ecma85.bookmarks import Bookmark
from canfs.ecma85.carrier import MAX_DATA
from canfs.ecma85.codes import KILO, MAX_NUMBER, DataType, Diagnostic, Model, Reason, Structure
from canfs.ecma85.ends import Draft, Origin
from canfs.ecma85.errors import Refused, changed
from canfs.ecma85.install import Place
from canfs.folder.errors import deny_if, refusal
from canfs.folder.files import DurableFile
from canfs.folder.items import Folder, Item
from canfs.folder.marks import Hiding
from canfs.folder.medium import Medium

_XATTR = "user.canfs.ecma85"
_FORMAT = b"\x01"
ORDINARY = m.Attributes(
    overall=m.Global(structure=Structure.UNSTRUCTURED, data_type=DataType.TRANSPARENT)
)


def refuse_if(condition: object, reason: Reason, *parameter: int) -> None:
    if condition:
        raise Refused(Diagnostic.about(reason, *parameter))


def supported(asked: m.Attributes, model: Model) -> m.Attributes:
    """What is to be kept of `asked`. A refusal names the parameter by its types."""
    overall, record = asked.overall or m.Global(), asked.record or m.Record()
    unsupported = Reason.UNSUPPORTED_PARAMETER_VALUE
    refuse_if(overall.data_type is DataType.HETEROGENEOUS, unsupported, 29, 2)
    refuse_if(record.size_type, unsupported, 30, 5)
    refuse_if(record.order, unsupported, 30, 7)
    refuse_if(record.direct_access, unsupported, 30, 8)
    refuse_if(asked.key, Reason.UNSUPPORTED_PARAMETER_TYPE, 31)
    refuse_if(asked.fields, Reason.UNSUPPORTED_PARAMETER_TYPE, 32)
    if overall.structure is Structure.FLAT:
        refuse_if(record.size is None, Reason.UNSET_PARAMETER_VALUE, 30, 6)
        refuse_if(not 0 < (record.size or 0) <= MAX_DATA, unsupported, 30, 6)
    else:
        refuse_if(Model.UNSTRUCTURED not in model, unsupported, 29, 1)
        refuse_if(asked.record, Reason.CONFLICTING_PARAMETER_VALUE, 30)
    return m.Attributes(overall=replace(overall, current_size=None), record=asked.record)


def describe(kept: m.Attributes, status: os.stat_result | None) -> m.ReadAttributesResponse:
    size, history = 0, None
    if status:
        size = min(-(-status.st_size // KILO), MAX_NUMBER)
        with suppress(ValueError, OverflowError):  # better no date than one a century off
            modified = datetime.fromtimestamp(status.st_mtime_ns // 10**9, UTC)
            parameters.DATE.encode(modified)
            history = m.History(modified=modified)
    overall = replace(kept.overall or m.Global(), current_size=size)
    return m.ReadAttributesResponse(overall=overall, record=kept.record, history=history)


class Filestore:
    def __init__(self, medium: Medium) -> None:
        self.medium = medium

    def look_up(self, name: str) -> os.stat_result:
        with self._file(name) as item:
            return item.status

    def attributes(self, name: str) -> m.Attributes:
        with self._file(name) as item, item.pinned() as path:
            return _kept(path)

    def check_creation(self, name: str, kept: m.Attributes, clash: codes.Clash) -> bool:
        """Whether there is such a file already."""
        with self.medium.root() as root:
            old = _find(root, name)
            if not (old and clash is codes.Clash.KEEP):
                self._replaceable(root, name, may_exist=clash is codes.Clash.REPLACE)
                if kept != ORDINARY and self.medium.hiding is not Hiding.XATTR:
                    raise Refused(Reason.FILE_MAPPING_NOT_REVERSIBLE)
            return old is not None

    def delete(self, name: str) -> None:
        with self.medium.root() as root:
            self._replaceable(root, name, may_exist=True)
            os.unlink(name, dir_fd=root.fd)
            root.sync()

    def origin(self, name: str, bookmark: Bookmark) -> Origin:
        with self._file(name) as item:
            return Origin(bookmark, DurableFile.open(item, os.O_RDONLY))

    def draft(
        self, name: str, bookmark: Bookmark, kept: m.Attributes, *, append: bool, may_exist: bool
    ) -> Draft:
        with self.medium.root() as root:
            old, mount = self._replaceable(root, name, may_exist), self.medium.mount
        room = None
        if kept.overall and kept.overall.maximum_size is not None:
            room = kept.overall.maximum_size * KILO - (old.status.st_size if old and append else 0)

        def label(fd: int) -> None:
            if kept != ORDINARY:
                os.setxattr(fd, _XATTR, _FORMAT + parameters.encode(kept))
            os.utime(fd)

        def finish() -> None:
            with self.medium.root() as root:
                if self.medium.mount != mount:
                    raise refusal(errno.ENOMEDIUM)
                old = self._replaceable(root, name, may_exist)
                if append and self.attributes(name) != kept:
                    raise changed()
                Place(root, name, old).install(bookmark, label, append=append)

        return Draft(bookmark, finish, room)

    @contextmanager
    def _file(self, name: str) -> Iterator[Item]:
        with self.medium.root() as root:
            if not (item := _find(root, name)):
                raise refusal(errno.ENOENT)
            yield item

    def _replaceable(self, root: Folder, name: str, may_exist: bool) -> Item | None:
        old = _find(root, name)
        deny_if(self.medium.read_only)
        if old and not may_exist:
            raise refusal(errno.EEXIST)
        root.require_writable()
        deny_if(not os.access(".", os.W_OK, dir_fd=root.fd) or (old and old.read_only))
        return old


def _find(root: Folder, name: str) -> Item | None:
    if item := root.find(name):
        deny_if(not item.is_ordinary)
        if item.is_dir:
            raise refusal(errno.EISDIR)
    return item


def _kept(path: str) -> m.Attributes:
    try:
        saved = os.getxattr(path, _XATTR)
    except OSError as error:
        if error.errno in (errno.ENODATA, errno.EOPNOTSUPP):
            return ORDINARY
        raise
    with suppress(ValueError, Refused):
        if saved.startswith(_FORMAT):
            asked = m.Attributes(**parameters.decode(m.Attributes, saved[1:]))
            kept = supported(asked, Model.UNSTRUCTURED)
            # Another program has written to it, and every byte must still be reachable.
            return ORDINARY if os.stat(path).st_size % (kept.record_size or 1) else kept
    raise OSError(errno.EPROTO, f"its attribute {_XATTR} is damaged, or from a newer canfs")
