"""The commands on ecma85://, against a real server."""

import json
import os
import socket
from types import SimpleNamespace

import pytest

import canfs
from canfs.cli.main import cli, run
from tests.support.processes import CANFS, run_canfs, running_service

WORKS = {"serve", "get", "put", "rm", "ls"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder, state = tmp_path_factory.mktemp("served"), tmp_path_factory.mktemp("state")
    command = ["env", f"XDG_STATE_HOME={state}", *CANFS, "serve", "ecma85://127.0.0.1:0", folder]
    with running_service(command) as process:
        yield SimpleNamespace(url=process.log.split()[-1], folder=folder)
        assert process.stop() == 0


@pytest.fixture
def nobody():
    """An address of ours on which nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"ecma85://127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def say(server, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for path in server.folder.iterdir():
        path.unlink()
    (tmp_path / "a").write_bytes(b"x" * 1200)
    (tmp_path / "b.tmp").write_bytes(b"")

    def say(command, *arguments, bus=server.url):
        code = run([command, bus, *arguments])
        out, err = capsys.readouterr()
        assert err.count("\n") == bool(code), err
        return code, out + err

    return say


def test_a_round_trip(say, server, tmp_path):
    assert say("put", "a", "/BIG one", "--record-size", "80") == (0, "")
    os.utime(server.folder / "BIG one", (86400, 86400))
    line = "---  ~2000  1970-01-02 00:00:00  BIG one  (records of 80 bytes)\n"
    assert say("ls", "/BIG one") == (0, line)
    [entry] = json.loads(say("ls", "BIG one", "--json")[1])
    assert (entry["size"], entry["size_at_most"], entry["record_size"]) == (None, 2000, 80)
    assert say("get", "/BIG one", ".") == (0, "")
    assert (tmp_path / "BIG one").read_bytes() == b"x" * 1200
    assert (tmp_path / "BIG one").stat().st_mtime == 86400
    assert say("get", "/BIG one", "-") == (0, "x" * 1200)
    assert say("rm", "/gone", "/BIG one") == (
        5,
        "canfs: /gone: No such file or directory; check the path\n",
    )
    assert say("rm", "-f", "/BIG one") == (0, "")
    assert os.listdir(server.folder) == []


def test_several_sources_and_their_flags(say, server, tmp_path):
    assert say("put", "a", "b.tmp", "/", "--dry-run") == (0, "/a\n/b.tmp\n")
    assert os.listdir(server.folder) == []
    assert say("put", "missing", "a", "b.tmp", "/", "--exclude", "*.TMP")[0] == 5
    assert os.listdir(server.folder) == ["a"]
    (tmp_path / "out").mkdir()
    assert say("get", "/a", "out", "-n") == (0, "/a\n")
    assert os.listdir("out") == []
    assert say("get", "/missing", "/a", "out")[0] == 5
    assert os.listdir("out") == ["a"]
    (tmp_path / "A").touch()
    assert say("put", "a", "A", "/") == (0, "")
    assert sorted(os.listdir(server.folder)) == ["A", "a"]


def test_standard_input(say, server):
    assert run_canfs("put", server.url, "-", "/IN", input="piped").returncode == 0
    assert (server.folder / "IN").read_text() == "piped"


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["put", "a", "/a~"], 1, "cannot carry '~'"),
        (["put", "a", "/ä"], 1, "cannot carry 'ä'"),
        (["put", "a", "/" + "n" * 65], 1, "more than 64"),
        (["put", "a", "/x/../a"], 1, "no folders"),
        (["put", "a", "/x/"], 1, "no folders"),
        (["put", ".", "/x"], 1, "is a folder"),
        (["put", "a", "b.tmp", "/x"], 2, "only to /"),
        (["put", "a", "/a", "--record-size", "7"], 1, "3 of 7"),
        (["put", "a", "/a", "--max-load", "50"], 2, "--max-load"),
        (["put", "a", "/a", "--volume", "OTHER"], 4, "no volume OTHER"),
        (["get", "/a", ".", "--append-only", "*"], 2, "--append-only"),
        (["get", "/", "."], 2, "no listing"),
        (["ls"], 2, "no listing"),
    ],
)
def test_what_cannot_be_done_is_refused(say, server, arguments, code, words):
    result, said = say(*arguments)
    assert (result, words in said) == (code, True), said
    assert os.listdir(server.folder) == []


def test_every_other_command_refuses_without_a_server(say, nobody):
    for name in set(cli.list_commands(None)) - WORKS - {"mount"}:
        arguments = [
            p for p in cli.get_command(None, name).params if p.param_type_name == "argument"
        ]
        if arguments and arguments[0].name in ("bus", "source"):
            rest = [f"x{n}" for n, each in enumerate(arguments[1:]) if each.required]
            code, said = say(name, *rest, bus=nobody)
            assert (code, "no listing, folders or rename" in said) == (2, True), (name, said)
    assert sorted(os.listdir()) == ["a", "b.tmp"]
    assert say("get", "/a", ".", bus=nobody)[0] == 4
    assert say("get", "/a", ".", bus="ecma85://127.0.0.1:port")[0] == 3
    assert say("serve", ".", "out=/", bus=nobody)[0] == 2


async def test_the_library_refuses_too(nobody):
    with pytest.raises(ValueError, match="no listing"):
        async with canfs.connect(nobody):
            pass
