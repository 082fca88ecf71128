"""The two servers, behind one set of levers: power, and a stick to fill, pull and swap."""

import math
import os
import pathlib
import time
from dataclasses import replace
from unittest import mock

from canfs import disk
from canfs.isobus.protocol.codes import ErrorCode
from canfs.isobus.server.errors import Refused
from canfs.isobus.server.handles import Handles, OpenFile
from tests.support.rig import Served
from tests.support.terminal import Stick, Terminal

NAMES = ("STICK-A", "STICK-B")
ROOMY = 2**30


class OtherTerminal:
    """The independent terminal of tests/support, with one set of its quirks."""

    def __init__(self, kind, files):
        self._sticks = [Stick(NAMES[0], files), Stick(NAMES[1])]
        self.server = Terminal(kind, sticks=self._sticks[:1])

    def patches(self):
        return []

    def power_off(self, keep):
        self.server.power_off(keep)

    def limit(self, room):
        for stick in self._sticks:
            stick.capacity = None if room is None else stick.used + room

    def pull(self, announce, keep):
        self.server.pull(announce=announce, keep=keep)

    async def insert(self, number, announce):
        self.server.insert(self._sticks[number], announce)

    def trees(self):
        return [stick.tree() for stick in self._sticks]


class OurServer:
    """canfs's server, on folders that lose unclosed changes as FAT would."""

    def __init__(self, root, files):
        self._folders = [root / name for name in NAMES]
        for folder in self._folders:
            folder.mkdir()
        for name, data in files.items():
            (self._folders[0] / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folders[0] / name).write_bytes(data)
        self.server = Served({NAMES[0]: self._folders[0]})
        self._unclosed = {}
        """For each changed file its path, and its content and time at the last Close, if any."""
        self._room = math.inf
        self._stamp()

    def patches(self):
        add, write, empty, close = Handles.add, OpenFile.write, OpenFile.empty, OpenFile.close
        run_blocking = disk.run_blocking

        def on_add(handles, opened):
            handle = add(handles, opened)
            if isinstance(opened, OpenFile) and opened.file.new_in is not None:
                self._unclosed[opened] = _path(opened), None, None
            return handle

        def on_write(file, data):
            start = os.fstat(file.file.fd).st_size if file.appends else file.position
            growth = max(0, start + len(data) - os.fstat(file.file.fd).st_size)
            if growth > self._room:
                raise Refused(ErrorCode.OUT_OF_SPACE)
            self._room -= growth
            self._will_change(file)
            write(file, data)

        def on_empty(file):
            self._will_change(file)
            empty(file)

        def on_close(file):
            self._unclosed.pop(file, None)
            close(file)

        async def run_and_stamp(work, *arguments):
            def stamped():
                try:
                    return work(*arguments)
                finally:
                    self._stamp()

            return await run_blocking(stamped)

        def space(descriptor):
            free = min(self._room, ROOMY) // 512
            return os.statvfs_result((512, 512, ROOMY // 512, free, free, 0, 0, 0, 0, 255))

        return [
            mock.patch.object(Handles, "add", on_add),
            mock.patch.multiple(OpenFile, write=on_write, empty=on_empty, close=on_close),
            mock.patch.object(disk, "run_blocking", run_and_stamp),
            mock.patch.object(os, "fstatvfs", space),
        ]

    def power_off(self, keep):
        self.server.power_off()
        for path, saved, mtime in self._unclosed.values():
            if keep == "nothing" and saved is None:
                path.unlink()
            elif keep == "nothing":
                path.write_bytes(saved)
                os.utime(path, (mtime, mtime))  # FAT keeps size and stamp in one entry
            elif keep == "clusters":
                path.write_bytes(path.read_bytes()[: len(saved or b"")])
        self._unclosed.clear()
        self._stamp()

    def limit(self, room):
        self._room = math.inf if room is None else room

    def pull(self, announce, keep):
        """A real pull needs a real mount, so this stick changes while the power is off."""
        self.power_off(keep)

    async def insert(self, number, announce):
        volumes = {NAMES[number]: self._folders[number]}
        self.server.config = replace(self.server.config, volumes=volumes)
        await self.server.restart()

    def trees(self):
        return [
            {
                str(path.relative_to(folder)): None if path.is_dir() else path.read_bytes()
                for path in folder.rglob("*")
            }
            for folder in self._folders
        ]

    def _will_change(self, file):
        if file not in self._unclosed:
            path = _path(file)
            self._unclosed[file] = path, path.read_bytes(), path.stat().st_mtime

    def _stamp(self):
        """Put the simulation's time in place of the real one, which is years later."""
        now, folders = time.time(), [*self._folders]
        while folders:
            with os.scandir(folders.pop()) as entries:
                for entry in entries:
                    if entry.stat().st_mtime > now + 10**6:
                        os.utime(entry, (now, now))
                    if entry.is_dir():
                        folders.append(entry)


def _path(file):
    return pathlib.Path(os.readlink(f"/proc/self/fd/{file.file.fd}"))
