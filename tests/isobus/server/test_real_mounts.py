"""A tmpfs as the stick, in a mount namespace of its own."""

import subprocess
import sys
from pathlib import Path

import trio
import trio.testing

from tests.isobus.server.probe import BOTH, CREATE, RECURSIVE, make, open_site, tree_of
from tests.support.inline_disk import disk_work_inline
from tests.support.needs import need

UNSHARE = ["unshare", "--map-root-user", "--mount"]


def test_a_real_mount_comes_fills_and_goes(tmp_path):
    allowed = subprocess.run([*UNSHARE, "mount", "-t", "tmpfs", "stick", tmp_path]).returncode == 0
    need(allowed, "this user may not make a mount namespace")
    make(tmp_path, {"my stick": None, "disk/d/x": b"X"})
    command = [*UNSHARE, sys.executable, "-m", "tests.isobus.server.test_real_mounts", tmp_path]
    subprocess.run(command, check=True, timeout=60, cwd=Path(__file__).parents[3])
    assert tree_of(tmp_path / "my stick") == {}


async def scenario(stick, disk):
    def mount():
        subprocess.run(["mount", "-t", "tmpfs", "-o", "size=16k", "stick", stick], check=True)

    mount()
    async with open_site() as site:
        client = await site.connect({"USB": stick, "DISK": disk})
        assert (await client.ask(0x10))[2:11] == bytes.fromhex("00 20000000 20000000")
        assert await client.move("//DISK/d/", "d/", RECURSIVE) == 0
        assert (tree_of(disk), tree_of(stick)) == ({}, {"d": None, "d/x": b"X"})

        handle = await client.open("a", BOTH | CREATE)
        assert [await client.write(handle, bytes(9000)) for _ in range(2)] == [0, 8]
        assert await client.seek(handle, 1, 0) == await client.seek(handle, 2, 0) == (0, 9000)
        await client.close(handle)

        subprocess.run(["umount", stick], check=True)  # fails if the server keeps it busy
        assert await client.try_open("b", BOTH | CREATE) == 10
        await trio.sleep(0.5)
        mount()
        await trio.sleep(0.5)
        assert client.announced()[-2:] == [3, 0]
        assert await client.try_open("b", BOTH | CREATE) == 0


if __name__ == "__main__":
    with disk_work_inline():
        clock = trio.testing.MockClock(autojump_threshold=0)
        trio.run(scenario, Path(sys.argv[1], "my stick"), Path(sys.argv[1], "disk"), clock=clock)
