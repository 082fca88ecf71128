"""What a user can choose about a client."""

import math
from dataclasses import dataclass, field

from canfs.isobus.client.charset import check_charset
from canfs.isobus.link.options import NodeOptions, check_range
from canfs.isobus.protocol.codes import MAX_DATA


@dataclass(frozen=True)
class ClientOptions:
    node: NodeOptions = field(default_factory=NodeOptions)
    server: int | None = None
    """An address if below 256, else a NAME."""
    timeout: float = 30.0
    max_message: int = MAX_DATA
    """The most file bytes in one request or response."""
    shortcuts: bool = True
    """Whether to go beyond the standard with a server that is a canfs."""
    charset: str | None = None
    """How the server's names are encoded, if not as its version says."""

    def __post_init__(self) -> None:
        if self.charset is not None:
            check_charset(self.charset)
        check_range("server", self.server, 0, 2**64 - 1)
        check_range("timeout", self.timeout, 0, math.inf)
        check_range("max_message", self.max_message, 1, MAX_DATA)
