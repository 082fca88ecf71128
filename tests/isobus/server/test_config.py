import pytest

from canfs.isobus.server import ServerConfig
from tests.isobus.server.probe import make


@pytest.mark.parametrize(
    ("volumes", "options", "fault", "words"),
    [
        ({}, {}, ValueError, "at least one folder"),
        ({"A": "a"}, {"version": 5}, ValueError, "choose 2, 3 or 4"),
        ({"A": "missing"}, {}, FileNotFoundError, "missing: no such folder"),
        ({"A": "file"}, {}, NotADirectoryError, "file is not a folder"),
        ({"A*": "a"}, {}, ValueError, "NAME=FOLDER"),
        ({"€": "a"}, {}, ValueError, "latin-1"),
        ({"A" * 32: "a"}, {"version": 2}, ValueError, "longer than 31"),
        ({"A": "a", "a": "b"}, {}, ValueError, "two volumes are called"),
        ({"A": "a", "B": "a/inner"}, {}, ValueError, "already served"),
    ],
)
def test_bad_configurations_are_named(tmp_path, volumes, options, fault, words):
    make(tmp_path, {"a/inner": None, "b": None, "file": b""})
    with pytest.raises(fault, match=words):
        ServerConfig({name: tmp_path / folder for name, folder in volumes.items()}, **options)
