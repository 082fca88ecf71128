"""From the path in a request to a place on a volume that this client may touch."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from canfs.folder.items import Folder, Item
from canfs.isobus.protocol.codes import ErrorCode
from canfs.isobus.protocol.names import NameRules, fold, manufacturer_folder
from canfs.isobus.protocol.paths import ParsedPath, Start, parse_path
from canfs.isobus.protocol.wildcards import has_wildcard
from canfs.isobus.server.aliases import alias
from canfs.isobus.server.clients import Client
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.errors import Refused, deny_if
from canfs.isobus.server.limits import MAX_PATH_DEPTH
from canfs.isobus.server.volumes import Volume


@dataclass(frozen=True, slots=True)
class Place:
    rules: NameRules
    volume: Volume
    names: tuple[str, ...]
    is_folder: bool
    """The path was spelled as a folder's."""

    @contextmanager
    def root(self) -> Iterator[Folder]:
        """The volume's root, in which names are found as the client's edition would find them."""
        with self.volume.root() as root:
            fold_case = self.rules.fold if root.fold else str
            yield replace(root, fold=lambda name: fold_case(alias(name, self.rules)))

    @contextmanager
    def parent(self, *, create: bool = False) -> Iterator[Folder]:
        with self.root() as root, root.walk(self.names[:-1], create=create) as folder:
            yield folder

    @contextmanager
    def item(self) -> Iterator[Item]:
        with self.parent() as folder:
            item = folder.get(self.names[-1]) if self.names else folder.item()
            if self.is_folder and not item.is_dir:
                raise Refused(ErrorCode.INVALID_ACCESS)
            yield item


@dataclass(frozen=True, slots=True)
class Route:
    """A checked path, before its volume is looked up."""

    rules: NameRules
    parts: tuple[str, ...]
    """Volume and names. `()` is the volume list."""
    is_folder: bool


class Places:
    def __init__(self, config: ServerConfig) -> None:
        self.volumes = [Volume(name, folder, config) for name, folder in config.volumes.items()]
        self.primary = self.volumes[0]
        self._config = config
        self._by_name = {self._key(volume.name): volume for volume in self.volumes}
        self._held: list[tuple[str, ...]] = []
        self._released = threading.Condition()

    def volume(self, name: str) -> Volume:
        if volume := self._by_name.get(self._key(name)):
            return volume
        raise Refused(ErrorCode.NOT_FOUND)

    def settle(self, client: Client) -> None:
        """Give a client its first current directory, once the primary volume is there (4.8)."""
        if client.directory is None and self.primary.present:
            client.directory = (self.primary.name,)

    def directory_of(self, client: Client) -> tuple[str, ...]:
        if client.directory is None:
            raise Refused(ErrorCode.NOT_FOUND if client.is_current else ErrorCode.MEDIA_NOT_PRESENT)
        return client.directory

    def route(self, client: Client, path: bytes, *, pattern: bool = False) -> Route:
        """Raises `InvalidName`. With `pattern`, the last name may hold wildcards."""
        parsed = parse_path(client.decode(path), bare_tilde=not client.is_current)
        parts = parsed.resolve(self._base(client, parsed), _own_folder(client, parsed))
        if len(parts) > 1 + MAX_PATH_DEPTH:
            raise Refused(ErrorCode.INVALID_SOURCE_NAME)
        plain = list(parts)
        if pattern and not parsed.is_folder and has_wildcard(parts[-1]):
            plain[-1] = parts[-1].replace("*", "_").replace("?", "_")
        rules = client.rules
        for name in plain:
            rules.check(name)
        deny_if(len(parts) > 1 and client.is_barred_from(parts[1]))
        return Route(rules, parts, parsed.is_folder)

    def at(self, route: Route) -> Place:
        deny_if(not route.parts)
        return Place(route.rules, self.volume(route.parts[0]), route.parts[1:], route.is_folder)

    def locate(self, client: Client, path: bytes) -> Place:
        return self.at(self.route(client, path))

    def _key_of(self, place: Place) -> tuple[str, ...]:
        return place.volume.name, *map(self._key, place.names)

    @contextmanager
    def holding(self, *places: Place) -> Iterator[None]:
        """Keep other commands from changing anything at, above or below these places."""
        keys = [self._key_of(place) for place in places]
        with self._released:
            self._released.wait_for(
                lambda: not any(overlap(key, held) for key in keys for held in self._held)
            )
            self._held += keys
        try:
            yield
        finally:
            with self._released:
                for key in keys:
                    self._held.remove(key)
                self._released.notify_all()

    def _key(self, name: str) -> str:
        return name if self._config.case_sensitive else fold(name)

    def _base(self, client: Client, path: ParsedPath) -> tuple[str, ...]:
        if path.start is Start.VOLUME_LIST:
            return ()
        directory = self.directory_of(client)
        if path.start is Start.ROOT:
            return directory[:1] or (self.primary.name,)
        return directory


def overlap(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
    """Whether one path is the other, or lies below it."""
    return first[: len(second)] == second[: len(first)]


def _own_folder(client: Client, path: ParsedPath) -> str:
    deny_if(path.tilde is not None and client.name is None)
    return "" if client.name is None else manufacturer_folder(client.name.manufacturer)
