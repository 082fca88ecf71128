"""A spool over the real client, on the mock clock."""

import contextlib
import pathlib

import trio

from tests.vfs.harness import mount, open_bus


@contextlib.asynccontextmanager
async def spool_on(rig, folder, limit=None, client=None, **view):
    async with mount(rig, client=client, spool_dir=folder, spool_limit=limit, **view) as shell:
        yield shell


@contextlib.asynccontextmanager
async def spooled(folder, server=None, *, away=False, paced=False, **options):
    """With `away`, the server is off before the spool has seen it."""
    async with open_bus(server, paced=paced, timeout=10) as rig:
        if away:
            await switch_off(rig)
        async with spool_on(rig, folder, **options) as shell:
            yield shell


async def switch_off(rig):
    rig.server.power_off()
    await trio.sleep(11)


async def switch_on(shell):
    """And deliver. Returns what was set aside, as {path: content or None}."""
    await shell.terminal.power_on()
    await shell.rig.client.wait_online()
    return await deliver(shell)


async def deliver(shell):
    while shell.fs.report().pending_operations:
        with contextlib.suppress(OSError):
            await shell.fs.sync()
        await trio.sleep(1)
    return set_aside(shell)


def set_aside(shell):
    files = {item.path: pathlib.Path(item.file) for item in shell.fs.report().set_aside}
    return {path: None if f.suffix == ".json" else f.read_bytes() for path, f in files.items()}
