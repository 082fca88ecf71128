"""The ways in which file servers differ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Quirks:
    version: int = 4
    """2 has 31-character names and no Volume Status. Below 4, names are Latin-1."""
    short_names: bool = False
    """Upper-case 8.3 names only."""
    case_sensitive: bool = False
    charset: str | None = None
    """What it encodes names in, whatever its version says."""
    upper_case: bool = False
    """Stores long names with a to z in upper case (2011 A.1)."""
    plain_first_letter: bool = False
    """A name must start with a letter, a digit or `_` (2007 A.2.2.2)."""
    directory_has_volume: bool = True
    """Or the current directory is given as `\\DIR` (2007 C.2.2.1)."""
    etp: str = "works"
    """Or "refused" with an abort, or "ignored". Either way an answer is at most one TP message."""
    big_read_error: int = 0
    """The error for a Read of more than fits one answer, where 0 gives a short read."""
    window: int | None = None
    handles: int = 32
    truncates: bool = True
    """Whether a write-only open empties the file."""
    open_files_stay: bool = False
    """Refuses to move or delete an open file."""
    busy_seconds: float = 0
    """How long Move, Delete and the Close of a changed file take."""
    clock: bool = True
    longest_read: int = 65530
    end_of_file: str = "standard"
    """ "standard": a short read, then error 45. "early": 45 comes with the last data.
    "count-ffff": 45 comes with that count. "silent": no error, and a count of 0."""
    folder_seek: bool = True
    tan_ff_bug: bool = False
    """Answers TAN 0xFF with what it stored for 0xFE, as some CCI terminals do."""


KINDS = {
    "v4": Quirks(),
    "v3": Quirks(version=3, truncates=False),
    "v3-truncates": Quirks(version=3),
    "v2": Quirks(version=2, truncates=False),
    "8.3": Quirks(version=3, short_names=True, truncates=False),
    "upper-case": Quirks(version=3, upper_case=True, truncates=False),
    "strict-v2": Quirks(
        version=2, plain_first_letter=True, directory_has_volume=False, truncates=False
    ),
    "case-sensitive": Quirks(case_sensitive=True),
    "refuses-etp": Quirks(etp="refused"),
    "ignores-etp": Quirks(etp="ignored"),
    "small-buffer": Quirks(version=3, etp="refused", big_read_error=43),
    "window-1": Quirks(window=1),
    "window-16": Quirks(window=16),
    "two-handles": Quirks(handles=2),
    "never-truncates": Quirks(truncates=False),
    "open-files-stay": Quirks(open_files_stay=True),
    "busy": Quirks(busy_seconds=3),
    "no-clock": Quirks(clock=False),
    "short-reads": Quirks(longest_read=500),
    "eof-early": Quirks(end_of_file="early"),
    "eof-count-ffff": Quirks(end_of_file="count-ffff"),
    "eof-silent": Quirks(end_of_file="silent"),
    "no-folder-seek": Quirks(folder_seek=False),
    "tan-ff-bug": Quirks(version=3, tan_ff_bug=True),
    "oldest": Quirks(
        version=2,
        short_names=True,
        etp="ignored",
        window=16,
        handles=2,
        truncates=False,
        open_files_stay=True,
        clock=False,
        end_of_file="early",
        folder_seek=False,
    ),
}
