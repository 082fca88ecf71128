"""The store's contract on a good day, against the strict device and against our own."""

import contextlib
import errno

import pytest
import trio

from tests.support.psion import ServedPsion, StrictPsion, open_rig
from tests.support.stores import get, names, noise, put

pytestmark = pytest.mark.usefixtures("inline_disk")

A, B = ("A.TXT",), ("B.TXT",)


@pytest.fixture(params=["strict", "ours"])
async def rig(request, variant, tmp_path):
    device = StrictPsion(variant) if request.param == "strict" else ServedPsion(variant, tmp_path)
    async with open_rig(device) as rig:
        yield rig


@pytest.fixture
async def store(rig):
    return await rig.client.store()


@contextlib.contextmanager
def fails(code):
    with pytest.raises(OSError, check=lambda error: error.errno == code):
        yield


async def test_a_file_comes_back_as_it_went(autojump_clock, store):
    data = noise(7000) + b"\x10" * 2500 + b"\x16\x10\x02\x10\x03" * 200
    await put(store, ("D", "E", "A.BIN"), data)
    assert await get(store, ("d", "e", "a.bin")) == data
    assert (await store.stat(("D", "E", "A.BIN"))).size == len(data)
    assert await store.read(("D", "E", "A.BIN"), 5, 3) == data[5:8]
    assert await store.read(("D", "E", "A.BIN"), len(data) + 1, 3) == b""


async def test_writing_in_place_and_cutting(autojump_clock, store):
    await put(store, A, b"0123456789")
    assert await store.open_for_writing(A, create=True) == 10
    await store.write(A, 8, b"abcd")
    assert await store.open_for_writing(A) == 12
    with fails(errno.EINVAL):
        await store.write(A, 13, b"hole")
    await store.truncate(A, 9)
    await store.truncate(A, 20)
    assert await get(store, A) == b"01234567a"
    await put(store, A, b"x")
    assert await get(store, A) == b"x"


async def test_errors_are_those_of_linux(autojump_clock, store):
    await put(store, ("D", "A"), b"a")
    await put(store, B, b"b")
    for code, call in [
        (errno.ENOENT, store.stat(A)),
        (errno.ENOENT, store.list(("X", "Y"))),
        (errno.ENOENT, store.read(A, 0, 1)),
        (errno.ENOENT, store.write(A, 0, b"x")),
        (errno.ENOENT, store.remove(A, is_dir=False)),
        (errno.ENOENT, store.move(A, ("X",), is_dir=False, replace=True)),
        (errno.ENOTDIR, store.list(B)),
        (errno.ENOTDIR, store.empty((*B, "X"))),
        (errno.ENOTDIR, store.remove(B, is_dir=True)),
        (errno.EISDIR, store.read(("D",), 0, 1)),
        (errno.EISDIR, store.empty(("D",))),
        (errno.EISDIR, store.remove(("D",), is_dir=False)),
        (errno.ENOTEMPTY, store.remove(("D",), is_dir=True)),
        (errno.EEXIST, store.mkdir(B)),
        (errno.EEXIST, store.move(("D", "A"), B, is_dir=False, replace=False)),
        (errno.EINVAL, store.move(("D",), ("D", "E"), is_dir=True, replace=False)),
        (errno.EINVAL, store.remove(("*.TXT",), is_dir=False)),
        (errno.EINVAL, store.stat(("D\\A",))),
        (errno.ENAMETOOLONG, store.mkdir(("ABCDEFGH",) * 30)),
        (errno.EFBIG, store.write(B, 2**31, b"x")),
    ]:
        with fails(code):
            await call
    assert await names(store) == ["B.TXT", "D"]


async def test_moving_commits_replaces_and_makes_parents(autojump_clock, store):
    await put(store, B, b"old")
    await store.set_flags(B, is_dir=False, read_only=True)
    await store.empty(A)
    await store.write(A, 0, b"new")
    await store.move(A, B, is_dir=False, replace=True)
    await store.move(B, ("D", "E", "C"), is_dir=False, replace=False)
    await store.move(("D",), ("F",), is_dir=True, replace=False)
    assert await names(store) == ["F"]
    assert await get(store, ("F", "E", "C")) == b"new"


async def test_a_change_of_case_keeps_the_file(autojump_clock, store, variant):
    await put(store, A, b"a")
    await store.move(A, ("a.txt",), is_dir=False, replace=True)
    assert await names(store) == ["a.txt" if variant == "epoc" else "A.TXT"]
    assert await get(store, A) == b"a"


async def test_flags_and_times_are_the_devices_own(autojump_clock, store):
    await put(store, A, b"a")
    await store.set_flags(A, is_dir=False, read_only=True)
    await store.set_time(A, 1_234_567_891_500_000_000, is_dir=False)
    (entry,) = await store.list(())
    assert (entry.stamp, entry.read_only, entry.hidden) == (1_234_567_890, True, False)
    assert await store.stat(A) == entry
    with fails(errno.EACCES):
        await store.empty(A)
    await store.remove(A, is_dir=False)
    await store.mkdir(("D",))
    await store.mkdir(("D",))
    await store.set_time(("D",), 10**18, is_dir=True)
    await store.remove(("D",), is_dir=True)
    assert await names(store) == []


async def test_names_outside_ascii(autojump_clock, store, variant):
    await put(store, ("grüße.é",), b"a")
    assert await names(store) == ["grüße.é" if variant == "epoc" else "GRÜßE.É"]


async def test_only_epoc_copies(autojump_clock, store, variant):
    await put(store, ("D", "A"), noise(3000))
    await put(store, B, b"old")
    assert store.traits.copies == (variant == "epoc")
    if variant == "sibo":
        with fails(errno.EOPNOTSUPP):
            await store.copy(B, A, is_dir=False, replace=False)
        return
    await store.copy(("D",), ("E",), is_dir=True, replace=False)
    await store.copy(("E", "A"), B, is_dir=False, replace=True)
    assert await get(store, B) == await get(store, ("D", "A")) == noise(3000)
    assert await names(store) == ["B.TXT", "D", "E"]


async def test_a_copy_fills_the_line(autojump_clock, rig, store, variant):
    for transfer in (put(store, A, noise(50_000)), get(store, A)):
        began = trio.current_time()
        await transfer
        share = 50_000 / (trio.current_time() - began) / (rig.device.baud / 10)
        assert share > {"epoc": 0.92, "sibo": 0.89}[variant]
    assert rig.client.status().retries == 0
