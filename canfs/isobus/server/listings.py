"""Files and folders as one client gets to see them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from canfs.folder.items import Item
from canfs.isobus.protocol.codes import MAX_SIZE, Attributes, ErrorCode
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.stamps import encode_stamp
from canfs.isobus.server.aliases import alias
from canfs.isobus.server.clients import Client
from canfs.isobus.server.errors import Refused
from canfs.isobus.server.handles import Listed
from canfs.isobus.server.volumes import Volume

VOLUME_LIST_ATTRIBUTES = (
    Attributes.DIRECTORY | Attributes.READ_ONLY | Attributes.LONG_NAMES | Attributes.NOT_REMOVABLE
)


@dataclass(frozen=True)
class View:
    client: Client
    volume: Volume

    def attributes(self, item: Item) -> Attributes:
        attributes = self.volume.attributes
        if item.is_dir:
            attributes |= Attributes.DIRECTORY
        if item.read_only or (_is_root(item) and self.volume.read_only):
            attributes |= Attributes.READ_ONLY
        if not _is_root(item) and self.volume.hiding.is_hidden(item):
            attributes |= Attributes.HIDDEN
        return attributes

    def size(self, item: Item) -> int:
        """Bytes, or from version 4 on a folder's number of entries (B.26)."""
        if not item.is_dir:
            return min(item.status.st_size, MAX_SIZE)
        if self.client.is_current:
            with suppress(OSError), item.entered() as folder:
                return len(self._visible(folder.ordinary_names(), at_root=_is_root(item)))
        return 0

    def listing(self, item: Item, matches: Callable[[str], bool], room: int) -> list[Listed]:
        with item.entered() as folder:
            rules = self.client.rules
            names = sorted(name for name in folder.names() if matches(alias(name, rules)))
            if len(names) > room:
                raise Refused(ErrorCode.OUT_OF_MEMORY)
            self.client.prepare_to_send("".join(names))
            children = folder.items(self._visible(names, at_root=_is_root(item)))
            return [self.entry(child) for child in children if child.is_ordinary]

    def entry(self, item: Item) -> Listed:
        attributes = self.attributes(item)
        date, time = encode_stamp(item.status.st_mtime)
        self.client.prepare_to_send(item.name)
        name = self.client.encode(alias(item.name, self.client.rules))
        entry = DirectoryEntry(name, attributes, date, time, self.size(item))
        return Listed(entry.encode(), Attributes.HIDDEN in attributes)

    def _visible(self, names: list[str], *, at_root: bool) -> list[str]:
        return [name for name in names if not (at_root and self.client.is_barred_from(name))]


def volume_entry(client: Client, volume: Volume) -> Listed:
    if not volume.examined:
        with suppress(Refused, OSError), volume.root():
            pass
    attributes = volume.attributes | Attributes.VOLUME
    if volume.read_only:
        attributes |= Attributes.READ_ONLY
    return Listed(DirectoryEntry(client.encode(volume.name), attributes, 0, 0, 0).encode(), False)


def _is_root(item: Item) -> bool:
    """Every other item is reached by its name in its parent."""
    return item.name == "."
