"""What the server refuses, asked in raw requests that our client would never send."""

import contextlib
import os

import pytest

from canfs.psion.client.epoc import EpocService
from canfs.psion.client.sibo import SiboService
from canfs.psion.protocol.rfsv import Opening, Refused, Status
from canfs.psion.protocol.variant import Variant
from canfs.psion.server.drives import Drives
from canfs.psion.server.epoc import EpocServer
from canfs.psion.server.files import MAX_HANDLES, Files
from canfs.psion.server.sibo import SiboServer
from tests.support.mounts import tree


@pytest.fixture
def ram(tmp_path):
    (tmp_path / "ram/d").mkdir(parents=True)
    (tmp_path / "ram/a").write_text("a")
    (tmp_path / "secret").write_text("secret")
    return tmp_path / "ram"


@pytest.fixture
def connect(variant, ram):
    sessions, open_files = [], set()

    def connect(*, read_only=False):
        files = Files(Drives({"RAM": ram}, Variant(variant), read_only=read_only), open_files)
        sessions.append(files)
        server = (EpocServer if variant == "epoc" else SiboServer)(files)

        async def exchange(request):
            return server.answer(request)

        return (EpocService if variant == "epoc" else SiboService)(exchange, 2048)

    yield connect
    for files in sessions:
        files.close_all()


@contextlib.contextmanager
def refused(*statuses):
    with pytest.raises(Refused, check=lambda refusal: refusal.status in statuses):
        yield


def changes(service, path):
    return [
        lambda: service.open(path, Opening.EMPTIED, writing=True),
        lambda: service.open(path, Opening.EXISTING, writing=True),
        lambda: service.remove(path, is_dir=False),
        lambda: service.rename(path, b"\\b"),
        lambda: service.set_flags(path, True, None),
        lambda: service.set_stamp(path, 0),
    ]


@pytest.mark.parametrize(
    "path", [b"\\..\\secret", b"../secret", b"\\link", b"\\up\\secret", b"pipe"]
)
async def test_no_path_leads_out_of_the_folder(connect, ram, path):
    (ram / "link").symlink_to("../secret")
    (ram / "up").symlink_to("..")
    os.mkfifo(ram / "pipe")
    service, before = connect(), (ram.parent / "secret").stat()
    reading = [lambda: service.open(path, Opening.EXISTING, writing=False)]
    for request in reading + changes(service, path):
        with refused(Status.BAD_NAME, Status.DENIED):
            await request()
    assert (ram.parent / "secret").stat() == before
    entries, _ = await service.read_folder(await service.open_folder(b"\\"))
    assert [entry.name.lower() for entry in entries] == ["a", "d"]


async def test_read_only_refuses_every_change(connect, ram, variant):
    service = connect(read_only=True)
    assert (await service.drive("C" if variant == "epoc" else "M")).read_only
    for request in [*changes(service, b"\\a"), lambda: service.make_folder(b"\\x\\y")]:
        with refused(Status.DENIED):
            await request()
    with refused(Status.DENIED):
        await service.write(await service.open(b"\\a", Opening.EXISTING, writing=False), b"x")
    assert tree(ram) == {"a": b"a", "d": None}


async def test_an_open_file_is_shared_only_among_readers(connect):
    one, other = connect(), connect()
    await one.open(b"\\a", Opening.EXISTING, writing=False)
    await other.close(await other.open(b"\\A", Opening.EXISTING, writing=False))
    for request in changes(other, b"\\A"):
        with refused(Status.IN_USE):
            await request()


async def test_handles_are_limited(connect):
    service = connect()
    for _ in range(MAX_HANDLES):
        await service.open_folder(b"\\")
    with refused(Status.NO_MEMORY):
        await service.open_folder(b"\\")


async def test_a_name_that_cannot_be_shown_is_logged(connect, ram, caplog):
    (ram / "d/what?").touch()
    service = connect()
    assert await service.read_folder(await service.open_folder(b"\\d\\")) == ([], True)
    assert "what? is not shown" in caplog.text
    with refused(Status.IN_USE):
        await service.remove(b"\\d", is_dir=True)


async def test_a_folder_that_has_gone_is_not_ready(connect, ram):
    service = connect()
    ram.rename(ram.with_name("away"))
    with refused(Status.NOT_READY):
        await service.entry(b"\\a")
