"""What a backup remembers beyond its files: `.canfs/state.json`."""

import errno
import json
import logging
from dataclasses import asdict, dataclass, field
from typing import Self

from canfs.library.backup.ages import Spells
from canfs.library.fetch import Part

_log = logging.getLogger(__name__)

_FORMAT = 1


@dataclass
class State:
    """Paths are as `paths.join` gives them."""

    identity: str | None = None
    """Of the volume that `latest` shows."""
    capacity: int = 0
    removable: bool = False
    clock: tuple[float, bool, int | None] = (0, False, None)
    """The `facts` of its server's clock."""
    foreign: set[str] = field(default_factory=set)
    """Files that may be another stick's, or were edited here, however alike they look."""
    unsettled: set[str] = field(default_factory=set)
    """Files read so soon after a change that the next one could have kept the stamp."""
    parts: dict[str, list[Part]] = field(default_factory=dict)
    """Oldest first. Only the last may be resumed."""
    spells: Spells = field(default_factory=list)

    def encode(self) -> bytes:
        return json.dumps({"format": _FORMAT, **asdict(self)}, default=sorted).encode() + b"\n"

    @classmethod
    def decode(cls, data: bytes, name: str) -> Self:
        """A damaged state counts as none, which puts every file in doubt."""
        try:
            saved = json.loads(data)
            if saved["format"] > _FORMAT:
                raise OSError(errno.EINVAL, "was written by a newer canfs; upgrade this one", name)
            lead, runs, stuck_at = saved["clock"]
            return cls(
                saved["identity"],
                int(saved["capacity"]),
                saved["removable"],
                (lead, runs, stuck_at),
                set(saved["foreign"]),
                set(saved["unsettled"]),
                {path: [Part(**part) for part in parts] for path, parts in saved["parts"].items()},
                [(int(first), int(last)) for first, last in saved["spells"]],
            )
        except (ValueError, LookupError, TypeError, AttributeError):
            _log.warning("%s is damaged, so every file is fetched again and compared", name)
            return cls(removable=True)
