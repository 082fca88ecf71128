"""What `canfs scan` finds on a line, whatever its protocol."""

from dataclasses import dataclass


@dataclass(frozen=True)
class VolumeReport:
    name: str
    removable: bool
    total: int
    free: int


@dataclass(frozen=True)
class ServerReport:
    """None where a protocol has no such thing."""

    headline: str
    """The server in one line, in its protocol's own words."""
    name: str | None
    address: int | None
    version: int
    max_open_files: int | None
    volumes: list[VolumeReport]
