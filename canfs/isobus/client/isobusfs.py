"""can-utils' isobusfs-srv, which pads its fields as a C compiler does and cannot write."""

from canfs.isobus.client.dialect import Dialect
from canfs.isobus.protocol.codes import MAX_DATA, Attributes, Command
from canfs.isobus.protocol.packet import FRAME_SIZE, Packet
from canfs.isobus.protocol.requests import Open, Read

_PADDING_AT = 3
_PATH_LENGTH = slice(12, 14)
_OVERHEAD = 16


def recognises(data: bytes) -> bool:
    """By its answer to Get Current Directory, whose path starts one byte late."""
    return (
        data[:1] == bytes([Command.GET_CURRENT_DIRECTORY])
        and len(data) == _OVERHEAD + int.from_bytes(data[_PATH_LENGTH], "little")
        and data[14:16] == b"\\\\"
    )


class Isobusfs(Dialect):
    read_only = True  # a mere open for reading and writing would empty the file
    has_volume_status = False
    remembers_requests = False
    listing_budget = MAX_DATA

    def encode(self, request: Packet) -> bytes:
        data = request.encode()
        padded = data[:_PADDING_AT] + b"\xff" + data[_PADDING_AT:]
        if isinstance(request, Open):
            return padded[: max(FRAME_SIZE, 6 + len(request.path))]
        return padded[:FRAME_SIZE] if isinstance(request, Read) else data

    def decode(self, data: bytes) -> Packet:
        if data and data[0] in (Command.READ, Command.GET_CURRENT_DIRECTORY):
            data = data[:_PADDING_AT] + data[_PADDING_AT + 1 :]
        return super().decode(data)

    def volume_attributes(self, reported: Attributes) -> Attributes:
        """What it reports is leftover memory."""
        return Attributes.LONG_NAMES | Attributes.CASE_SENSITIVE | Attributes.NOT_REMOVABLE
