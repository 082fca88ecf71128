"""Random file operations give the same bytes and the same errors as on a local folder.

For a long run: pytest tests/vfs/test_against_a_folder.py --hypothesis-profile long
"""

import errno
import math
import os
import pathlib
import queue
import random
import shutil
import tempfile
import threading

import hypothesis
import pytest
import trio
import trio.testing
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

from canfs.vfs.deliver import naming
from canfs.vfs.metadata import Metadata
from tests.support.rig import Served
from tests.support.terminal import KINDS, Terminal
from tests.vfs.harness import at, mounted

FILES = ["A", "B.TXT", ".A.x1Y2z3", "D/A", "D/E/B.TXT"]
files = st.sampled_from(FILES)
paths = st.sampled_from([*FILES, "D", "D/E", "E", "E/A", "A/A"])
access = st.sampled_from([os.O_RDWR, os.O_WRONLY, os.O_RDONLY])
extras = st.sampled_from(
    [0, os.O_CREAT, os.O_CREAT | os.O_EXCL, os.O_CREAT | os.O_TRUNC, os.O_CREAT | os.O_APPEND]
)
sizes = st.sampled_from([1, 0, 7, 30, 100, 600, 2500])
which = st.integers(0, 5)


class Remote:
    """The filesystem in a trio thread, whose clock stands still between calls."""

    def __init__(self, server, home):
        self._calls, self._results = queue.SimpleQueue(), queue.SimpleQueue()
        clock = trio.testing.MockClock(autojump_threshold=0)
        self._thread = threading.Thread(
            target=lambda: trio.run(self._serve, server, home, clock=clock), daemon=True
        )
        self._thread.start()
        self.shell = self._result()

    def run(self, call, *args):
        self._calls.put((call, args))
        return self._result()

    def close(self):
        self._calls.put(None)
        self._thread.join()

    def _result(self):
        result = self._results.get()
        if isinstance(result, BaseException):
            raise result
        return result

    async def _serve(self, server, home):
        try:
            async with mounted(server, cache_dir=home) as shell:
                self._results.put(shell)
                while job := self._calls.get():
                    try:
                        with trio.fail_after(600):
                            self._results.put(await job[0](*job[1]))
                    except Exception as error:
                        self._results.put(error)
        except BaseException as crash:
            for _ in range(100):
                self._results.put(crash)


def outcome(call, *args):
    try:
        return None, call(*args)
    except OSError as error:
        return errno.errorcode[error.errno], None


def tree_of(folder):
    return {
        str(path.relative_to(folder)): None if path.is_dir() else path.read_bytes()
        for path in folder.rglob("*")
    }


