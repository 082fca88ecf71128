import asyncio
import pickle
from contextlib import closing
from functools import partial
from unittest import mock

import fsspec
import pytest
import trio
import trio.testing
from fsspec.tests import abstract

from canfs.library.portal import Portal
from tests.library.instant import Instant
from tests.support.library import open_can0
from tests.support.terminal import Stick, Terminal


@pytest.fixture
def terminal():
    return Terminal(sticks=[Stick("USB", {"D/A.CSV": b"x,y\n1,2\n", "D/E/B.CSV": b"b"})])


@pytest.fixture
def fs(terminal):
    """The mock clock leaps while a call waits, and otherwise only creeps."""
    real_run, real_call, clocks = trio.run, Portal.call, []

    async def beside(serve, *arguments):
        async with open_can0(terminal):
            await serve(*arguments)

    def run(*call):
        clocks.append(trio.testing.MockClock(autojump_threshold=0))
        terminal._clock = None
        real_run(beside, *call, clock=clocks[-1])

    def call(portal, work):
        async def timed():
            clocks[-1].autojump_threshold = 0
            try:
                return await work()
            finally:
                clocks[-1].autojump_threshold = 0.02

        return real_call(portal, timed)

    with (
        mock.patch("trio.run", run),
        mock.patch.object(Portal, "call", call),
        closing(fsspec.filesystem("canfs", bus="can0", max_load=100, timeout=3)) as fs,
    ):
        yield fs


def test_text_glob_walk_and_urls(fs, terminal):
    with fs.open("/NEW/notes.txt", "w", encoding="utf-8") as notes:
        notes.write("Süd\n")
        notes.flush()
        assert terminal.stick.get("NEW/notes.txt") == "Süd\n".encode()
    with fs.open("canfs://NEW/notes.txt", "a") as notes:
        assert notes.tell() == 5
        notes.write("north\n")
    with fsspec.open(
        "canfs:///NEW/notes.txt", "rt", "infer", "utf-8", **fs.storage_options
    ) as notes:
        assert list(notes) == ["Süd\n", "north\n"]
    assert fs.glob("/**/*.CSV") == ["/D/A.CSV", "/D/E/B.CSV"]
    assert list(fs.walk("D")) == [("/D", ["E"], ["A.CSV"]), ("/D/E", [], ["B.CSV"])]
    assert (fs.cat_file("D/A.CSV", -4, -1), fs.ls("D/A.CSV", False)) == (b"1,2", ["/D/A.CSV"])
    assert pickle.loads(pickle.dumps(fs)) is fs


def test_it_works_under_asyncio_and_from_several_threads(fs):
    async def main():
        reads = (asyncio.to_thread(fs.cat_file, path) for path in ("D/A.CSV", "D/E/B.CSV"))
        return [fs.size("D/A.CSV"), *await asyncio.gather(*reads)]

    assert asyncio.run(main()) == [8, b"x,y\n1,2\n", b"b"]


def test_a_move_is_a_rename(fs, terminal):
    folder = terminal.stick.find("D")
    fs.mv("D", "OLD/D", recursive=True)
    assert (terminal.stick.find("OLD/D"), terminal.stick.find("D")) == (folder, None)


@pytest.mark.parametrize(
    ("source", "target", "how", "after"),
    [
        ("D", "d", {"recursive": True}, ["/d/A.CSV", "/d/E/B.CSV"]),
        ("D", "D/", {"recursive": True}, ["/D/A.CSV", "/D/E/B.CSV"]),
        ("D", "D/E", {"recursive": True}, ["/D/E/D/A.CSV", "/D/E/D/E/B.CSV"]),
        ("D", "N/", {"recursive": True, "maxdepth": 1}, ["/D/E/B.CSV", "/N/A.CSV"]),
        ("D/E", "/", {}, ["/D/A.CSV", "/E/B.CSV"]),
        ("D/*.CSV", "N/", {}, ["/D/E/B.CSV", "/N/A.CSV"]),
        (["D/A.CSV", "D/E"], ["A", "F"], {}, ["/A", "/F/B.CSV"]),
        (["D/A.CSV", "D/E/B.CSV"], ["A", "D/A.CSV"], {}, ["/A", "/D/A.CSV"]),
    ],
)
def test_a_move_loses_no_file(source, target, how, after, fs):
    fs.mv(source, target, **how)
    assert fs.find("/") == after


@pytest.mark.parametrize("target", ["N/", ["N", "n"], ["D/E/A.CSV", "N"]])
def test_files_are_not_moved_onto_each_other(target, fs, terminal):
    terminal.stick.put("D/E/A.CSV", b"other")
    with pytest.raises(FileExistsError):
        fs.mv(["D/A.CSV", "D/E/A.CSV"], target)
    assert fs.find("/") == ["/D/A.CSV", "/D/E/A.CSV", "/D/E/B.CSV"]


def test_namesakes_are_not_copied_onto_each_other(fs, terminal, tmp_path):
    terminal.stick.put("D/E/A.CSV", b"other")
    for copy, target in ((fs.copy, "N/"), (fs.get, f"{tmp_path}/")):
        with pytest.raises(FileExistsError):
            copy(["D/A.CSV", "D/E/A.CSV"], target)
    (tmp_path / "a.csv").write_bytes(b"twin")
    with pytest.raises(FileExistsError):
        fs.put(f"{tmp_path}/*.[Cc]*", "P/")
    assert terminal.stick.get("N/A.CSV") == terminal.stick.get("P/A.CSV") == b"x,y\n1,2\n"


def test_closing_saves_what_was_left_open(fs, terminal):
    forgotten = fs.open("F", "w")
    forgotten.write("row")
    fs.close()
    assert (forgotten.closed, terminal.stick.get("F")) == (True, b"row")


@pytest.mark.parametrize("method", ["exists", "isdir", "isfile", "find", "glob", "du"])
def test_a_missing_stick_is_never_a_missing_file_and_it_may_come_back(method, fs, terminal):
    ask = partial(getattr(fs, method), "/D/*" if method == "glob" else "/D")
    answer = ask()
    terminal.insert(Stick("FLASH", removable=False), announce=False)
    stick = terminal.pull(announce=False)
    for _ in range(2):
        with pytest.raises(ConnectionError):
            ask()
    terminal.node = None
    terminal.insert(stick)
    assert ask() == answer


def test_data_that_cannot_be_delivered_is_an_error(fs, terminal):
    file = fs.open("F", "w")
    file.write("row")
    terminal.pull(announce=False)
    with pytest.raises(ConnectionError):
        file.close()


def test_what_it_cannot_do_is_refused(fs):
    with pytest.raises(TypeError, match="volum"):
        fsspec.filesystem("canfs", bus="can0", volum="USB")
    with pytest.raises(NotImplementedError), fs.transaction:
        fs.open("D/A.CSV", "wb")


class Fixtures(abstract.AbstractFixtures):
    @pytest.fixture(scope="class")
    @classmethod
    def fs(cls):
        with (
            mock.patch("canfs.backends.open_source", Instant().open),
            mock.patch("os.fsync"),
            closing(fsspec.filesystem("canfs", bus="instant")) as fs,
        ):
            yield fs

    @pytest.fixture
    def fs_path(self):
        return "/"


class TestFsspecsOwnSuite(
    Fixtures,
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractOpenTests,
    abstract.AbstractPipeTests,
):
    pass
