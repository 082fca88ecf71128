import logging
import os

import pytest
import trio

from canfs import disk, mount_table
from tests.isobus.server.probe import Site, open_in
from tests.support.needs import need


@pytest.fixture
def usb(tmp_path):
    """The served folder. The server must leave nothing open in it."""
    folder = tmp_path / "usb"
    folder.mkdir()
    yield folder
    assert open_in(folder) == []


@pytest.fixture
def no_crashes(caplog):
    """The server survives a bug in a command, but a test must not."""
    yield
    assert not [r for r in caplog.get_records("call") if r.levelno >= logging.ERROR]


@pytest.fixture
async def site(inline_disk, no_crashes, nursery):
    """For the mock clock, which pytest-trio only finds among the test's own arguments."""
    return Site(nursery, paced=False)


@pytest.fixture
async def client(site, usb):
    return await site.connect(usb)


@pytest.fixture
def xattrs(usb):
    try:
        os.setxattr(usb, "user.test", b"")
    except OSError:
        need(False, "the temporary folder's file system has no extended attributes")


class SlowDisk:
    """The next `times` trips to the disk take `seconds` each."""

    def __init__(self, run_blocking):
        self._run_blocking = run_blocking
        self.seconds = self.times = 0

    async def run_blocking(self, *call):
        if self.times:
            self.times -= 1
            await trio.sleep(self.seconds)
        return await self._run_blocking(*call)

    def delay(self, seconds, times=1):
        self.seconds, self.times = seconds, times


@pytest.fixture
def slow_disk(inline_disk):
    slow = SlowDisk(disk.run_blocking)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(disk, "run_blocking", slow.run_blocking)
        yield slow


class Stick:
    """Stands in for the kernel's mount table. test_real_mounts.py has the real one."""

    def __init__(self, folder):
        self.folder = folder
        self.number = 2

    def table(self):
        stick = [mount_table.Mount(self.number, 1, "8:1", str(self.folder))] if self.number else []
        return [mount_table.Mount(1, 0, "8:0", "/"), *stick]

    def unmount(self):
        self.number = None

    def mount(self):
        self.number = 3


@pytest.fixture
def stick(usb, monkeypatch):
    """Makes `usb` a mount point."""
    stick = Stick(usb.resolve())
    monkeypatch.setattr(mount_table, "read_mounts", stick.table)
    monkeypatch.setattr(mount_table, "mount_number", lambda fd: stick.number or 1)
    return stick
