"""Programs that work on the same few names at once, and are killed in mid-call."""

import contextlib
import os
import random

import pytest
import trio

from canfs.vfs.deliver import naming
from canfs.vfs.metadata import Metadata
from tests.support.terminal import Terminal
from tests.vfs.harness import APPEND, REPLACE, at, mounted

NAMES = ["A", "B", "D", "D/A", "E", "E/A"]
FLAGS = [APPEND, REPLACE, os.O_RDONLY, os.O_RDWR | os.O_CREAT]


async def program(fs, dice):
    files = []

    async def open_one():
        files.append(await fs.open(path(), dice.choice(FLAGS), Metadata(0o644)))

    def path():
        return at(dice.choice(NAMES))

    def number():
        return dice.choice([0, 5, 150, 700])

    on_names = [
        open_one,
        open_one,
        lambda: fs.mkdir(at(dice.choice("DE"))),
        lambda: fs.rmdir(path()),
        lambda: fs.unlink(path()),
        lambda: fs.rename(path(), path()),
        lambda: fs.list(path()[:-1]),
        lambda: fs.set_metadata(path(), Metadata(dice.choice([0o444, 0o644, 0o644]))),
        lambda: trio.sleep(dice.random()),
    ]
    on_files = [
        lambda: dice.choice(files).write(number(), dice.randbytes(number())),
        lambda: dice.choice(files).write(0, dice.randbytes(number())),
        lambda: dice.choice(files).read(number(), number()),
        lambda: dice.choice(files).truncate(number()),
        lambda: dice.choice(files).flush(),
        lambda: files.pop().release(),
    ]
    for _ in range(40):
        patience = dice.choice([60, 60, 60, dice.random() / 20])
        with trio.move_on_after(patience) as scope, contextlib.suppress(OSError):
            await dice.choice(on_names + on_files * 2 * bool(files))()
        assert not (scope.cancelled_caught and patience == 60), "a call never ended"
        if scope.cancelled_caught and files:
            files[-1].abandon()
    for file in files:
        await file.release()


async def view(shell, folder=""):
    found = {}
    for stat in await shell.fs.list(at(folder)):
        path = folder + stat.name
        found[path] = None if stat.is_dir else await shell.cat(path)
        found |= await view(shell, path + "/") if stat.is_dir else {}
    return found


@pytest.mark.parametrize("seed", range(6))
async def test_everything_ends_and_nothing_is_left(autojump_clock, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(naming, "DOWNLOAD_LIMIT", 200)
    terminal = Terminal(["v4", "oldest", "v3"][seed % 3])
    async with mounted(terminal, paced=True, home=tmp_path) as shell:
        async with trio.open_nursery() as nursery:
            for number in range(4):
                nursery.start_soon(program, shell.fs, random.Random(f"{seed}/{number}"))
            await trio.sleep(1)
            terminal.forget()
        await trio.sleep(15)
        assert (shell.fs.pending_bytes, terminal.handles) == (0, {})
        assert not [path for path in shell.stick.tree() if path.endswith(".TMP")]
        assert await view(shell) == shell.stick.tree()
