"""Two makes of file server and their CAN bus, behind the levers that `faults` pulls."""

import math
import os
import pathlib
import time
import zlib
from dataclasses import replace
from unittest import mock

import trio

from canfs import disk
from canfs.folder.files import DurableFile
from canfs.isobus.client.client import open_client
from canfs.isobus.client.options import ClientOptions
from canfs.isobus.link.options import NodeOptions
from canfs.isobus.protocol.codes import ErrorCode
from canfs.isobus.server.errors import Refused
from canfs.isobus.sim.bus import SimBus
from tests.support.message_bus import MessageBus
from tests.support.rig import Served
from tests.support.terminal import Stick
from tests.support.tractors import HOUR, Y2K, Cable, Tractor

ROOMY = 2**30
CLOCKS = ("right", "right", "right", "behind", "ahead", "still", "starts anew")
_CHANGES = {"write": (0x23,), "close": (0x24,), "move or delete": (0x30, 0x31)}


class CanCable:
    """From the computer to one machine's bus."""

    def __init__(self, machines, dice):
        self._has_frames = dice.random() < 0.25 or not all(each.has_etp for each in machines)
        self.loss = dice.choice([0, 0.002, 0.005] if self._has_frames else [0] * 5 + [0.02])
        self.digest = 0
        """Of every frame and its time, to show that a seed replays."""
        self.blocks = lambda frames: False
        """Asked for all that is sent, with how many CAN frames it is worth."""
        self._machines = machines
        self._dice = dice
        self._answer = self._adapter = None

    def lay(self):
        paced, duplication = self._dice.random() < 0.4, self._dice.choice([0, 0, 0.005])
        for machine in self._machines:
            seed = self._dice.getrandbits(32)
            bus = (
                SimBus(paced=paced, queue=256, seed=seed) if self._has_frames else MessageBus(seed)
            )
            machine.bus = bus
            bus.loss, bus.duplication, bus.drop = self.loss, duplication, self._drops
        self._bus, self._nowhere = self._machines[0].bus, SimBus(paced=False)

    def open_client(self, timeout):
        self._adapter = Cable(self._bus)
        node = NodeOptions(max_load=100, identity=1)
        return open_client(self._adapter, ClientOptions(node, timeout=timeout), wait=True)

    def kill_client(self):
        self._adapter.unplug()
        self._adapter.plug_in = lambda: None

    def move(self, machine):
        self._bus = machine.bus if machine else self._nowhere
        self._adapter.move(self._bus)

    async def go_dead(self, seconds):
        self._bus.outage = True
        await trio.sleep(seconds)
        self._bus.outage = False

    async def lose_adapter(self, machine, seconds):
        adapter = self._dice.choice([self._adapter, machine.server.adapter])
        adapter.unplug()
        await trio.sleep(seconds)
        adapter.plug_in()

    def lose_answer(self, change):
        """Returns an event that is set once it is lost. Setting it calls this off."""
        self._answer = _CHANGES[change], trio.Event()
        return self._answer[1]

    def _drops(self, frame):
        self.digest = hash(
            (self.digest, trio.current_time(), frame.identifier, zlib.crc32(frame.data))
        )
        if self._answer and frame.identifier >> 16 & 0xFF == 0xAB:
            commands, lost = self._answer
            if frame.data[0] in commands and not lost.is_set():
                lost.set()
                return True
        return self.blocks(1 + len(frame.data) // 9)


class MemoryStick(Stick):
    def __init__(self, label, name, files, removable=True):
        super().__init__(name, capacity=ROOMY, removable=removable)
        self.label = label
        self.terminal = None
        self._ballast = 0
        self._first_files = files

    def format(self, terminal, age):
        self.terminal = terminal
        for number, (path, data) in enumerate(self._first_files.items()):
            self.now = lambda number=number: terminal.stopped_at or terminal.now() - age(number)
            self.put(path, data)
        self.now = terminal.now

    @property
    def used(self):
        return super().used + self._ballast

    def limit(self, room):
        self._ballast = 0 if room is None else ROOMY - super().used - room

    def is_in_use(self, path):
        item = self.find(path)
        return any(each.item is item and each.writes for each in self.terminal.handles.values())


class OtherMake:
    """The independent terminal of tests/support, with one set of its quirks and some clock."""

    can_swap_while_on = True

    def __init__(self, kind, sticks, dice, *, fixed=None, **options):
        self.clock, self.has_shifted = dice.choice(CLOCKS), False
        offset = {"behind": -dice.choice([7, 300]), "ahead": 300}.get(self.clock, 0)
        self.server = terminal = Tractor(kind, sticks=[], clock_offset=offset, **options)
        if self.clock == "still":
            terminal.stopped_at = dice.choice([Y2K, terminal.now() - 99 * HOUR])
        quirks = terminal.quirks
        self.clock_works = quirks.clock and self.clock not in ("still", "starts anew")
        self.announces = quirks.version >= 3
        self.mangles_names = quirks.short_names or quirks.version < 3
        self.has_etp = quirks.etp == "works"
        self.volume = None
        self.sticks = [MemoryStick(*stick) for stick in sticks]
        self.fixed = fixed and MemoryStick("FLASH", "FLASH", fixed, removable=False)
        self._dice = dice
        self._boot()
        for stick in filter(None, [*self.sticks, self.fixed]):
            step = dice.choice([0, 194, 9000])
            first = dice.choice([3, 500, 200_000]) + 10 * len(self.sticks) * dice.random()
            stick.format(terminal, lambda number, first=first, step=step: first + number * step)
        for stick in filter(None, [self.sticks[0], self.fixed]):
            terminal.insert(stick)

    def patches(self):
        return []

    async def start(self, nursery):
        await self.server.start(nursery, self.bus)

    async def power_off(self, keep):
        self.server.power_off(keep)

    async def power_on(self):
        await self.server.restart(self._dice.choice([None, None, 0xF0, 0x90]))

    def prepare_to_boot(self):
        self._boot()
        if self.clock_works and self._dice.random() < 0.2:
            self.has_shifted = True
            self.server.shift_stamps(seconds := self._dice.choice([HOUR, -HOUR]))
            for stick in set(self.sticks) - set(self.server.sticks):
                for item in stick.root.walk():
                    item.stamp += seconds

    def forget(self, keep):
        self.server.forget(keep)

    def pull(self, stick, announce, keep):
        self.server.pull(stick, announce, keep)

    def insert(self, stick, announce):
        self.server.insert(stick, announce, place=0)

    def _boot(self):
        if self.clock == "starts anew":
            self.server.clock_offset += Y2K - self.server.now()


class FolderStick:
    def __init__(self, server, folder, label, name, files):
        self.label, self.name, self.folder = label, name, folder
        self.room = math.inf
        self._server = server
        folder.mkdir()
        for path, data in files.items():
            self.put(path, data)

    def put(self, path, data):
        (self.folder / path).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / path).write_bytes(data)
        self.stamp()

    def delete(self, path):
        (self.folder / path).unlink()
        self.stamp()

    def tree(self):
        return {
            str(path.relative_to(self.folder)): None if path.is_dir() else path.read_bytes()
            for path in self.folder.rglob("*")
        }

    def limit(self, room):
        self.room = math.inf if room is None else room

    def is_in_use(self, path):
        return any(self.folder / path == _path(file) for file in self._server.writers)

    def stamp(self, now=None):
        """Put the simulation's time in place of the real one, which is years later."""
        now, folders = now or time.time(), [self.folder]
        while folders:
            with os.scandir(folders.pop()) as entries:
                for entry in entries:
                    if entry.stat().st_mtime > now + 10**7:
                        os.utime(entry, (now, now))
                    if entry.is_dir():
                        folders.append(entry)


