import signal
from pathlib import Path

import pytest

from canfs.cli.main import run
from canfs.cli.serve import _volumes
from tests.support.processes import CANFS, Process, run_canfs, running_bus, running_server


def test_volumes_are_named_after_their_folders_unless_a_name_is_given(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a=b").mkdir()
    assert _volumes(("/srv/usb/", "MAPS=/srv/x=y", "a=b", ".")) == {
        "usb": Path("/srv/usb"),
        "MAPS": Path("/srv/x=y"),
        "a=b": Path("a=b"),
        tmp_path.name: Path("."),
    }


@pytest.mark.parametrize(("bus", "folder", "code"), [("can0", "none", 5), ("nonsense:0", ".", 3)])
def test_a_bad_folder_or_bus_is_one_line(bus, folder, code, tmp_path, capsys):
    assert run(["serve", bus, str(tmp_path / folder)]) == code
    assert capsys.readouterr().err.count("\n") == 1


def test_a_real_server_with_real_tools_and_signals(tmp_path):
    (tmp_path / "large").write_bytes(bytes(10**6))
    with (
        running_bus() as bus,
        running_server(bus.url, f"USB={tmp_path}", "--read-only") as server,
    ):
        refused = run_canfs("mkdir", bus.url, "/new")
        assert (refused.returncode, refused.stderr.count("\n")) == (7, 1)
        with (
            Process([*CANFS, "trace", bus.url]) as trace,
            Process([*CANFS, "get", bus.url, "/large", tmp_path / "copy", "--no-shortcuts"]) as get,
        ):
            assert any("read: ok" in line for line in trace.stdout)
            get.send_signal(signal.SIGTERM)
            assert (get.wait(60), get.log) == (143, "canfs: stopped by SIGTERM\n")
            assert trace.stop() == 0
        assert server.stop() == 0
    assert not (tmp_path / "copy").exists()
