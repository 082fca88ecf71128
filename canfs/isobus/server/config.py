"""What to serve, checked before the bus is touched."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from canfs.folder.medium import check_apart, check_folder
from canfs.isobus.protocol.codes import LATEST_VERSION
from canfs.isobus.protocol.names import InvalidName, NameRules, fold


@dataclass(frozen=True)
class ServerConfig:
    """Raises `OSError` for a folder that cannot be served, and `ValueError` for the rest."""

    volumes: Mapping[str, Path]
    """Folders by volume name. The first is the primary volume."""
    read_only: bool = False
    version: int = LATEST_VERSION
    case_sensitive: bool = False
    allow_initialize: bool = False

    def __post_init__(self) -> None:
        if self.version not in (2, 3, 4):
            raise ValueError(f"there is no protocol version {self.version}; choose 2, 3 or 4")
        if not self.volumes:
            raise ValueError("there is nothing to serve; name at least one folder")
        for name, folder in self.volumes.items():
            check_folder(Path(folder))
            _check_name(name, self.version)
        for pair in itertools.permutations(self.volumes.items(), 2):
            _check_apart(*pair)


def _check_name(name: str, version: int) -> None:
    """Every client must be able to name every volume, so the oldest one's rules hold too."""
    try:
        for client_version in 2, LATEST_VERSION:
            NameRules.between(version, client_version).check(name)
    except InvalidName as error:
        raise ValueError(f"volume name {error}; give another as NAME=FOLDER") from None


def _check_apart(first: tuple[str, Path], second: tuple[str, Path]) -> None:
    (name, folder), (other_name, other_folder) = first, second
    if fold(name) == fold(other_name):
        raise ValueError(f"two volumes are called {name}; give one another name as NAME=FOLDER")
    check_apart(Path(folder), Path(other_folder))
