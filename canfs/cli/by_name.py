"""`get`, `put`, `rm` and `ls` on a filestore, which has whole files by name and nothing else."""

from __future__ import annotations

import errno
import json
import os
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click
from rich.filesize import decimal

from canfs import backends
from canfs.cli import logs, toolbox
from canfs.cli.signals import run_job
from canfs.errors import BadOption
from canfs.library.transfers import Choices, Failures

if TYPE_CHECKING:
    from canfs.cli.progress import Display
    from canfs.ecma85.client import Client, Description

Write = Callable[[bytes], Awaitable[None]]

_ROOTS = ("/", ".", "/.", "./")


def get(
    bus: str, remotes: tuple[str, ...], local: str | Write, display: Display, flags: dict[str, Any]
) -> None:
    if flags["append_only"]:
        raise BadOption("--append-only needs partial reads, which ECMA-85 lacks; leave it out")
    choices = _choices(flags)
    names = [_name(remote) for remote in remotes]

    async def fetch(client: Client, name: str) -> None:
        if choices.dry_run:
            await client.describe(name)
            display.started(f"/{name}")
        elif callable(local):
            display.started(f"/{name}")
            await client.stream(name, local, display)
        else:
            target = _local_path(local, name)
            display.started(f"/{name}")
            await client.get(name, target, display, force=choices.force)

    _each(bus, flags, display, choices, names, fetch)


def put(
    bus: str, sources: tuple[str | int, ...], remote: str, display: Display, flags: dict[str, Any]
) -> None:
    """A source is a path, or the open file that holds standard input."""
    record_size, choices = flags["record_size"], _choices(flags)
    if remote not in _ROOTS and len(sources) > 1:
        raise BadOption("ECMA-85 has no folders, so several sources can go only to /")
    by_name = {
        os.path.basename(source.rstrip("/"))
        if remote in _ROOTS and isinstance(source, str)
        else _name(remote): source
        for source in sources
    }

    async def send(client: Client, name: str) -> None:
        client.check_put(by_name[name], name, record_size)
        display.started(f"/{name}")
        if not choices.dry_run:
            await client.put(
                by_name[name], name, display, record_size=record_size, force=choices.force
            )

    _each(bus, flags, display, choices, list(by_name), send)


def rm(bus: str, paths: tuple[str, ...], force: bool, flags: dict[str, Any]) -> None:
    names = [_name(path) for path in paths]

    async def work(client: Client) -> None:
        async def delete(name: str) -> None:
            try:
                with _naming(name):
                    await client.delete(name)
            except OSError as error:
                if not (force and error.errno == errno.ENOENT):
                    raise

        await toolbox.for_each(names, delete)

    _run(bus, flags, work)


def ls(bus: str, path: str, human: bool, as_json: bool, flags: dict[str, Any]) -> None:
    name = _name(path)

    async def work(client: Client) -> None:
        with _naming(name):
            about = await client.describe(name)
        click.echo(_json(name, about) if as_json else _line(name, about, human))

    _run(bus, flags, work)


def _line(name: str, about: Description, human: bool) -> str:
    size = about.size_at_most
    bound = "-" if size is None else f"~{decimal(size) if human else size}"
    time = f"{about.modified:%Y-%m-%d %H:%M:%S}" if about.modified else "-"
    records = f"  (records of {about.record_size} bytes)" if about.record_size else ""
    return f"---  {bound}  {time:19}  {name}{records}"


def _json(name: str, about: Description) -> str:
    """As for any other server, with null for what the protocol does not tell."""
    entry = {
        "name": name,
        "path": f"/{name}",
        "is_dir": False,
        "size": None,
        "modified": about.modified and about.modified.isoformat(),
        "read_only": None,
        "hidden": None,
        "size_at_most": about.size_at_most,
        "record_size": about.record_size,
    }
    return json.dumps([entry], indent=2)


def _choices(flags: dict[str, Any]) -> Choices:
    choices = Choices(**toolbox.take_choices(flags))
    return replace(choices, force=choices.force or not choices.shortcuts)


def _name(remote: str) -> str:
    if remote in _ROOTS:
        raise BadOption("ECMA-85 has no folders and no listing; name a file, as in /NAME")
    return remote.removeprefix("/")


def _local_path(local: str, name: str) -> str:
    if os.path.isdir(local):
        return os.path.join(local, name)
    if local.endswith("/"):
        raise OSError(errno.ENOENT, "no such folder; create it first", local)
    return local


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not isinstance(error, ConnectionError) and not isinstance(error.filename, str):
            error.filename = f"/{name}"
        raise


def _each(
    bus: str,
    flags: dict[str, Any],
    display: Display,
    choices: Choices,
    names: list[str],
    copy: Callable[[Client, str], Awaitable[None]],
) -> None:
    async def work(client: Client) -> None:
        with display.showing():
            for name in names:
                if not choices.exclude.match((name,)):
                    with Failures(display).tolerated(), _naming(name):
                        await copy(client, name)

    _run(bus, flags, work)


def _run(bus: str, flags: dict[str, Any], work: Callable[[Client], Awaitable[None]]) -> None:
    logs.to_stderr_for_job(flags["verbose"])
    options = backends.ClientOptions.among(flags)

    async def connected() -> None:
        async with backends.open_filestore(bus, flags["volume"], options) as client:
            await work(client)

    run_job(connected)
