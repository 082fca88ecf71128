"""The errors that mounting and unmounting raise by themselves."""


class MountError(OSError):
    """Its text names the cause and the cure."""


class NoDaemon(MountError):
    """No process answers for this mount."""
