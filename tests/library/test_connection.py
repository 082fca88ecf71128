import asyncio
import errno
import io
import os
import subprocess
import sys
from datetime import UTC, datetime

import can
import pytest
import trio

import canfs
from tests.support.library import connected, open_can0
from tests.support.rig import Served
from tests.support.terminal import Stick, Terminal

FILES = {"A.TXT": b"alpha", "D/B.TXT": b"beta", "D/E": None}


@pytest.fixture
def terminal():
    return Terminal(files=FILES)


def test_the_public_surface_is_small_and_loads_on_first_use():
    assert canfs.__all__ == ["Connection", "Entry", "File", "connect", "serve"]
    assert [name for name in dir(canfs.Connection) if name[0] != "_"] == (
        "copy delete eject list mkdir move open read set_attributes stat write".split()  # noqa: SIM905
    )
    script = (
        "import sys, canfs; assert 'trio' not in sys.modules; canfs.connect;"
        "assert not {'pyfuse3', 'can', 'click'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


@pytest.mark.parametrize("kind", ["v4", "oldest", "canfs"])
async def test_every_operation_sees_the_one_before(kind, tmp_path, autojump_clock):
    async with connected(Served(tmp_path) if kind == "canfs" else Terminal(kind)) as tractor:
        await tractor.mkdir("/D/E", parents=True)
        await tractor.write("/D/A.TXT", b"one")
        await tractor.write("D/A.TXT", b"two")
        await tractor.copy("/D/A.TXT", "/D/B.TXT")
        await tractor.move("/D/B.TXT", "/D/E/C.TXT")
        await tractor.copy("/D", "/F")
        await tractor.delete("/D", recursive=True)
        await tractor.set_attributes("/F/A.TXT", read_only=True)
        assert [entry.name for entry in await tractor.list()] == ["F"]
        listed = [(e.name, e.is_dir, e.size, e.read_only) for e in await tractor.list("/F")]
        assert listed == [("A.TXT", False, 3, True), ("E", True, 0, False)]
        assert await tractor.read("/F/./E/../E/C.TXT") == b"two"


async def test_stat_gives_the_servers_stamp(terminal, autojump_clock):
    terminal.stick.put("T", b"", stamp=1_700_000_000, hidden=True)
    async with connected(terminal) as tractor:
        entry = await tractor.stat("/T")
    assert (entry.modified, entry.hidden) == (datetime(2023, 11, 14, 22, 13, 20, tzinfo=UTC), True)


@pytest.mark.parametrize(
    ("call", "code"),
    [
        (lambda t: t.read("/NONE"), errno.ENOENT),
        (lambda t: t.read("/D"), errno.EISDIR),
        (lambda t: t.list("/A.TXT"), errno.ENOTDIR),
        (lambda t: t.open("/A.TXT", "xb"), errno.EEXIST),
        (lambda t: t.write("/NONE/X", b""), errno.ENOENT),
        (lambda t: t.write("/D", b""), errno.EISDIR),
        (lambda t: t.write("/a*b", b""), errno.EINVAL),
        (lambda t: t.mkdir("/D"), errno.EEXIST),
        (lambda t: t.mkdir("/NONE/X"), errno.ENOENT),
        (lambda t: t.move("/A.TXT", "/D/B.TXT"), errno.EEXIST),
        (lambda t: t.copy("/A.TXT", "/D/B.TXT"), errno.EEXIST),
        (lambda t: t.copy("/A.TXT", "/a.txt", replace=True), errno.EINVAL),
        (lambda t: t.copy("/D", "/D/E/F"), errno.EINVAL),
        (lambda t: t.copy("/A.TXT", "/NONE/X"), errno.ENOENT),
        (lambda t: t.delete("/D"), errno.ENOTEMPTY),
        (lambda t: t.delete("/D/..", recursive=True), errno.EPERM),
    ],
)
async def test_a_refusal_is_a_bare_os_error_and_changes_nothing(
    call, code, terminal, autojump_clock
):
    before = terminal.stick.tree()
    async with open_can0(terminal):
        with pytest.raises(OSError, match="'/") as caught:
            async with canfs.connect("can0") as tractor:
                await call(tractor)
    assert caught.value.errno == code
    assert type(caught.value) is type(OSError(code, ""))
    assert terminal.stick.tree() == before


async def test_one_read_only_file_stops_a_whole_recursive_delete(terminal, autojump_clock):
    terminal.stick.put("D/E/KEEP", b"", read_only=True)
    before = terminal.stick.tree()
    async with connected(terminal) as tractor:
        with pytest.raises(PermissionError, match="/D/E/KEEP"):
            await tractor.delete("/D", recursive=True)
        assert terminal.stick.tree() == before
        await tractor.delete("/D", recursive=True, force=True)
    assert terminal.stick.tree() == {"A.TXT": b"alpha"}


async def test_a_write_that_does_not_fit_keeps_the_old_file(autojump_clock):
    terminal = Terminal(sticks=[Stick(files={"A": b"old"}, capacity=1000)])
    async with connected(terminal) as tractor:
        with pytest.raises(OSError, match="'/A'") as caught:
            await tractor.write("/A", bytes(2000))
    assert caught.value.errno == errno.ENOSPC
    assert terminal.stick.tree() == {"A": b"old"}


async def test_a_file_has_a_position(terminal, autojump_clock):
    async with connected(terminal) as tractor:
        async with await tractor.open("/A.TXT", "r+b") as file:
            assert await file.read(2) == b"al"
            await file.write(b"P")
            assert await file.seek(-1, os.SEEK_END) == 4
            assert await file.read(10) == b"a"
        with pytest.raises(ValueError, match="closed"):
            await file.read()
        async with await tractor.open("/A.TXT", "ab") as file:
            await file.write(b"!")
            with pytest.raises(io.UnsupportedOperation):
                await file.read()
            with pytest.raises(TypeError):
                await file.write(3)
        with pytest.raises(ValueError, match="mode 'rt'"):
            await tractor.open("/A.TXT", "rt")
    assert terminal.stick.get("A.TXT") == b"alPha!"


async def test_an_open_log_survives_a_restart_and_is_closed_with_the_connection(
    terminal, autojump_clock
):
    async with connected(terminal) as tractor:
        log = await tractor.open("/LOG", "ab")
        await log.write(b"one\n")
        await trio.sleep(6)
        terminal.forget()
        assert terminal.stick.get("LOG") == b"one\n"
        await log.write(b"two\n")
    terminal.forget()
    assert terminal.stick.get("LOG") == b"one\ntwo\n"
    with pytest.raises(ValueError, match="closed"):
        await tractor.list()


async def test_a_connection_never_moves_on_to_another_stick(terminal, autojump_clock):
    async with connected(terminal, timeout=2) as tractor:
        terminal.swap(Stick("OTHER"))
        await trio.sleep(1)
        with pytest.raises(ConnectionError):
            await tractor.write("/X", b"x")
    assert terminal.stick.tree() == {}


@pytest.mark.parametrize("error", [KeyError(), ExceptionGroup("mine", [OSError()])])
async def test_the_callers_own_exception_comes_out_as_it_is(error, terminal, autojump_clock):
    async with open_can0(terminal):
        with pytest.raises(type(error)) as caught:
            async with canfs.connect("can0"):
                raise error
    assert caught.value is error


async def test_no_server_is_a_connection_error(terminal, autojump_clock):
    async with open_can0(terminal):
        terminal.power_off()
        with pytest.raises(ConnectionError, match="silent"):
            async with canfs.connect("can0"):
                pass


async def test_serving_a_missing_folder_is_a_bare_error(tmp_path, autojump_clock):
    with pytest.raises(FileNotFoundError):
        await canfs.serve("virtual:unused", tmp_path / "none")


async def test_both_ends_take_a_python_can_bus_and_leave_it_open(tmp_path):
    with can.Bus(str(tmp_path), "virtual") as one, can.Bus(str(tmp_path), "virtual") as other:
        async with trio.open_nursery() as nursery:
            await nursery.start(canfs.serve, one, tmp_path)
            async with canfs.connect(other) as tractor:
                await tractor.write("/a", bytes(range(256)) * 8)
            nursery.cancel_scope.cancel()
        one.send(can.Message(arbitration_id=1))
        assert 1 in (message.arbitration_id for message in iter(lambda: other.recv(0), None))
    assert (tmp_path / "a").read_bytes() == bytes(range(256)) * 8


async def test_a_copy_leaves_a_writer_to_replay_what_the_server_lost(terminal, autojump_clock):
    under_way = trio.Event()

    def forget_at_close(request):
        under_way.set()
        if request.command == "close" and "D/NEW" in terminal.stick.tree():
            terminal.before = None
            terminal.forget("nothing")

    async with connected(terminal) as tractor:
        await tractor.list("/D")
        terminal.before = forget_at_close
        async with trio.open_nursery() as nursery:
            nursery.start_soon(tractor.copy, "/D", "/COPY")
            await under_way.wait()
            file = await tractor.open("/D/NEW", "xb")
        await file.aclose()
    assert terminal.before is None
    assert terminal.stick.get("D/NEW") == b""
    assert terminal.stick.get("COPY/B.TXT") == b"beta"


@pytest.mark.parametrize("mode", ["r", "r+", "w+"])
async def test_a_mode_that_reads_text_is_refused_before_it_does_harm(mode, autojump_clock):
    async with connected(Terminal(files={"F": b"old"})) as connection:
        with pytest.raises(ValueError, match="fsspec"):
            await connection.open("/F", mode)
        assert await connection.read("/F") == b"old"


def test_connect_in_a_plain_with_says_what_to_use():
    with pytest.raises(TypeError, match=r"async with.*fsspec"), canfs.connect("can0"):
        pass


def test_connect_under_asyncio_says_what_to_use():
    async def main():
        async with canfs.connect("can0"):
            pass

    with pytest.raises(RuntimeError, match=r"only under trio.*fsspec"):
        asyncio.run(main())


async def test_a_server_that_cannot_copy_gets_the_copy_over_the_bus(autojump_clock):
    terminal = Terminal(files={"D/F": b"data", "D/E": None, "OLD": b"old"})
    terminal.before = lambda request: 12 if request.command == "move" and request.data[2] & 1 else 0
    async with connected(terminal) as connection:
        await connection.copy("/D", "/C")
        await connection.copy("/D/F", "/OLD", replace=True)
    copies = {name: data for name, data in terminal.stick.tree().items() if name[0] != "D"}
    assert copies == {"C": None, "C/E": None, "C/F": b"data", "OLD": b"data"}
