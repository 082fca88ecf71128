import pytest
import trio

from canfs.store import WritesLost
from tests.isobus.client.test_exchange import lose_one_answer
from tests.support.rig import open_rig, open_server_rig
from tests.support.stores import get, noise, put
from tests.support.terminal import Quirks, Terminal
from tests.support.terminal.commands import Client

A, B, C = ("A",), ("B",), ("C",)
FILES = {"A": b"aaaa", "B": b"bbbb", "C": b"cccc"}


async def test_seeks_only_when_the_pointer_is_elsewhere(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        for offset in 0, 1, 2, 0, 1:
            await store.read(A, offset, 1)
        assert (rig.terminal.count("open"), rig.terminal.count("seek")) == (1, 1)


async def test_the_least_recently_used_handle_makes_room(autojump_clock):
    async with open_rig(Terminal("two-handles", FILES)) as rig:
        store = await rig.client.store()
        for path in A, B, A, C:
            await store.read(path, 0, 1)
        assert {handle.path for handle in rig.terminal.handles.values()} == {"A", "C"}
        assert not any(request.error for request in rig.terminal.requests)
        await trio.sleep(7)
        assert rig.terminal.handles == {}


async def test_reaches_beyond_the_signed_seek(autojump_clock):
    terminal = Terminal()
    terminal.stick.put("A", b"", size=2**32 - 1)
    async with open_rig(terminal) as rig:
        store = await rig.client.store()
        await store.write(A, 2**32 - 2, b"x")
        assert await store.read(A, 2**32 - 3, 9) == b"\0x"
        with pytest.raises(OSError, match="too large"):
            await store.write(A, 2**32 - 2, b"xy")


@pytest.mark.parametrize("address", [0xF8, 0x90])
async def test_a_restart_is_unseen_by_a_reader_and_told_once_to_a_writer(autojump_clock, address):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        await store.read(A, 0, 2)
        await store.write(B, 0, b"x")
        await rig.terminal.restart(address)
        assert await store.read(A, 2, 9) == b"aa"
        with pytest.raises(WritesLost):
            await store.commit(B)
        await put(store, B, b"new")
        assert rig.terminal.stick.get("B") == b"new"


async def test_a_reused_handle_number_shows_a_restart(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        await store.write(A, 0, b"x")
        rig.terminal.forget()
        await store.write(B, 0, b"y")
        with pytest.raises(WritesLost):
            await store.write(A, 1, b"x")
        await store.commit(B)
        assert rig.terminal.stick.tree() == {**FILES, "B": b"ybbb"}


async def test_a_loss_is_not_used_up_by_another_error_or_a_cancelled_caller(autojump_clock):
    async with open_rig() as rig:
        store = await rig.client.store()
        await store.empty(A)
        rig.terminal.forget()
        with trio.move_on_after(0.0001):
            await store.write(A, 0, b"x")
        with pytest.raises(FileNotFoundError):
            await store.stat(A)
        with pytest.raises(WritesLost):
            await store.commit(A)


async def test_a_writer_learns_of_another_clients_append_while_its_handle_was_lent(autojump_clock):
    async with open_rig(Terminal("two-handles", FILES)) as rig:
        store = await rig.client.store()
        end = await store.open_for_writing(A)
        for path in B, C:
            await store.read(path, 0, 1)
        rig.terminal.stick.put("A", b"aaaa and more")
        with pytest.raises(WritesLost):
            await store.write(A, end, b"mine")
        assert rig.terminal.stick.get("A") == b"aaaa and more"


@pytest.mark.parametrize("command", ["move", "delete"])
async def test_looks_before_repeating_a_change_across_a_restart(autojump_clock, command):
    async with open_rig(Terminal(files=FILES)) as rig:
        store, terminal = await rig.client.store(), rig.terminal

        def crash(request, answer):
            terminal.after = None
            rig.nursery.start_soon(terminal.restart)

        terminal.after = crash
        if command == "move":
            await store.move(A, B, is_dir=False, replace=True)
        else:
            await store.remove(A, is_dir=False)
        assert terminal.count(command) == 1
        assert terminal.stick.tree() == {
            "B": b"aaaa" if command == "move" else b"bbbb",
            "C": b"cccc",
        }


async def test_a_repeat_that_finds_its_work_done_is_a_success(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        lose_one_answer(rig.terminal, "delete")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(lambda: store.remove(A, is_dir=False))
            await trio.sleep(0.3)
            rig.terminal.forget()
        assert rig.terminal.count("delete") == 2


@pytest.mark.parametrize("phase", [0, 0.5, 1, 1.5])
async def test_handles_left_by_a_crashed_run_are_shed(autojump_clock, phase):
    async with open_server_rig(Terminal(files=FILES)) as rig:
        await trio.sleep(phase)
        async with rig.open_client() as crashed:
            await (await crashed.store()).write(A, 4, b"!")
            rig.adapter.unplug()
            crashed.close = trio.lowlevel.checkpoint
        rig.adapter.plug_in()
        async with rig.open_client() as client:
            assert await (await client.store()).open_for_writing(A) == 5


async def test_another_clients_handle_never_stops_our_keepalive(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        await (await rig.client.store()).write(A, 0, b"x")
        async with rig.open_client(identity=2) as second:
            store = await second.store()
            await store.write(B, 0, b"y")
            with rig.counting() as log:
                with pytest.raises(PermissionError):
                    await store.open_for_writing(A)
                await trio.sleep(10)
            assert len(rig.terminal.handles) == 2
        beats = {}
        for time, frame in log:
            if frame.identifier >> 8 == 0x1CAAF8 and frame.data[0] == 0:
                beats.setdefault(frame.identifier, []).append(time)
        assert [len(times) >= 5 for times in beats.values()] == [True, True]


async def test_a_file_that_we_held_as_another_client_is_waited_for(autojump_clock):
    async with open_rig(Terminal(files=FILES)) as rig:
        store = await rig.client.store()
        await store.write(A, 4, b"!")
        (held,) = rig.terminal.handles.values()
        held.client = rig.terminal._clients[0x01] = Client(heard=trio.current_time() - 1)
        with pytest.raises(WritesLost):
            await store.commit(A)
        assert await store.open_for_writing(A) == 5


async def test_leaving_closes_every_file_even_when_cancelled(autojump_clock):
    async with open_server_rig(Terminal(files=FILES)) as rig:
        with trio.CancelScope() as scope:
            async with rig.open_client() as client:
                await (await client.store()).write(A, 0, b"x")
                scope.cancel()
                await trio.sleep_forever()
        assert rig.terminal.handles == {}


async def test_a_change_of_case_never_loses_the_file(autojump_clock):
    async with open_rig(Terminal(files={"note": b"keep"})) as rig:
        store = await rig.client.store()
        await store.move(("note",), ("NOTE",), is_dir=False, replace=True)
        assert rig.terminal.stick.tree() == {"NOTE": b"keep"}


async def test_a_full_stick_is_enospc(autojump_clock):
    async with open_rig(Terminal(Quirks())) as rig:
        store = await rig.client.store()
        rig.terminal.stick.capacity = 3000
        with pytest.raises(OSError, match="No space"):
            await put(store, A, noise(5000))
        assert await get(store, A) == noise(5000)[:3000]
