"""How a server that follows the standard is spoken to. `isobusfs` overrides this."""

from canfs.isobus.protocol.codes import Attributes
from canfs.isobus.protocol.extension import Outcome
from canfs.isobus.protocol.packet import Packet
from canfs.isobus.protocol.responses import decode_response
from canfs.isobus.two_nodes import is_marked


class Dialect:
    read_only = False
    has_volume_status = True
    remembers_requests = True
    """A repeated TAN is answered from memory, and a dead handle is reported."""
    listing_budget: int | None = None
    """Bytes, for a server that gives a folder in one answer rather than so many entries."""

    def encode(self, request: Packet) -> bytes:
        return request.encode()

    def decode(self, data: bytes) -> Packet:
        return Outcome.decode(data) if is_marked(data) else decode_response(data)

    def volume_attributes(self, reported: Attributes) -> Attributes:
        return reported
