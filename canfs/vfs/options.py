"""What a user can choose about a filesystem."""

import pathlib
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Options:
    """Without one of the folders, nothing of that kind outlasts the filesystem."""

    volume: str | None = None
    all_volumes: bool = False
    read_only: bool = False
    unattended: bool = False
    """It may start before its terminal has finished booting. A spool implies this."""
    pinned: bool = False
    """Stay with the first medium, since half a job must not land on another."""
    state_dir: pathlib.Path | None = None
    cache_dir: pathlib.Path | None = None
    spool_dir: pathlib.Path | None = None
    spool_limit: int | None = None
    shortcuts: bool = True
    append_only: Sequence[str] = ()

    @property
    def only_slot(self) -> str | None:
        """The volume that is shown, empty for the primary one. None if all are."""
        return None if self.all_volumes else self.volume or ""
