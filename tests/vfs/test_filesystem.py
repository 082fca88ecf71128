"""Servers and volumes that come and go."""

import errno

import pytest
import trio

from canfs.vfs.filesystem import open_filesystem
from tests.support.terminal import Stick, Terminal
from tests.vfs.harness import APPEND, at, fails, mounted, open_bus


async def test_an_absent_server_is_no_missing_file(autojump_clock):
    async with mounted(Terminal(files={"F": b"x"}), timeout=5) as shell:
        await shell.ls()
        space = await shell.fs.space()
        shell.terminal.power_off()
        with trio.fail_after(2):
            assert await shell.fs.space() == space
        await trio.sleep(7)
        with trio.fail_after(0.1):
            for look in (shell.ls, lambda: shell.find("F"), lambda: shell.find("OTHER")):
                with fails(errno.EIO):
                    await look()
            assert await shell.fs.space() == space
            assert (await shell.fs.stat(())).is_dir
        await shell.terminal.power_on()
        await shell.rig.client.wait_online()
        assert await shell.cat("F") == b"x"


@pytest.mark.parametrize("announce", [True, False])
async def test_a_pulled_stick_is_no_empty_folder(autojump_clock, announce):
    async with mounted(Terminal(files={"D/F": b"x"}), timeout=3) as shell:
        await shell.ls("D")
        stick = shell.terminal.pull(announce=announce)
        await trio.sleep(4)
        for look in (shell.ls, lambda: shell.ls("D"), lambda: shell.find("D/F")):
            with fails(errno.EIO):
                await look()
        shell.terminal.insert(stick)
        assert await shell.ls("D") == ["F"]


@pytest.mark.parametrize(("name", "announce"), [("OTHER", False), ("E82C-0533", True)])
async def test_nothing_reaches_the_next_stick(autojump_clock, tmp_path, name, announce):
    first, second = Stick(), Stick(name)
    first.put("F", b"first", stamp=10**9)
    second.put("F", b"other", stamp=10**9)
    async with mounted(Terminal(sticks=[first]), home=tmp_path) as shell:
        assert await shell.cat("F") == b"first"
        log = await shell.fs.open(at("LOG"), APPEND)
        await log.write(0, b"for the first stick")
        shell.terminal.pull(announce=announce)
        await trio.sleep(0.5)
        shell.terminal.insert(second, announce)
        with fails(errno.EIO):
            await log.flush()
        assert await shell.cat("F") == b"other"
        await log.release()
    assert second.tree() == {"F": b"other"}


async def test_all_volumes(autojump_clock):
    one, two = Stick("ONE", {"F": b"1"}, capacity=2**20), Stick("TWO", capacity=2**21)
    async with mounted(Terminal(sticks=[one, two]), all_volumes=True, timeout=3) as shell:
        assert await shell.ls() == ["ONE", "TWO"]
        await shell.put("two/G", await shell.cat("ONE/F"))
        assert two.tree() == {"G": b"1"}
        assert (await shell.fs.space()).total == 3 * 2**20
        assert not await shell.find("THREE")
        with fails(errno.EXDEV):
            await shell.mv("ONE/F", "TWO/F")
        with fails(errno.EPERM):
            await shell.fs.mkdir(at("THREE"))
        with fails(errno.EBUSY):
            await shell.fs.rmdir(at("TWO"))

        shell.terminal.pull(two)
        await trio.sleep(5)
        assert await shell.ls() == ["ONE", "TWO"]
        with fails(errno.EIO):
            await shell.ls("TWO")


async def test_a_named_volume(autojump_clock):
    terminal = Terminal(sticks=[Stick("ONE"), Stick("TWO", {"F": b""})])
    async with mounted(terminal, volume="TWO") as shell:
        assert await shell.ls() == ["F"]


async def test_an_error_leaves_the_block_bare(autojump_clock):
    async with open_bus() as rig:
        with pytest.raises(FileNotFoundError):
            async with open_filesystem(rig.client) as fs:
                await fs.stat(at("MISSING"))
