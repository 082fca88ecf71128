"""The disk under the spool, and what a power cut leaves of it."""

import os
import pathlib
import shutil
from unittest import mock

from tests.support.small_disk import SmallDisk


class LocalDisk:
    """`on_step` is called before and after each write, sync, rename and delete in the spool."""

    def __init__(self, root, random):
        self.on_step = lambda: None
        self._root = root
        self._random = random
        self._generation = 0
        self._synced = {}
        """Each file's content at its last fsync."""
        self._named = set()
        """The files that their folder held at its last fsync."""
        self._replaced = {}
        self.home.mkdir()
        self.card = SmallDisk(self.home)

    @property
    def home(self):
        """It moves at each crash, out of reach of the process that is still winding down."""
        return self._root / f"home-{self._generation}"

    @property
    def spool(self):
        return self.home / "spool"

    def patches(self):
        """Each is to be entered before the next is asked for."""
        yield self.card.patch()
        pwrite, replace, unlink = os.pwrite, os.replace, os.unlink

        def on_pwrite(descriptor, data, offset):
            name = self._name(descriptor)
            if name:
                self.on_step()
            count = pwrite(descriptor, data, offset)
            if name:
                self.on_step()
            return count

        def on_fsync(descriptor):
            if self._name(descriptor):
                self.on_step()
            if name := self._name(descriptor):
                self._sync(name)
                self.on_step()

        def on_replace(source, target):
            name = self._name(target)
            replace(source, target)
            if name:
                self._replaced.setdefault(name, self._synced.get(name))
                self._synced[name] = self._synced.pop(self._name(source), b"")
                self.on_step()

        def on_unlink(path, *, dir_fd=None):
            unlink(path, dir_fd=dir_fd)
            if dir_fd is None and self._name(path):
                self.on_step()

        yield mock.patch.multiple(
            os, pwrite=on_pwrite, fsync=on_fsync, replace=on_replace, unlink=on_unlink
        )

    def crash(self, power_cut):
        old = self.home
        self._generation += 1
        shutil.copytree(old, self.home)
        self.card.folder = self.home
        if power_cut:
            self._lose_unsynced()

    def cut_journal(self):
        """As fsck may, long after all was synced. Returns what it did."""
        if not (journals := sorted(self.spool.rglob("*.journal"))):
            return "no journal to cut"
        path = self._random.choice([*journals, journals[-1]])
        size = path.stat().st_size
        left = self._random.choice([0, max(0, size - 1), self._random.randint(0, size)])
        os.truncate(path, left)
        for written_out in (path, *self.spool.glob("synced")):
            self._sync(written_out.relative_to(self.home))
        return f"{path.relative_to(self.spool)} is cut from {size} bytes to {left}"

    def _name(self, file):
        path = os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else str(file)
        inside = f"{path}/".startswith(f"{self._root}/home-{self._generation}/spool/")
        return pathlib.Path(path).relative_to(self.home) if inside else None

    def _files(self, folder):
        return {path.relative_to(self.home) for path in folder if path.is_file()}

    def _sync(self, name):
        path = self.home / name
        if path.is_dir():
            self._named = {n for n in self._named if n.parent != name} | self._files(path.iterdir())
            self._replaced = {n: old for n, old in self._replaced.items() if n.parent != name}
        else:
            self._synced[name] = path.read_bytes()

    def _lose_unsynced(self):
        coin = lambda: self._random.random() < 0.5  # noqa: E731
        present = self._files(self.spool.rglob("*"))
        for name in sorted(present | self._named):
            path, synced = self.home / name, self._synced.get(name, b"")
            if name not in present:
                if coin() and path.parent.is_dir():
                    path.write_bytes(synced)
            elif name not in self._named and coin():
                path.unlink()
            elif self._replaced.get(name) is not None and coin():
                path.write_bytes(self._replaced[name])
            else:
                path.write_bytes(self._torn(synced, path.read_bytes()))
        self._named, self._replaced = self._files(self.spool.rglob("*")), {}
        self._synced = {name: (self.home / name).read_bytes() for name in self._named}

    def _torn(self, synced, current):
        if not current.startswith(synced):
            return self._random.choice([synced, current])
        kept = self._random.choice([0, self._random.randint(0, len(current) - len(synced))])
        return current[: len(synced) + kept].ljust(self._random.choice([0, len(current)]), b"\0")
