"""ECMA-85 on loopback."""

import os
import shlex
import socket
import threading
import time

from bench.figure import Figure, number
from bench.stage import open_stage, peak_megabytes
from tests.support.processes import CANFS, running_service

_SIZE = 100_000_000


def ecma85():
    """put and get of 100 MB over ECMA-85, beside a bare socket copy"""
    with open_stage(paced=False) as stage:
        stage.make("small", _SIZE // 10)
        stage.make("big", _SIZE)
        bare = _SIZE / 1e6 / _bare_copy(stage.folder / "big", stage.folder / "bare")
        command = [*CANFS, "serve", "ecma85://127.0.0.1:0", stage.folder / "usb"]
        with running_service(command) as server:
            canfs, url = shlex.join(CANFS), server.log.split()[-1]
            stage.shell(f"{canfs} put {url} small /SMALL; {canfs} get {url} /SMALL back")
            small = peak_megabytes(server)
            for verb, paths in ("put", "big /BIG"), ("get", "/BIG back"):
                rate = _SIZE / 1e6 / stage.shell(f"{canfs} {verb} {url} {paths}")
                beside = f"with start-up; a bare socket copy and fsync: {number(bare)} MB/s"
                yield Figure(f"ECMA-85 `{verb}` of 100 MB", rate, "MB/s", beside, at_least=50)
            stage.shell("cmp big back")
            growth, beside = peak_megabytes(server) - small, f"from {number(small)} MB"
            yield Figure("Its server's growth from 10 to 100 MB", growth, "MB", beside, at_most=4)


def _bare_copy(source, target):
    """Seconds."""

    def send():
        with socket.create_connection(listener.getsockname()) as line, open(source, "rb") as file:
            line.sendfile(file)

    began = time.monotonic()
    with socket.create_server(("127.0.0.1", 0)) as listener, open(target, "wb", 0) as file:
        sender = threading.Thread(target=send)
        sender.start()
        with listener.accept()[0] as line:
            while chunk := line.recv(2**18):
                file.write(chunk)
        os.fsync(file.fileno())
        sender.join()
    return time.monotonic() - began
