"""`canfs get` and `canfs put`."""

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import nullcontext
from typing import Any, TextIO

import click

import canfs
from canfs import backends, disk
from canfs.cli import by_name, options, toolbox
from canfs.cli.progress import Display, quiet_flag
from canfs.errors import BadOption
from canfs.library.connection import find
from canfs.library.download import download, stream
from canfs.library.paths import split
from canfs.library.transfers import Failures, Targets, names_content
from canfs.library.upload import upload, upload_stream

_STANDARD_STREAM = "-"

_shared_flags = options.stack(
    toolbox.exclude_flag,
    toolbox.dry_run_flag,
    quiet_flag,
    toolbox.habitual_recursive_flag,
    toolbox.flags,
)


@click.command(
    epilog="""\b
Examples:
  canfs get can0 /TASKDATA/TASKDATA.XML .
  canfs get can0 /TASKDATA /LOGS . --append-only 'TLG*.BIN' --exclude '*.TMP'
  canfs get can0 /TASKDATA/TASKDATA.XML - | less"""
)
@options.bus_argument
@click.argument("remotes", nargs=-1, metavar="REMOTE...", type=toolbox.REMOTE)
@click.argument("local", type=click.Path(readable=False))
@click.option("-f", "--force", is_flag=True, help="Copy every byte again: skip and resume nothing.")
@options.append_only_flag
@_shared_flags
def get(bus: str, remotes: tuple[str, ...], local: str, **flags: Any) -> None:
    """Copy files and folders from the server.

    As with cp -r, the copies go into LOCAL if that is a folder, and FOLDER/. means what FOLDER
    holds. A LOCAL of - is standard output. Within a folder, files whose size and time have not
    changed are skipped. After an interruption, the same command goes on where it stopped.
    """
    if not remotes:  # click gives a lone path to LOCAL, and would ask for REMOTE
        click.get_current_context().fail("missing argument 'LOCAL'; the current folder is '.'")
    if not local:
        click.get_current_context().fail("LOCAL is empty; the current folder is '.'")
    if local == _STANDARD_STREAM:
        flags["quiet"] |= _standard(sys.stdout, "output").isatty()
        _transfer(bus, flags, stream, remotes, _write_out, resumes=False)
        return
    os.stat(os.path.dirname(os.path.abspath(local)))  # no need to find a server to say this
    if len(remotes) > 1 and not os.path.isdir(local):
        raise OSError(errno.ENOENT, "no such folder; several sources need one", local)
    _refuse_namesakes(remotes, str)
    _transfer(bus, flags, download, remotes, local)


@click.command(
    epilog="""\b
Examples:
  canfs put can0 field.xml /
  canfs put can0 maps/. field.xml /TASKDATA --dry-run
  date | canfs put can0 - /STAMP.TXT"""
)
@options.bus_argument
@click.argument("sources", nargs=-1, metavar="LOCAL...", type=click.Path(readable=False))
@click.argument("remote", type=toolbox.REMOTE)
@click.option("-f", "--force", is_flag=True, help="Copy every byte again: resume nothing.")
@click.option(
    "--record-size",
    type=options.whole_number(1, 65_536),
    metavar="BYTES",
    help="On ECMA-85, store a flat file of records of this size.",
)
@_shared_flags
def put(bus: str, sources: tuple[str, ...], remote: str, **flags: Any) -> None:
    """Copy files and folders to the server.

    As with cp -r, the copies go into REMOTE if that is a folder, and FOLDER/. means what FOLDER
    holds. A LOCAL of - is standard input, which is read to its end first. An old file is replaced
    only once the new one is whole. After an interruption, the same command goes on where it
    stopped.
    """
    if not sources:
        click.get_current_context().fail("missing argument 'REMOTE'; the top folder is '/'")
    if sources == (_STANDARD_STREAM,):
        with tempfile.TemporaryFile() as held:
            shutil.copyfileobj(_standard(sys.stdin, "input").buffer, held)
            held.flush()
            _transfer(bus, flags, upload_stream, (held.fileno(),), remote)
        return
    if _STANDARD_STREAM in sources:
        click.get_current_context().fail("- has no name, so it cannot be one of several sources")
    if len(sources) == 1:
        os.stat(sources[0])  # no need to find a server to say this
    _refuse_namesakes(sources, str if backends.is_filestore(bus) else str.casefold)

    async def into_folder(connection: canfs.Connection) -> None:
        entry = await find(connection, split(remote))
        if not (entry and entry.is_dir):
            raise OSError(errno.ENOENT, "no such folder; create it with 'canfs mkdir'", remote)

    _transfer(bus, flags, upload, sources, remote, first=into_folder if sources[1:] else None)


def _refuse_namesakes(sources: tuple[str, ...], key: Callable[[str], str]) -> None:
    taken: dict[str, str] = {}
    for source in sources:
        if not names_content(source):
            first = taken.setdefault(key(os.path.basename(source.rstrip("/"))), source)
            if first != source:
                message = f"{source} would replace the copy of {first}; give each its own target"
                click.get_current_context().fail(message)


def _standard(file: TextIO | None, kind: str) -> TextIO:
    if file is None:
        raise BadOption(f"standard {kind} is closed; name a file instead of -")
    return file


async def _write_out(data: bytes) -> None:
    def write() -> None:
        sys.stdout.buffer.write(data)
        sys.stdout.buffer.flush()

    try:
        await disk.run_blocking(write)
    except OSError as error:
        error.filename = "/dev/stdout"  # or the temporary copy would get the blame
        raise


def _transfer(
    bus: str,
    flags: dict[str, Any],
    copy: Callable[..., Awaitable[None]],
    sources: tuple[Any, ...],
    target: Any,
    *,
    first: Callable[[canfs.Connection], Awaitable[None]] | None = None,
    resumes: bool = True,
) -> None:
    if backends.is_filestore(bus):
        whole = by_name.put if copy in (upload, upload_stream) else by_name.get
        display = Display(quiet=flags["quiet"], dry_run=flags["dry_run"])
        with toolbox.resumable() if resumes and copy is not upload_stream else nullcontext():
            whole(bus, sources, target, display, flags)
        return
    if flags.pop("record_size", None):
        raise BadOption("--record-size means nothing except on ECMA-85; leave it out")
    choices, targets = toolbox.take_choices(flags), Targets()
    display = Display(quiet=flags.pop("quiet"), dry_run=choices["dry_run"])

    async def work(connection: canfs.Connection) -> None:
        if first:
            await first(connection)
        with display.showing():
            for source in sources:
                with Failures(display).tolerated():
                    await copy(connection, source, target, display, targets=targets, **choices)

    with toolbox.resumable() if resumes else nullcontext():
        toolbox.run(bus, flags, work)
