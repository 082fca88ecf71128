"""Where canfs keeps its files, by the XDG base directory rules."""

import contextlib
import os
from pathlib import Path


def state_dir() -> Path:
    """For what is worth keeping: times, modes and spools."""
    return _private_dir("XDG_STATE_HOME", "~/.local/state")


def cache_dir() -> Path:
    """For what can be fetched again."""
    return _private_dir("XDG_CACHE_HOME", "~/.cache")


def _private_dir(variable: str, default: str) -> Path:
    base = os.environ.get(variable, "")
    if not os.path.isabs(base):
        base = os.path.abspath(os.path.expanduser(default))
    directory = Path(base, "canfs")
    # Whoever writes there first reports the failure, and knows whether it is fatal.
    with contextlib.suppress(OSError):
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    return directory
