"""What programs see of a file beside its bytes, and what of that they can set."""

from dataclasses import dataclass, replace


@dataclass(frozen=True, slots=True)
class Metadata:
    """What the store cannot hold. None means unknown or, in a change, leave as it is."""

    mode: int | None = None
    """Permission bits only."""
    uid: int | None = None
    gid: int | None = None
    mtime_ns: int | None = None

    def __or__(self, change: "Metadata") -> "Metadata":
        return replace(self, **change.given)

    @property
    def given(self) -> dict[str, int]:
        return {
            name: value for name in self.__slots__ if (value := getattr(self, name)) is not None
        }

    @property
    def protects(self) -> bool:
        """Whether the mode stands for the store's read-only attribute."""
        return self.mode is not None and not self.mode & 0o200


NOTHING = Metadata()


@dataclass(frozen=True, slots=True)
class Stat:
    name: str
    is_dir: bool
    size: int
    mtime_ns: int
    read_only: bool = False
    hidden: bool = False
    mode: int | None = None
    """The kept permission bits. Where these three are None, the mount's options decide."""
    uid: int | None = None
    gid: int | None = None
    stamp: int | None = None
    """The server's own. None without a clock, and after a change of ours until it is fetched."""
    ctime_ns: int | None = None
    """The last change of content or metadata, the same after a remount. None: as `mtime_ns`."""

    def __or__(self, change: Metadata) -> "Stat":
        return replace(self, **change.given)  # type: ignore[arg-type]
