"""Seeded work on a spool ends as it does in a local folder, through kills, cuts and a full stick.

The simulation's programs each keep to their own files. Here a few names are used again and again.
"""

import contextlib
import errno
import os
import random

import pytest
import trio

from tests.farm.farm import KEEP, at, noise, usb
from tests.support.library import local_tree
from tests.support.scheduling import scheduled_by
from tests.support.tractors import Y2K

FOLDERS = ["D", "E", "D/S", "E/S"]
FILES = [f"{folder}{name}" for folder in ("", "", "D/", "E/", "D/S/") for name in "abc"]
CLOCKS = [{}, {}, {"quirks": "no-clock"}, {"stopped_at": Y2K}]
SIZES = [1, 20, 20, 1500, 20_000]


class Day:
    """Each step is done to the folder first. Only one that works there is done to the mount."""

    def __init__(self, farm, tractor, root, dice):
        self.farm, self.tractor, self.root, self.dice = farm, tractor, root, dice
        self.mounted = contextlib.AsyncExitStack()
        self.sh = None

    async def step(self):
        dice = self.dice
        work = dice.choice([self.append, self.cp, self.replace, self.mv, self.rm, self.edit])
        work = dice.choice([work] * 4 + [self.mkdir, self.mv_folder, self.look])
        paths = dice.sample(FOLDERS if work in (self.mkdir, self.mv_folder) else FILES, 2)
        trouble = dice.choice([self.wait, self.wait, self.cut_the_power, self.remount])
        await (trouble() if dice.random() < 0.25 else work(*paths))

    def works_locally(self, call, *paths):
        with contextlib.suppress(OSError):
            call(*(self.root / path for path in paths))
            return True
        return False

    def writes_locally(self, path, mode, offset=0):
        data = self.dice.randbytes(self.dice.choice(SIZES))
        with contextlib.suppress(OSError), (self.root / path).open(mode) as file:
            file.seek(offset)
            file.write(data)
            return data
        return None

    async def append(self, path, _):
        if data := self.writes_locally(path, "ab"):
            await self.sh.append(path, data)

    async def cp(self, path, _):
        if data := self.writes_locally(path, "wb"):
            await self.sh.cp(path, data)

    async def replace(self, path, _):
        await self.cp(f"{path}.tmp", None)
        await self.mv(f"{path}.tmp", path)

    async def edit(self, path, _):
        offset = self.dice.choice([0, 3, 2000])
        if self.dice.random() < 0.5:
            if self.works_locally(lambda file: os.truncate(file, offset), path):
                await self.sh.truncate(path, offset)
        elif data := self.writes_locally(path, "r+b", offset):
            async with self.sh.open(path, os.O_RDWR) as file:
                await file.write(offset, data)

    async def mv(self, source, target):
        if source != target and self.works_locally(os.rename, source, target):
            await self.sh.mv(source, target)

    async def mv_folder(self, source, target):
        await self.mv(source, target)

    async def rm(self, path, _):
        if self.works_locally(os.unlink, path):
            await self.sh.fs.unlink(at(path))

    async def mkdir(self, path, _):
        if self.works_locally(os.mkdir, path):
            await self.sh.fs.mkdir(at(path))

    async def look(self, path, _):
        local, found = self.root / path, await self.sh.find(path)
        assert (found and found.size) == (local.stat().st_size if local.exists() else None)
        try:
            assert not found or await self.sh.cat(path) == local.read_bytes()
        except OSError as error:
            if error.errno != errno.EIO or self.tractor.node:
                raise

    async def wait(self):
        await trio.sleep(self.dice.choice([0.5, 2.01, 12]))

    async def cut_the_power(self):
        """After some more requests."""
        last, keep = len(self.tractor.requests) + self.dice.randrange(25), self.dice.choice(KEEP)

        def after(_, answer):
            if len(self.tractor.requests) > last:
                self.tractor.after = None
                self.tractor.power_off(keep)
            return answer

        await self.power_on()
        self.tractor.after = after

    async def power_on(self):
        self.tractor.after = None
        if not self.tractor.node:
            await self.farm.ignition_on()

    async def remount(self):
        home = self.farm.as_if_killed() if self.dice.random() < 0.5 else self.farm.home
        self.farm.cable_to(None)
        await self.mounted.aclose()
        self.farm.home = home
        self.farm.cable_to(self.tractor)
        self.sh = await self.mounted.enter_async_context(self.farm.mount(spool=True))


@pytest.fixture(params=range(12))
def seed(request):
    with scheduled_by(request.param):
        yield request.param


async def test_a_day_ends_as_in_a_local_folder(autojump_clock, farm, tmp_path, seed):
    dice, root = random.Random(seed), tmp_path / "folder"
    files = {path: noise(dice.choice(SIZES), path) for path in ("README", "a", "D/a", "D/S/b")}
    for path, data in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_bytes(data)
    stick = usb(files | {"BALLAST": bytes(500_000)})
    tractor = await farm.tractor(stick, **dice.choice(CLOCKS))
    stick.capacity = stick.used + dice.choice([10**6, 100, 30_000])
    await farm.visit(spool=True)
    day = Day(farm, tractor, root, dice)
    async with day.mounted:
        await day.remount()
        for _ in range(90):
            await day.step()
        await day.power_on()
        stick.delete("BALLAST")
        await trio.sleep(70)
        await day.sh.deliver()
    assert stick.tree() == local_tree(root)
