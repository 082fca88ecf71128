"""A tractor's terminal in memory: a second opinion on ISO 11783-13, with other makers' quirks.

It is written from the standard, and shares only the link layer with canfs.
"""

from tests.support.terminal.commands import Listed, Request
from tests.support.terminal.ecu import Terminal
from tests.support.terminal.quirks import KINDS, Quirks
from tests.support.terminal.stick import Stick

__all__ = ["KINDS", "Listed", "Quirks", "Request", "Stick", "Terminal"]
