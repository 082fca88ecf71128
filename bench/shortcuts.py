"""What grown, edited and touched files cost with a server that is not canfs."""

import random
import shlex
import time

from bench.figure import OF_A_COPY, Figure
from bench.stage import LISTINGS_EXPIRE, frames_for, open_stage
from tests.support.processes import CANFS
from tests.support.terminal import Terminal

_NAMES = [f"TLG{number:05}.BIN" for number in range(5)]
_SIZE = 40_000
_NEXT_STAMP = 2.1  # so that the terminal's clock tells one change from the next


def _grown(data):
    return data + random.Random(data).randbytes(len(data) // 20)


def _edited(data):
    middle = len(data) // 2
    return data[:middle] + b"8 bytes!" + data[middle + 8 :]


def _share(work, run, files, target):
    whole = sum(frames_for(len(data)) for data in files.values())
    beside = f"{len(run.frames):,} frames; the bytes are {whole:,}"
    return Figure(work, 100 * len(run.frames) / whole, OF_A_COPY, beside, at_most=target)


def _contents(folder):
    return {name: (folder / name).read_bytes() for name in _NAMES}


def any_terminal():
    """five files of 40 kB sent again, after they grew, changed or were touched"""
    terminal, rsync = Terminal("v3"), "rsync -a logs/ mnt/"
    cases = (
        ("Grown by 5%, then `rsync -a`", _grown, rsync, 10),
        ("Grown by 5%, then `cp`", _grown, "cp logs/* mnt/", 10),
        ("8 bytes changed in each, then `rsync -a`", _edited, rsync, 10),
        ("Only touched, then `rsync -a`", bytes, rsync, 5),
    )
    with open_stage() as stage:
        stage.make("logs/TLG{:05}.BIN", _SIZE, len(_NAMES))
        logs, in_terminal = stage.folder / "logs", stage.host(terminal)
        stage.start_mount()
        stage.shell(rsync)
        for work, change, command, target in cases:
            stage.start_mount()
            time.sleep(_NEXT_STAMP)
            for name, data in _contents(logs).items():
                (logs / name).write_bytes(change(data))
            run, files = stage.run(command), _contents(logs)
            assert in_terminal(terminal.stick.tree) == files
            yield _share(work, run, files, target)


def append_only():
    """five logs of 40 kB fetched again with --append-only, after they grew"""
    files = {name: random.Random(name).randbytes(_SIZE) for name in _NAMES}
    terminal, flag = Terminal("v3", files), ("--append-only", "TLG*.BIN")
    with open_stage() as stage:
        in_terminal, rsync = stage.host(terminal), "rsync -a mnt/ synced/"
        time.sleep(_NEXT_STAMP)
        stage.start_mount(100, *flag)
        stage.shell(f"{rsync}; cp -a synced got")
        files = {name: _grown(data) for name, data in files.items()}
        for name, data in files.items():
            in_terminal(terminal.stick.put, name, data)
        time.sleep(LISTINGS_EXPIRE)
        run = stage.run(rsync)
        assert _contents(stage.folder / "synced") == files
        yield _share("Grown by 5%, `rsync -a` from the mount", run, files, 10)
        stage.mount.stop()
        get = [*CANFS, "get", stage.relay.url, *(f"/{name}" for name in _NAMES), "got", *flag]
        run = stage.run(shlex.join(get))
        assert _contents(stage.folder / "got") == files
        yield _share("Grown by 5%, `canfs get`", run, files, 10)
