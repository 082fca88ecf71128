"""The inodes that the kernel knows, and the paths they stand for.

Each spelling of a name gets its own inode, or the kernel would swallow a rename that changes only
case. They all show one `identity` as `st_ino`, so `cp a A` sees that it would destroy its source.
"""

import errno
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

from canfs.mount.numbering import Numbering, Place, fold
from canfs.store import Path, os_error
from canfs.vfs.posix.file import OpenFile

ROOT = 1


@dataclass(eq=False, slots=True)
class Inode:
    number: int
    identity: int
    is_dir: bool
    parent: "Inode | None" = None
    name: str = ""
    lookups: int = 0
    mode: int | None = None
    """The kept permission bits, as the kernel was last told."""
    open_files: tuple[OpenFile, ...] = ()
    children: dict[str, list["Inode"]] = field(default_factory=dict)
    """By `fold` of the name."""

    @property
    def linked(self) -> bool:
        """Whether a path still leads here."""
        inode = self
        while inode.parent is not None:
            inode = inode.parent
        return inode.number == ROOT

    @property
    def path(self) -> Path:
        """Raises ESTALE if there is none, upon which the kernel looks the name up afresh."""
        names = []
        inode = self
        while inode.parent is not None:
            names.append(inode.name)
            inode = inode.parent
        if inode.number != ROOT:
            raise os_error(errno.ESTALE)
        return tuple(reversed(names))


def decode(name: bytes) -> str:
    """UTF-8 whatever the locale, which at boot is not the user's."""
    return name.decode("utf-8", "surrogateescape")


def encode(name: str) -> bytes:
    return name.encode("utf-8", "surrogateescape")


class Inodes:
    def __init__(self, key: Callable[[Path], Path], numbering: Numbering) -> None:
        self._key = key
        self._numbering = numbering
        self._known = {ROOT: Inode(ROOT, ROOT, is_dir=True)}
        self._in_use = Counter[int]()
        """The numbers and identities of the known inodes."""

    def __len__(self) -> int:
        return len(self._known)

    def __getitem__(self, number: int) -> Inode:
        if number not in self._known:
            raise os_error(errno.ESTALE)
        return self._known[number]

    def child(self, parent: Inode, name: str) -> Inode | None:
        return next((c for c in parent.children.get(fold(name), ()) if c.name == name), None)

    def remember(self, parent: Inode, name: str, *, is_dir: bool) -> Inode:
        """Count one more lookup of this name."""
        inode = self.child(parent, name)
        if inode is None or inode.is_dir != is_dir:
            twins = self._spellings(parent, name)
            if any(twin.is_dir != is_dir for twin in twins):
                self.unlink(parent, name)
                twins = []
            if twins:
                identity = twins[0].identity
                number = self._numbering.spare(identity, self._in_use)
            else:
                identity = number = self._numbering.assign(self._place(parent, name), self._in_use)
            inode = self._known[number] = Inode(number, identity, is_dir)
            self._in_use.update({number, identity})
            _attach(inode, parent, name)
        inode.lookups += 1
        return inode

    def forget(self, number: int, lookups: int) -> None:
        inode = self._known.get(number)
        if inode is not None and number != ROOT:
            inode.lookups -= lookups
            if inode.lookups <= 0:
                _detach(inode)
                del self._known[number]
                for used in {number, inode.identity}:
                    self._in_use[used] -= 1
                    if not self._in_use[used]:
                        del self._in_use[used]

    def unlink(self, parent: Inode, name: str) -> None:
        self._numbering.drop(self._place(parent, name))
        for inode in self._spellings(parent, name):
            _detach(inode)

    def rename(self, parent: Inode, name: str, new_parent: Inode, new_name: str) -> None:
        inode = self.child(parent, name)
        self.unlink(parent, name)
        self.unlink(new_parent, new_name)
        if inode is not None:
            _attach(inode, new_parent, new_name)
            self._numbering.keep(self._place(new_parent, new_name), inode.identity)

    def _spellings(self, parent: Inode, name: str) -> list[Inode]:
        """Every inode for this file, however it or its folders were spelled."""
        folders = [parent] if parent.parent is None else self._spellings(parent.parent, parent.name)
        return [
            child
            for folder in folders
            for child in folder.children.get(fold(name), ())
            if child.name == name or self._same_file(folder, child.name, name)
        ]

    def _same_file(self, folder: Inode, one: str, other: str) -> bool:
        return folder.linked and self._key((*folder.path, one)) == self._key((*folder.path, other))

    def _place(self, folder: Inode, name: str) -> Place:
        return folder.identity, self._key((*folder.path, name))[-1] if folder.linked else name


def _attach(inode: Inode, parent: Inode, name: str) -> None:
    inode.parent, inode.name = parent, name
    parent.children.setdefault(fold(name), []).append(inode)


def _detach(inode: Inode) -> None:
    if inode.parent is not None:
        siblings = inode.parent.children[fold(inode.name)]
        siblings.remove(inode)
        if not siblings:
            del inode.parent.children[fold(inode.name)]
        inode.parent = None
