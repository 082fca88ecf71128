"""Failures of the line itself, which every back end reports alike."""

OUTAGE = {"outage": True}
"""The `extra` of a warning that the line or the server is away, and that we wait for it."""


class BusError(ConnectionError):
    """The adapter cannot be opened, or went away. Its text names the cause and the cure."""


class BadOption(ValueError):
    """An option that this kind of line cannot take. Its text names the option and the cure."""
