"""The terminal as a process, which runs until SIGTERM."""

import argparse
import dataclasses
import json
from pathlib import Path

import trio

from canfs.cli.signals import run_service
from canfs.isobus.link.adapters import find_bus
from canfs.notify import notify
from tests.support.terminal import KINDS, Terminal


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bus")
    parser.add_argument("kind", choices=KINDS)
    parser.add_argument("--quirks", type=json.loads, default={}, help="changes to it, as JSON")
    parser.add_argument("--load", type=Path, help="a folder to fill the stick from")
    parser.add_argument("--save", type=Path, help="a folder to copy the stick to at the end")
    arguments = parser.parse_args()
    terminal = Terminal(dataclasses.replace(KINDS[arguments.kind], **arguments.quirks))
    for path in sorted(arguments.load.rglob("*")) if arguments.load else []:
        data = None if path.is_dir() else path.read_bytes()
        terminal.stick.put(path.relative_to(arguments.load).parts, data, stamp=path.stat().st_mtime)

    async def work():
        async with trio.open_nursery() as nursery:
            await terminal.start(nursery, find_bus(arguments.bus))
            notify("READY=1")

    run_service(work)
    for name, data in terminal.stick.tree().items() if arguments.save else []:
        path = arguments.save / name
        (path if data is None else path.parent).mkdir(parents=True, exist_ok=True)
        if data is not None:
            path.write_bytes(data)


main()
