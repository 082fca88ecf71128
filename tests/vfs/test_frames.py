"""What everyday work costs on the wire."""

import random

import trio

from canfs.vfs.metadata import Metadata
from tests.support.terminal import Terminal
from tests.vfs.harness import APPEND, CREATE, LONG_AGO, at, mount, mounted, open_bus

SMALL_FILES = {f"field{n:02}.xml": random.Random(n).randbytes(1000) for n in range(50)}


def terminal_with(files):
    terminal = Terminal()
    for path, data in files.items():
        terminal.stick.put(path, data, stamp=LONG_AGO)
    return terminal


async def frames(shell, work, *args):
    """Of `work`, and of whatever it leaves to be done in the background."""
    await shell.fs.connect()
    with shell.rig.counting() as sent:
        await work(*args)
        await trio.sleep(1)
    return len(sent)


async def test_long_listing(autojump_clock):
    names = [f"D/FILE{n:04}.TXT" for n in range(200)]

    async def ls_l():
        assert len(await shell.ls("D")) == 200
        for name in names:
            assert await shell.find(name)

    async with mounted(terminal_with(dict.fromkeys(names, b"")), paced=True) as shell:
        assert await frames(shell, ls_l) <= 800


async def test_a_slow_walk_through_a_huge_folder_lists_it_once(autojump_clock):
    async with mounted(terminal_with({f"F{n}": b"" for n in range(4000)})) as shell:
        names = await shell.ls()
        asked = len(shell.terminal.requests)
        for number, name in enumerate(names):
            assert await shell.find(name)
            if number % 100 == 0:
                await trio.sleep(0.15)
        assert len(shell.terminal.requests) == asked
        shell.stick.put("F0", b"changed")
        assert (await shell.find("F0")).size == 7


async def test_one_name_among_many(autojump_clock):
    async def stat():
        assert await shell.find("D")
        assert await shell.find("D/F5000")

    async with mounted(terminal_with({f"D/F{n}": b"" for n in range(10_000)})) as shell:
        assert await frames(shell, stat) <= 60


async def test_many_lookups_do_not_list_a_huge_folder(autojump_clock):
    async def stat():
        for n in range(10):
            assert await shell.find(f"F{9000 + n}")

    async with mounted(terminal_with({f"F{n}": b"" for n in range(10_000)})) as shell:
        assert await frames(shell, stat) <= 500


async def test_head(autojump_clock):
    async def head():
        async with shell.open("BIG") as file:
            assert await file.read(0, 4096) == bytes(4096)

    async with mounted(terminal_with({"BIG": bytes(10**6)}), paced=True) as shell:
        assert await frames(shell, head) <= 700


async def test_reading_again_also_after_a_remount(autojump_clock, tmp_path):
    data = random.Random(1).randbytes(40_000)

    async def cat():
        assert await shell.cat("F") == data

    async with open_bus(terminal_with({"F": data})) as rig:
        async with mount(rig, tmp_path) as shell:
            assert await frames(shell, cat) > len(data) / 7
            assert await frames(shell, cat) <= 60
        async with mount(rig, tmp_path) as shell:
            assert await frames(shell, cat) <= 60


async def test_copying_small_files(autojump_clock):
    async def cp_r():
        await shell.fs.mkdir(at("copy"), Metadata(0o755))
        for name, data in SMALL_FILES.items():
            await shell.put(f"copy/{name}", data, CREATE, Metadata(0o644))

    async with mounted(paced=True) as shell:
        assert await frames(shell, cp_r) <= 175 * 50
        assert shell.stick.tree() == {"copy": None} | {
            f"copy/{k}": v for k, v in SMALL_FILES.items()
        }


async def test_rsync_and_again(autojump_clock, tmp_path):
    async def rsync(expected):
        assert await shell.rsync("copy", SMALL_FILES) == expected

    async with open_bus(paced=True) as rig:
        async with mount(rig, tmp_path) as shell:
            assert await frames(shell, rsync, list(SMALL_FILES)) <= 215 * 50
            await trio.sleep(5)
            assert await frames(shell, rsync, []) <= 300
        async with mount(rig, tmp_path) as shell:
            assert await frames(shell, rsync, []) <= 300


async def test_short_lines_share_messages(autojump_clock):
    lines = [b"%05d,52.1234,5.4321,ok\n" % n for n in range(500)]

    async def log():
        async with shell.open("LOG", APPEND) as file:
            for line in lines:
                await file.stat()
                await file.write(0, line)
                await trio.sleep(0.002)

    async with mounted(paced=True) as shell:
        assert await frames(shell, log) <= 1.12 * len(b"".join(lines)) / 7
        assert shell.stick.get("LOG") == b"".join(lines)


async def test_appending_downloads_nothing(autojump_clock):
    async with mounted(terminal_with({"LOG": bytes(200_000)})) as shell:
        assert await frames(shell, shell.put, "LOG", b"one\n", APPEND) < 100
        assert shell.stick.get("LOG", 199_999) == b"\0one\n"


async def test_a_copy_keeps_the_bus_busy_each_way(autojump_clock):
    data = random.Random(2).randbytes(128_000)
    async with mounted(paced=True) as shell:
        await shell.ls()
        for work in (lambda: shell.put("F", data), lambda: shell.cat("F", step=4096)):
            began = trio.current_time()
            await work()
            assert len(data) / (trio.current_time() - began) >= 0.96 * 12_800
