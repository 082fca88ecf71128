"""The 64-bit NAME by which an ECU is known (ISO 11783-5). The lower number wins an address."""

FILE_SERVER_FUNCTION = 61
UNSPECIFIED_FUNCTION = 255
MAX_MANUFACTURER = 2047
IDENTITY_MASK = 2**21 - 1

_AGRICULTURE = 2


class Name(int):
    __slots__ = ()

    @classmethod
    def build(cls, identity: int, manufacturer: int, function: int) -> "Name":
        """A self-configurable NAME in the agricultural industry group."""
        return cls(1 << 63 | _AGRICULTURE << 60 | function << 40 | manufacturer << 21 | identity)

    def with_identity(self, identity: int) -> "Name":
        return Name(self & ~IDENTITY_MASK | identity & IDENTITY_MASK)

    @property
    def identity(self) -> int:
        return self & IDENTITY_MASK

    @property
    def manufacturer(self) -> int:
        return (self >> 21) & MAX_MANUFACTURER

    @property
    def function(self) -> int:
        return (self >> 40) & 0xFF

    def __str__(self) -> str:
        return f"{self:016X}"
