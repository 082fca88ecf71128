"""What a user can choose about a client."""

from dataclasses import dataclass

from canfs.errors import BadOption
from canfs.psion.port import check_baud
from canfs.psion.protocol.rfsv32 import MAX_DATA


@dataclass(frozen=True)
class ClientOptions:
    bitrate: int | None = None
    """By default, each usual one is tried."""
    timeout: float = 30.0
    max_message: int = MAX_DATA
    """The most file bytes in one request or answer. Each variant has its own limit too."""

    def __post_init__(self) -> None:
        check_baud(self.bitrate)
        if not self.timeout >= 0:
            raise BadOption(f"--timeout must be 0 or more, not {self.timeout}")
        if self.max_message < 1:
            raise BadOption(f"--max-message must be 1 or more, not {self.max_message}")
