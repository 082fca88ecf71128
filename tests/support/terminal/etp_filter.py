"""Takes ETP away from a node, by keeping those frames from it."""

from canfs.isobus.link.frame import Frame, Kind

ETP_CONTROL, ETP_DATA = 0xC8, 0xC7
REQUEST_TO_SEND = 20
ABORT_FOR_LACK_OF_RESOURCES = bytes([0xFF, 2, 0xFF, 0xFF, 0xFF])


class WithoutEtp:
    """Wraps a `Bus`, and then stands in for the `Port` opened on it."""

    def __init__(self, bus, refuse, own_address):
        self.label, self.bitrate = bus.label, bus.bitrate
        self._bus, self._refuse, self._own_address = bus, refuse, own_address

    async def open(self):
        self._port = await self._bus.open()
        self.offer, self.close = self._port.offer, self._port.close
        return self

    async def receive(self):
        while True:
            if frames := [frame for frame in await self._port.receive() if self._passes(frame)]:
                return frames

    def receive_nowait(self):
        return [frame for frame in self._port.receive_nowait() if self._passes(frame)]

    def _passes(self, frame):
        _, group, destination, source = frame.identifier.to_bytes(4)
        if frame.kind is not Kind.EXTENDED or group not in (ETP_CONTROL, ETP_DATA):
            return True
        is_request = group == ETP_CONTROL and frame.data[0] == REQUEST_TO_SEND
        if self._refuse and is_request and destination == self._own_address():
            back = int.from_bytes([0x1C, ETP_CONTROL, source, destination])
            self._port.offer([Frame(back, ABORT_FOR_LACK_OF_RESOURCES + frame.data[5:])])
        return False