class OurServer:
    """canfs's server, on folders that lose unclosed changes as FAT would."""

    clock = "right"
    clock_works = has_etp = True
    announces = mangles_names = has_shifted = False
    can_swap_while_on = False
    """That would need a real mount."""
    fixed = volume = None

    def __init__(self, root, sticks):
        self.writers = set()
        self.sticks = [FolderStick(self, root / stick[0], *stick) for stick in sticks]
        for number, stick in enumerate(self.sticks):
            for path in stick.folder.rglob("*"):
                os.utime(path, (time.time() - 5000 * number,) * 2)
        self._stick = self.sticks[0]
        self.server = Served({self._stick.name: self._stick.folder})
        self._unclosed = {}
        """For each changed file its path, and its content and time at the last Close, if any."""

    def patches(self):
        real = {name: getattr(DurableFile, name) for name in ("open", "create", "close")}
        write, truncate, run_blocking = DurableFile.write, DurableFile.truncate, disk.run_blocking
        fstatvfs = os.fstatvfs

        def on_open(item, mode):
            file = real["open"](item, mode)
            if mode != os.O_RDONLY:
                self.writers.add(file)
            return file

        def on_create(*arguments):
            self.writers.add(file := real["create"](*arguments))
            self._unclosed[file] = _path(file), None, None
            return file

        def on_write(file, offset, data):
            growth = max(0, offset + len(data) - file.size())
            if growth > self._stick.room:
                raise Refused(ErrorCode.OUT_OF_SPACE)
            self._stick.room -= growth
            self._will_change(file)
            write(file, offset, data)

        def on_truncate(file, size):
            self._will_change(file)
            truncate(file, size)

        def on_close(file):
            self.writers.discard(file)
            self._unclosed.pop(file, None)
            real["close"](file)

        async def run_and_stamp(work, *arguments):
            def stamped(*arguments):
                try:
                    return work(*arguments)
                finally:
                    self._stick.stamp()

            is_ours = "server" in getattr(work, "__module__", "server")
            return await run_blocking(stamped if is_ours else work, *arguments)

        def space(descriptor):
            if not os.readlink(f"/proc/self/fd/{descriptor}").startswith(str(self._stick.folder)):
                return fstatvfs(descriptor)
            free = min(self._stick.room, ROOMY) // 512
            return os.statvfs_result((512, 512, ROOMY // 512, free, free, 0, 0, 0, 0, 255))

        hooks = {"open": on_open, "write": on_write, "truncate": on_truncate, "close": on_close}
        return [
            mock.patch.multiple(DurableFile, **hooks),
            mock.patch.object(DurableFile, "create", on_create),  # a keyword of `multiple`
            mock.patch.object(disk, "run_blocking", run_and_stamp),
            mock.patch.object(os, "fstatvfs", space),
        ]

    async def start(self, nursery):
        await self.server.start(nursery, self.bus)

    async def power_on(self):
        await self.server.restart()

    def prepare_to_boot(self):
        pass

    async def power_off(self, keep):
        self.server.power_off()
        for path, saved, mtime in self._unclosed.values():
            if keep == "nothing" and saved is None:
                path.unlink(missing_ok=True)
            elif keep == "nothing":
                path.write_bytes(saved)
                os.utime(path, (mtime, mtime))  # FAT keeps size and stamp in one entry
            elif keep == "clusters":
                path.write_bytes(path.read_bytes()[: len(saved or b"")])
        self._unclosed.clear()
        self.writers.clear()
        self._stick.stamp()

    def pull(self, stick, announce, keep):
        pass

    def insert(self, stick, announce):
        self._stick = stick
        self.server.config = replace(self.server.config, volumes={stick.name: stick.folder})

    def _will_change(self, file):
        if file not in self._unclosed:
            path = _path(file)
            self._unclosed[file] = path, path.read_bytes(), path.stat().st_mtime


def _path(file):
    return pathlib.Path(os.readlink(f"/proc/self/fd/{file.fd}"))
