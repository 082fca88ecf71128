"""A served folder, as ISO 11783-13 describes it."""

from pathlib import Path

from canfs.folder.marks import Hiding
from canfs.folder.medium import Medium
from canfs.isobus.protocol.codes import Attributes
from canfs.isobus.protocol.names import fold
from canfs.isobus.server.config import ServerConfig


class Volume(Medium):
    def __init__(self, name: str, folder: Path, config: ServerConfig) -> None:
        super().__init__(
            folder, fold=None if config.case_sensitive else fold, read_only=config.read_only
        )
        self.name = name
        self._config = config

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
