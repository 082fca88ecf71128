"""What a user can choose about a node."""

from dataclasses import dataclass
from enum import Enum

from canfs.isobus.link.frame import NULL_ADDRESS
from canfs.isobus.link.name import IDENTITY_MASK, MAX_MANUFACTURER


class Role(Enum):
    SERVER = "file server"
    CLIENT = "file server client"


@dataclass(frozen=True)
class NodeOptions:
    address: int | None = None
    """Preferred; a free one is taken if another node holds it."""
    manufacturer: int = 0
    max_load: int = 80
    window: int | None = None
    """The most packets between two handshakes, whichever way they go."""
    grant: int | None = None
    """The same, for receiving alone."""
    identity: int | None = None
    """The NAME's identity number. By default it comes from the machine, role and bus."""

    def __post_init__(self) -> None:
        check_range("address", self.address, 0, NULL_ADDRESS - 1)
        check_range("manufacturer", self.manufacturer, 0, MAX_MANUFACTURER)
        check_range("max_load", self.max_load, 1, 100)
        check_range("window", self.window, 1, 255)
        check_range("grant", self.grant, 1, 255)
        check_range("identity", self.identity, 0, IDENTITY_MASK)


def check_range(option: str, value: float | None, low: float, high: float) -> None:
    if value is not None and not low <= value <= high:
        raise ValueError(f"{option} must be from {low} to {high}, not {value}")
