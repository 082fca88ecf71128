"""One bus, server and mount serve most tests. Each test has a folder of its own on them."""

import random
import uuid
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.mounts import need_fuse, running_mount, shell
from tests.support.processes import running_bus, running_server, terminal_in_thread
from tests.support.terminal import Terminal


@dataclass
class Place:
    """A folder as the mount shows it ($M), and as the server keeps it ($D)."""

    mounted: Path
    served: Path
    local: Path

    def sh(self, script, **variables):
        return shell(script, self.local, M=self.mounted, D=self.served, **variables)


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """`canfs serve`, with the `url` of its bus and its `folder`."""
    need_fuse()
    folder = tmp_path_factory.mktemp("served")
    with running_bus() as bus, running_server(bus.url, f"USB={folder}") as process:
        process.url, process.folder = bus.url, folder
        yield process


@pytest.fixture(scope="session")
def shared_mount(server, tmp_path_factory):
    home = tmp_path_factory.mktemp("shared")
    state = ["env", f"XDG_STATE_HOME={home}/state", f"XDG_CACHE_HOME={home}/cache"]
    with running_mount(server.url, home / "mnt", prefix=state) as process:
        process.folder = home / "mnt"
        yield process


@pytest.fixture
def local(tmp_path):
    """A working folder with the tree `src` and the file `big`."""
    shell(
        "mkdir -p src/d; echo one >src/a; echo two >src/d/b;"
        "touch -d '2020-01-01 00:00:01' src/a src/d/b",
        tmp_path,
    )
    (tmp_path / "big").write_bytes(random.Random(1).randbytes(70_000))
    return tmp_path


@pytest.fixture
def place(server, shared_mount, local):
    name = uuid.uuid4().hex[:8]
    (shared_mount.folder / name).mkdir()
    yield Place(shared_mount.folder / name, server.folder / name, local)
    assert shared_mount.poll() is None
    assert "unexpectedly" not in shared_mount.log


@pytest.fixture
def own_place(server, local):
    """For a test that mounts the shared server by itself, at `local / "mnt"`."""
    name = uuid.uuid4().hex[:8]
    (server.folder / name).mkdir()
    return Place(local / "mnt" / name, server.folder / name, local)


@pytest.fixture(scope="session")
def spare_bus():
    """A bus with no lasting server."""
    need_fuse()
    with running_bus() as bus:
        yield bus.url


@pytest.fixture
def terminal(request, spare_bus):
    """Another maker's terminal on the spare bus. `call` runs its methods in its thread."""
    terminal = Terminal(getattr(request, "param", "v4"))
    with terminal_in_thread(spare_bus, terminal) as terminal.call:
        terminal.url = spare_bus
        yield terminal
