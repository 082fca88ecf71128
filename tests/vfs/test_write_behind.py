"""Write-behind, checkpoints and replay."""

import errno
import os
import random

import pytest
import trio

from tests.support.terminal import Stick, Terminal
from tests.vfs.harness import APPEND, MKSTEMP, REPLACE, at, fails, mount, mounted

BIG = random.Random(0).randbytes(70_000)
KEEPS = ["nothing", "everything", "clusters"]


def committed(stick, path):
    item = stick.find(path)
    return None if item.is_new else item.listed_size


def forget_at_write(terminal, number, keep):
    """The server carries that write out, and restarts before it answers."""

    def after(request, answer):
        if request.command == "write" and terminal.count("write") == number:
            terminal.forget(keep)
            return None
        return answer

    terminal.after = after


async def test_an_open_log_is_committed_within_five_seconds(autojump_clock):
    async with mounted() as shell, shell.open("LOG", APPEND) as file:
        for line in range(1, 30):
            await file.write(0, b"x")
            await trio.sleep(0.5)
            assert line < 10 or committed(shell.stick, "LOG") >= line - 9
        await trio.sleep(4.5)
        assert (committed(shell.stick, "LOG"), shell.fs.pending_bytes) == (29, 0)
        assert not shell.terminal.handles


async def test_a_writer_is_held_back_and_checkpointed(autojump_clock):
    taken = []
    async with mounted(paced=True) as shell, shell.open("F", REPLACE) as file:
        for offset in range(0, 120_000, 4000):
            await file.write(offset, bytes(4000))
            taken.append(trio.current_time())
            assert offset - shell.stick.find("F").content.size < 3 * 12_800
            due = sum(when <= trio.current_time() - 5 for when in taken)
            assert (committed(shell.stick, "F") or 0) >= due * 4000
        assert shell.terminal.count("close") <= 4


@pytest.mark.parametrize("keep", KEEPS)
@pytest.mark.parametrize(("flags", "before"), [(REPLACE, b""), (APPEND, b"old")])
async def test_a_restart_goes_unnoticed(autojump_clock, keep, flags, before):
    async with mounted(Terminal(files={"F": b"old"})) as shell:
        forget_at_write(shell.terminal, 2, keep)
        await shell.put("F", BIG[:25_000], flags)
        assert shell.stick.get("F") == before + BIG[:25_000]


@pytest.mark.parametrize(
    ("survives", "expected"),
    [
        (b"", b"12:00 ours\n"),
        (b"12:00 ours\n", b"12:00 ours\n"),
        (b"12:0", b"12:00 ours\n"),
        (b"12:01 theirs\n", b"12:01 theirs\n12:00 ours\n"),
        (b"12:00 ours\n12:01 theirs\n", b"12:00 ours\n12:01 theirs\n"),
    ],
)
async def test_an_append_lands_once_beside_another_writer(autojump_clock, survives, expected):
    async with mounted(Terminal(files={"LOG": b"old\n"})) as shell:
        async with shell.open("LOG", APPEND) as file:
            await file.write(0, b"12:00 ours\n")
            await trio.sleep(1.5)
            shell.terminal.forget()
            shell.stick.put("LOG", b"old\n" + survives)
        assert shell.stick.get("LOG") == b"old\n" + expected


