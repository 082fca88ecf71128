"""The store's contract, on every kind of server."""

import errno

import pytest

from canfs.isobus.sim.bus import SimBus
from tests.support.rig import Served, open_rig
from tests.support.stores import get, names, noise, put
from tests.support.terminal import KINDS, Terminal

A, B, C = ("A.BIN",), ("B.BIN",), ("C.BIN",)


@pytest.fixture(params=[*KINDS, "canfs-2", "canfs-3", "canfs-4"])
def rig_of_kind(request, tmp_path):
    kind = request.param
    server = Terminal(kind) if kind in KINDS else Served(tmp_path, version=int(kind[-1]))
    return open_rig(server, bus=SimBus(paced=False))


async def test_files_arrive_whole_on_every_kind_of_server(autojump_clock, rig_of_kind):
    async with rig_of_kind as rig:
        store = await rig.client.store()
        for size in 9000, 1781, 1780, 4, 3, 0:
            await put(store, A, noise(size))
            assert (await store.stat(A)).size == size
            assert await get(store, A) == noise(size)
            assert await store.read(A, size + 5, 10) == b""


async def test_changes_work_on_every_kind_of_server(autojump_clock, rig_of_kind):
    async with rig_of_kind as rig:
        store = await rig.client.store()
        for path in A, B, C:
            assert await store.open_for_writing(path, create=True) == 0
        for offset in range(3):
            for path in A, B, C:
                assert await store.write(path, offset, path[0][:1].encode()) == 1
        assert await store.read(A, 1, 5) == b"AA"
        with pytest.raises(OSError, match="past the end"):
            await store.write(A, 4, b"x")
        await store.mkdir(("D",))
        await store.move(A, ("D", "A"), is_dir=False, replace=False)
        with pytest.raises(FileExistsError):
            await store.move(B, C, is_dir=False, replace=False)
        await store.move(B, C, is_dir=False, replace=True)
        await store.copy(("D",), ("E",), is_dir=True, replace=False)
        with pytest.raises(OSError, match="not empty") as caught:
            await store.remove(("D",), is_dir=True)
        assert caught.value.errno == errno.ENOTEMPTY
        await store.set_flags(("D", "A"), is_dir=False, read_only=True)
        with pytest.raises(PermissionError):
            await store.open_for_writing(("D", "A"))
        await store.remove(("D", "A"), is_dir=False)
        await store.remove(("D",), is_dir=True)
        with pytest.raises(FileNotFoundError):
            await store.stat(A)
        assert await names(store) == ["C.BIN", "E"]
        assert (await get(store, C), await get(store, ("E", "A"))) == (b"BBB", b"AAA")


@pytest.mark.parametrize("kind", KINDS)
async def test_listings_are_whole_with_hidden_files(autojump_clock, kind):
    terminal = Terminal(kind, {f"F{n:03}.XML": b"x" for n in range(300)})
    terminal.stick.put("HIDDEN", b"", hidden=True)
    async with open_rig(terminal, bus=SimBus(paced=False)) as rig:
        store = await rig.client.store()
        assert await names(store) == sorted(terminal.stick.tree())
        assert len(await store.list((), limit=10)) == 10
        assert terminal.handles == {}
