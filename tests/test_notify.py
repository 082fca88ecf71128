import os
import socket

import pytest

from canfs.notify import notify


@pytest.mark.parametrize("abstract", [False, True])
def test_the_state_reaches_the_socket(abstract, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    name = f"@canfs-test-{os.getpid()}" if abstract else "notify"
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(name.replace("@", "\0"))
        monkeypatch.setenv("NOTIFY_SOCKET", name)
        notify("READY=1")
        assert manager.recv(100, socket.MSG_DONTWAIT) == b"READY=1"


def test_a_dead_socket_costs_a_warning(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("NOTIFY_SOCKET", str(tmp_path / "gone"))
    notify("READY=1")
    assert "cannot notify systemd" in caplog.text