async def test_two_clients_take_turns_at_one_log(autojump_clock):
    async def log(shell, name):
        async with shell.open("LOG", APPEND) as file:
            for number in range(8):
                await file.write(0, b"%s %d\n" % (name, number))
                await trio.sleep(2)

    async with (
        mounted() as one,
        one.rig.open_client(identity=2) as client,
        mount(one.rig, client=client) as two,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(log, one, b"one")
        nursery.start_soon(log, two, b"two")
    lines = one.stick.get("LOG").splitlines()
    expected = [b"%s %d" % (name, number) for name in (b"one", b"two") for number in range(8)]
    assert sorted(lines, key=lambda line: line[:3]) == expected


async def test_a_log_that_the_terminal_took_away_starts_again(autojump_clock):
    async with mounted() as shell, shell.open("LOG", APPEND) as file:
        await file.write(0, b"one\n")
        await file.flush()
        shell.stick.delete("LOG")
        await trio.sleep(5)
        await file.stat()
        await file.write(0, b"two\n")
        await file.flush()
        assert shell.stick.get("LOG") == b"two\n"


async def test_a_copy_whose_start_has_gone_fails(autojump_clock):
    async with mounted() as shell:
        file = await shell.fs.open(at("F"), REPLACE)
        await file.write(0, b"first")
        await file.flush()
        shell.stick.put("F", b"")
        await file.write(5, b"second")
        with fails(errno.ESTALE):
            await file.flush()
        assert shell.stick.get("F") == b""


async def test_a_loss_is_never_followed_by_success(autojump_clock):
    async with mounted(timeout=5) as shell:
        file = await shell.fs.open(at("F"), REPLACE)
        await file.write(0, b"data")
        shell.terminal.power_off()
        with fails(errno.EIO):
            await file.flush()
        await shell.terminal.power_on()
        await shell.rig.client.wait_online()
        for call in (file.flush, file.fsync, lambda: file.write(4, b"more")):
            with fails(errno.EIO):
                await call()
        await shell.put("F", b"afresh")
        with fails(errno.EIO):
            await file.flush()
        await file.release()
        assert shell.stick.tree() == {"F": b"afresh"}


async def test_sync_reports_a_loss_that_nobody_heard_of(autojump_clock):
    async with mounted(Terminal(sticks=[Stick(capacity=10)])) as shell:
        file = await shell.fs.open(at("F"), REPLACE)
        await file.write(0, bytes(100))
        await file.release()
        with fails(errno.ENOSPC):
            await shell.fs.sync()
        await shell.fs.sync()


async def test_a_full_stick_leaves_the_old_file_and_no_other(autojump_clock):
    async with mounted(Terminal(sticks=[Stick(files={"F": b"old"}, capacity=5000)])) as shell:
        file = await shell.fs.open(at(".F.abc123"), MKSTEMP)
        with fails(errno.ENOSPC):
            await file.write(0, BIG * 3)
        await shell.fs.unlink(at(".F.abc123"))
        await file.release()
        assert shell.stick.tree() == {"F": b"old"}


async def test_rsyncs_temporary_file_goes_once_the_server_is_back(autojump_clock):
    async with mounted(timeout=5) as shell:
        file = await shell.fs.open(at(".F.abc123"), MKSTEMP)
        await file.write(0, b"start")
        await trio.sleep(5)
        shell.terminal.power_off()
        with fails(errno.EIO):
            await file.write(5, BIG * 3)
        await file.release()
        assert shell.stick.tree() == {".F.abc123": b"start"}
        await shell.terminal.power_on()
        await trio.sleep(20)
        assert shell.stick.tree() == {}


async def test_a_killed_writer_frees_the_bus(autojump_clock):
    async with mounted(paced=True) as shell:
        file = await shell.fs.open(at("F"), REPLACE)
        with trio.move_on_after(2):
            await file.write(0, BIG)
        file.abandon()
        with trio.fail_after(1.2):
            await file.flush()
            await file.release()
        landed = shell.stick.get("F")
        assert BIG.startswith(landed)
        assert (await shell.find("F")).size == len(landed) < 40_000


async def test_abandoning_keeps_what_was_acknowledged(autojump_clock):
    async with mounted() as shell:
        async with shell.open("F", REPLACE) as file:
            await file.write(0, b"told")
            file.abandon()
        assert shell.stick.get("F") == b"told"


async def test_closing_a_reader_never_waits(autojump_clock):
    async with mounted(Terminal(files={"F": b"x"})) as shell:
        file = await shell.fs.open(at("F"), os.O_RDWR)
        shell.terminal.power_off()
        with trio.fail_after(0.001):
            await file.flush()


async def test_leaving_delivers_what_is_pending(autojump_clock):
    async with mounted() as outer:
        async with mount(outer.rig) as shell:
            await (await shell.fs.open(at("F"), REPLACE)).write(0, b"last words")
        assert committed(outer.stick, "F") == 10


async def test_announced_removal_commits_open_files(autojump_clock):
    async with mounted() as shell:
        file = await shell.fs.open(at("LOG"), APPEND)
        await file.write(0, b"line\n")
        assert (await shell.terminal.eject()).get("LOG") == b"line\n"


async def test_an_overdue_backlog_is_not_committed_message_by_message(autojump_clock):
    async with mounted(Terminal("refuses-etp"), paced=True) as shell:
        await shell.put("F", BIG[:30_000])
        closes = shell.terminal.count("close")
        async with shell.open("G", REPLACE) as file:
            shell.terminal.stall = 5
            await file.write(0, BIG[:16_000])
        assert shell.terminal.count("close") - closes <= 3


async def unlink_it(shell):
    await shell.fs.unlink(at("D/F"))


async def rename_over_it(shell):
    await shell.put("G", b"")
    await shell.mv("G", "D/F")


@pytest.mark.parametrize("take_name", [unlink_it, rename_over_it])
async def test_closing_a_nameless_file_leaves_its_successor_to_replay(autojump_clock, take_name):
    async with mounted(Terminal(files={"D/F": b"old"})) as shell:
        old = await shell.fs.open(at("D/F"), os.O_RDWR)
        await take_name(shell)
        async with shell.open("D/F", APPEND) as new:
            await new.write(0, b"a line")
            await trio.sleep(1.5)
            assert shell.stick.get("D/F") == b"a line"
            shell.terminal.forget("nothing")
            await old.release()
        assert shell.stick.tree() == {"D": None, "D/F": b"a line"}