class AgainstAFolder(RuleBasedStateMachine):
    def __init__(self, kind):
        super().__init__()
        self.home = pathlib.Path(tempfile.mkdtemp())
        self.local, self.served = self.home / "local", self.home / "served"
        self.local.mkdir()
        self.served.mkdir()
        self.terminal = Terminal(kind) if kind in KINDS else None
        self.remote = Remote(self.terminal or Served(self.served), self.home)
        self.shell, self.fs = self.remote.shell, self.remote.shell.fs
        self.open_files = []
        self.random = random.Random(0)

    def both(self, local, call, *args):
        """Returns the two results, unless both failed."""
        expected, found = outcome(local), outcome(self.remote.run, call, *args)
        assert found[0] == expected[0]
        return None if expected[0] else (expected[1], found[1])

    def pick(self, index):
        return self.open_files[index % len(self.open_files)]

    @initialize(path=files)
    def start(self, path):
        self.mkdir("D")
        self.mkdir("D/E")
        self.put("A", 600)
        self.open(path, os.O_RDWR, os.O_CREAT)

    @rule(path=paths, size=sizes)
    def put(self, path, size):
        data = self.random.randbytes(size)
        self.both(lambda: (self.local / path).write_bytes(data), self.shell.put, path, data)

    @rule(path=paths)
    def cat(self, path):
        if results := self.both((self.local / path).read_bytes, self.shell.cat, path):
            assert results[0] == results[1]

    @rule(path=files, access=access, extra=extras)
    def open(self, path, access, extra):
        if (self.local / path).is_dir() and access == os.O_RDONLY and not extra:
            return  # that is opendir, which is not the filesystem's
        flags = access | extra
        if pair := self.both(
            lambda: os.open(self.local / path, flags), self.fs.open, at(path), flags
        ):
            self.open_files.append(pair)

    @precondition(lambda self: self.open_files)
    @rule(index=which, writes=st.lists(st.tuples(sizes, sizes), min_size=1, max_size=3))
    def write(self, index, writes):
        descriptor, file = self.pick(index)
        for offset, size in writes:
            data = self.random.randbytes(size)
            self.both(lambda: os.pwrite(descriptor, data, offset), file.write, offset, data)  # noqa: B023

    @precondition(lambda self: self.open_files)
    @rule(index=which, offset=sizes, size=sizes)
    def read(self, index, offset, size):
        descriptor, file = self.pick(index)
        if results := self.both(
            lambda: os.pread(descriptor, size, offset), file.read, offset, size
        ):
            assert results[0] == results[1]
        assert self.remote.run(file.stat).size == os.fstat(descriptor).st_size

    @precondition(lambda self: self.open_files)
    @rule(index=which, size=sizes)
    def truncate(self, index, size):
        descriptor, file = self.pick(index)
        self.both(lambda: os.ftruncate(descriptor, size), file.truncate, size)

    @precondition(lambda self: self.open_files)
    @rule(index=which)
    def close(self, index):
        descriptor, file = self.open_files.pop(index % len(self.open_files))
        if (whole := outcome(os.pread, descriptor, 10**6, 0)[1]) is not None:
            assert self.remote.run(file.read, 0, 10**6) == whole
        self.both(lambda: os.close(descriptor), file.flush)
        self.remote.run(file.release)

    @rule(path=paths)
    def mkdir(self, path):
        self.both((self.local / path).mkdir, self.fs.mkdir, at(path))

    @rule(path=paths)
    def rmdir(self, path):
        self.both((self.local / path).rmdir, self.fs.rmdir, at(path))

    @rule(path=paths)
    def unlink(self, path):
        self.both((self.local / path).unlink, self.fs.unlink, at(path))

    @rule(old=paths, new=paths)
    def rename(self, old, new):
        local = self.local / old, self.local / new
        self.both(lambda: os.rename(*local), self.fs.rename, at(old), at(new))

    @rule(path=paths, mode=st.sampled_from([0o700, 0o755]))
    def set_mode_and_time(self, path, mode):
        change = Metadata(mode=mode, mtime_ns=mode)
        if self.both(
            lambda: (self.local / path).chmod(mode), self.fs.set_metadata, at(path), change
        ):
            found = self.remote.run(self.fs.stat, at(path))
            assert (found.mode, found.mtime_ns) == (mode, mode)

    @rule(path=paths)
    def stat(self, path):
        if results := self.both((self.local / path).stat, self.fs.stat, at(path)):
            is_dir = (self.local / path).is_dir()
            assert (results[1].is_dir, results[1].size) == (
                is_dir,
                0 if is_dir else results[0].st_size,
            )

    @rule(path=st.sampled_from(["", "D", "D/E", "A"]))
    def list(self, path):
        if results := self.both(lambda: os.listdir(self.local / path), self.shell.ls, path):
            assert sorted(results[0]) == results[1]

    @rule(seconds=st.sampled_from([0.6, 1.5, 5]))
    def wait(self, seconds):
        self.remote.run(trio.sleep, seconds)

    @precondition(lambda self: self.terminal)
    @rule(keep=st.sampled_from(["nothing", "everything", "clusters"]))
    def server_forgets(self, keep):
        self.terminal.forget(keep)

    def teardown(self):
        try:
            while self.open_files:
                self.close(0)
            for path in self.local.rglob(".A.*"):  # its name on the volume may be an alias
                self.rename(str(path.relative_to(self.local)), "LAST")
                shutil.rmtree(path, ignore_errors=True)
            self.remote.run(self.fs.sync)
            self.remote.run(trio.sleep, 5)
            found = self.terminal.stick.tree() if self.terminal else tree_of(self.served)
            assert found == tree_of(self.local)
            assert not (self.terminal and self.terminal.handles)
        finally:
            self.remote.close()
            shutil.rmtree(self.home)


@pytest.mark.parametrize("kind", [*KINDS, "canfs"])
def test_same_bytes_and_errors(kind, monkeypatch):
    monkeypatch.setattr(naming, "DOWNLOAD_LIMIT", 200)  # so that these small files go both ways
    profile = hypothesis.settings()
    examples = math.ceil(profile.max_examples / 17)
    settings = hypothesis.settings(profile, max_examples=examples, stateful_step_count=40)

    def machine():
        return AgainstAFolder(kind)

    if profile.derandomize:
        machine = hypothesis.seed(kind)(machine)  # each kind gets other runs
    run_machine(machine, settings=settings)
