"""Every failure as one line with its cause and cure, and an exit code that a script can act on."""

import errno
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import IntEnum

import click

from canfs.cli.logs import escape
from canfs.errors import BadOption, BusError
from canfs.store import Unreachable, VolumeGone, WritesLost

_log = logging.getLogger(__name__)


class Exit(IntEnum):
    OK = 0
    FAILED = 1
    USAGE = 2
    NO_BUS = 3
    NO_SERVER = 4
    NOT_FOUND = 5
    FULL = 6
    REFUSED = 7
    INTERRUPTED = 130
    BROKEN_PIPE = 141
    TERMINATED = 143


class Failure(Exception):
    """Ends a command with `message`, which names the cause and the cure."""

    def __init__(self, message: str, code: Exit = Exit.FAILED) -> None:
        super().__init__(message)
        self.code = code


_CODES = {
    errno.ENOENT: Exit.NOT_FOUND,
    errno.ENOSPC: Exit.FULL,
    errno.EDQUOT: Exit.FULL,
    errno.EACCES: Exit.REFUSED,
    errno.EPERM: Exit.REFUSED,
    errno.EROFS: Exit.REFUSED,
    errno.EBUSY: Exit.REFUSED,
}

# For errors that carry only the C library's text. The others bring their own cure.
_CURES = {
    errno.ENOENT: "check the path",
    errno.ENOTDIR: "check the path: a part of it is a file",
    errno.EISDIR: "name a file",
    errno.EEXIST: "choose another name, or remove what is there",
    errno.ENOTEMPTY: "empty it first",
    errno.ENOSPC: "free some space and run the command again",
    errno.EDQUOT: "free some space and run the command again",
    errno.EACCES: "check that it is not read-only, in use or another owner's",
    errno.EPERM: "check that it is not read-only or another owner's",
    errno.EROFS: "use a volume that can be written",
    errno.EBUSY: "try again when it is no longer in use",
    errno.EINVAL: "check that the volume can hold this name",
    errno.ENAMETOOLONG: "use a shorter name",
    errno.EFBIG: "split the file: the limit is 4 GiB",
    errno.EOPNOTSUPP: "this server cannot do that",
    errno.EIO: "try again, with -v for details",
}


def describe(error: BaseException) -> tuple[str, int]:
    """The line to show for `error`, escaped, and the exit code."""
    line, code = _describe(_cause(error))
    return escape(line), code


def report(error: BaseException) -> int:
    """Show `error` on standard error and return its exit code."""
    line, code = describe(error)
    if line:
        with suppress(OSError):
            click.echo(f"canfs: {line}", err=True)
    return code


def exit_code_of(command: Callable[[], int | None]) -> int:
    """Run `command`, reporting whatever it raises."""
    try:
        code = command() or 0
        if sys.stdout:
            sys.stdout.flush()  # so that a full disk is reported here, not by the interpreter
    except BaseException as error:
        _log.debug("the command failed", exc_info=True)
        try:
            code = report(error)
        except KeyboardInterrupt as again:  # timeout(1) signals its command, and then their group
            code = report(again)
        _drop_unwritable_output()
    return code


def _drop_unwritable_output() -> None:
    try:
        if sys.stdout:
            sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _cause(error: BaseException) -> BaseException:
    """The member of an exception group that says the most."""
    if not isinstance(error, BaseExceptionGroup):
        return error
    causes = [_cause(member) for member in error.exceptions]
    telling = (KeyboardInterrupt, Failure, click.ClickException, OSError)
    return next((c for kind in telling for c in causes if isinstance(c, kind)), causes[0])


def _describe(error: BaseException) -> tuple[str, int]:
    match error:
        case Failure():
            return str(error), error.code
        case BadOption():
            return str(error), Exit.USAGE
        case click.exceptions.Exit():
            return "", error.exit_code
        case SystemExit(code=None | int() as code):
            return "", code or 0
        case SystemExit():
            return str(error.code), Exit.FAILED
        case KeyboardInterrupt() | click.Abort():
            return "interrupted", Exit.INTERRUPTED
        case BrokenPipeError():
            return "", Exit.BROKEN_PIPE
        case click.UsageError():
            command = error.ctx.command_path if error.ctx else "canfs"
            message = " ".join(error.format_message().split()).rstrip(".")
            joint = " See" if message.endswith(("?", "?)")) else "; see"
            if message[1:2].islower():  # click's own sentences, but not an ARGUMENT
                message = message[0].lower() + message[1:]
            return f"{message}{joint} '{command} --help'", Exit.USAGE
        case click.ClickException():
            return error.format_message(), error.exit_code
        case OSError():
            return _os_error_line(error), _os_error_code(error)
    return (
        f"internal error ({type(error).__name__}: {error}); "
        "run the command again with -vv and report what it prints",
        Exit.FAILED,
    )


def _os_error_line(error: OSError) -> str:
    line = error.strerror or str(error) or type(error).__name__
    if error.errno in _CURES and line == os.strerror(error.errno):
        line += f"; {_CURES[error.errno]}"
    names = [str(name) for name in (error.filename, error.filename2) if name is not None]
    return f"{' -> '.join(names)}: {line}" if names else line


def _os_error_code(error: OSError) -> Exit:
    if isinstance(error, BusError):
        return Exit.NO_BUS
    if isinstance(error, Unreachable | VolumeGone | WritesLost):
        return Exit.NO_SERVER
    return _CODES.get(error.errno or 0, Exit.FAILED)
