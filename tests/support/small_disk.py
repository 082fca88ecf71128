"""A folder that behaves as a small SD card of its own."""

import errno
import math
import os
from unittest import mock

BLOCK = 4096


class SmallDisk:
    """`os.statvfs` tells of its room, and `os.pwrite` keeps to it. sqlite only uses it up."""

    def __init__(self, folder, size=math.inf):
        self.folder = folder
        self.size = size

    @property
    def used(self):
        used = 0
        for folder, _, names in os.walk(self.folder):
            used += sum(os.stat(f"{folder}/{name}").st_blocks * 512 for name in names)
        return used

    @property
    def free(self):
        return self.size if self.size == math.inf else max(0, self.size - self.used)

    def fill(self, leaving=0):
        """Some other program takes the rest."""
        self.size = self.used + leaving

    def patch(self):
        pwrite, statvfs = os.pwrite, os.statvfs

        def on_pwrite(descriptor, data, offset):
            if self._holds(descriptor):
                room = os.fstat(descriptor).st_blocks * 512 + self.free // BLOCK * BLOCK - offset
                if room <= 0:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                data = data[:room]  # as on a real disk, a write takes the room that there is
            return pwrite(descriptor, data, offset)

        def on_statvfs(file):
            real = statvfs(file)
            if not self._holds(file):
                return real
            total, free = max(1, self.size // BLOCK), self.free // BLOCK
            return os.statvfs_result((BLOCK, BLOCK, total, free, free, *real[5:]))

        return mock.patch.multiple(os, pwrite=on_pwrite, statvfs=on_statvfs)

    def _holds(self, file):
        if self.size == math.inf:
            return False
        path = os.readlink(f"/proc/self/fd/{file}") if isinstance(file, int) else str(file)
        return f"{path}/".startswith(f"{self.folder}/")
