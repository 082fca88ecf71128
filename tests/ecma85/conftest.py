import socket
from contextlib import asynccontextmanager
from functools import partial

import pytest
import trio

from canfs import xdg
from canfs.ecma85 import messages as m
from canfs.ecma85.client import open_client
from canfs.ecma85.codes import Model, Service
from canfs.ecma85.line import Address, open_line
from canfs.ecma85.machine import Role
from canfs.ecma85.server import run_server


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return Address(*probe.getsockname())


class Rig:
    """A server on loopback, and ways to talk to it."""

    def __init__(self, tmp_path, nursery):
        self.folder, self.address, self._nursery = tmp_path / "served", free_address(), nursery
        self.folder.mkdir()
        self._stop = None

    async def start(self, **options):
        """Any earlier server ends first."""
        if self._stop:
            await self._stop()
        scope, ended = trio.CancelScope(), trio.Event()

        async def serve(task_status):
            with scope:
                await run_server(
                    self.address, "USB", self.folder, task_status=task_status, **options
                )
            ended.set()

        async def stop():
            scope.cancel()
            await ended.wait()

        await self._nursery.start(serve)
        self._stop = stop

    def client(self, address=None):
        return open_client(address or self.address, "", 30)

    async def stream(self):
        return await trio.open_tcp_stream(*self.address)

    @asynccontextmanager
    async def line(self, model=Model.UNSTRUCTURED, service=Service.MANAGEMENT | Service.RESTART):
        """Connected, without grouping. Its `ask` returns the last response."""
        async with open_line(await self.stream(), Role.PRIMARY, 30) as line:
            line.ask = partial(_ask, line)
            await line.ask(m.SelectProtocol(definition=m.Definition(model=model, service=service)))
            yield line

    def held(self):
        return {path.name: path.read_bytes() for path in self.folder.iterdir() if path.is_file()}

    def unfinished(self):
        return sorted(path.suffix for path in (xdg.state_dir() / "ecma85").glob("*/*"))


async def _ask(line, *requests):
    response = None
    for request in requests:
        assert not getattr(response, "failure", None), response
        await line.send(request)
        if not isinstance(request, m.Data):
            response = await line.receive()
    return response


@pytest.fixture
async def rig(tmp_path, nursery):
    rig = Rig(tmp_path, nursery)
    await rig.start()
    return rig
