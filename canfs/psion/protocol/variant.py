"""The two families of Psion. Each layer keeps what differs between them in a table of its own."""

from enum import Enum


class Variant(Enum):
    EPOC = "epoc"
    """Series 5, Revo, netBook."""
    SIBO = "sibo"
    """Series 3, Siena, Workabout."""


class Malformed(Exception):
    """The other end sent something that the protocol does not allow."""
