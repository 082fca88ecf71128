"""What commands know about the client that they work for."""

from dataclasses import dataclass

from canfs.isobus.link.name import Name
from canfs.isobus.protocol.codes import UNSTATED_VERSION
from canfs.isobus.protocol.names import InvalidName, NameRules, folder_owner


class VersionNeeded(Exception):
    """What a request means hangs on the client's version, not heard yet. Nothing was changed."""


@dataclass(eq=False)
class Client:
    name: Name | None
    server_version: int
    version: int | None = None
    directory: tuple[str, ...] | None = None
    """Volume and names; `()` is the volume list. None until the primary volume is there."""
    requests: int = 0
    """How many it has had carried out, the present one included."""
    restarted_at: int = 0
    """The request before which it seems to have restarted. See `restarts`."""

    @property
    def rules(self) -> NameRules:
        version = UNSTATED_VERSION if self.version is None else self.version
        return NameRules.between(self.server_version, version)

    @property
    def is_current(self) -> bool:
        """Whether both sides follow version 4. Where editions differ, the older one's holds."""
        return self.rules.unicode

    def decode(self, path: bytes) -> str:
        if not path.isascii() and _is_utf8(path):
            self.require_version()
        return self.rules.decode(path)

    def encode(self, text: str) -> bytes:
        self.prepare_to_send(text)
        return self.rules.encode(text)

    def prepare_to_send(self, text: str) -> None:
        if not (text.isascii() and text.isprintable()):
            self.require_version()

    def is_barred_from(self, name: str) -> bool:
        """Whether `name`, at a volume's root, is another manufacturer's folder."""
        owner = folder_owner(name)
        return owner is not None and (self.name is None or owner != self.name.manufacturer)

    def require_version(self) -> None:
        if self.version is None and self.server_version >= 4:
            raise VersionNeeded


def _is_utf8(data: bytes) -> bool:
    try:
        NameRules().decode(data)
    except InvalidName:
        return False
    return True
