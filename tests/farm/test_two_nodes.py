"""What a mount gains when the server is canfs too."""

import os

import pytest
import trio

from canfs.isobus.client.remote import RemoteVolume
from canfs.store import Interrupted
from tests.farm.farm import LAST_WEEK, both_queues, noise, wire
from tests.support.field_data import task_xml, time_log
from tests.support.rig import Served


@pytest.fixture
def served(tmp_path):
    (tmp_path / "usb").mkdir()
    return tmp_path / "usb"


@pytest.fixture
async def bus(farm, nursery, served):
    bus = wire(paced=False)
    server = Served(served)
    await server.start(nursery, bus)
    server.bus = bus
    farm.cable_to(server)
    await trio.sleep(1.3)
    return bus


def store(file, data, stamp=LAST_WEEK):
    file.write_bytes(data)
    os.utime(file, (stamp, stamp))


def task_data():
    files = {"TASKDATA.XML": task_xml(30_000), "TLG00001.XML": task_xml(1000)}
    return files | {"TLG00001.BIN": time_log(60_000, 1), "TLG00002.BIN": time_log(15_000, 2)}


@both_queues
async def test_task_data_goes_up_packed_and_with_its_times(
    autojump_clock, farm, bus, served, spool
):
    files = task_data()
    async with farm.mount(spool=spool) as sh:
        for name, data in files.items():
            await sh.rsync(name, data, LAST_WEEK + 1)
        await sh.sync()
    assert bus.frames <= sum(map(len, files.values())) / 7 / 3.2
    assert {file.name: file.read_bytes() for file in served.iterdir()} == files
    assert {file.stat().st_mtime for file in served.iterdir()} == {LAST_WEEK + 1}


async def test_task_data_comes_down_packed(autojump_clock, farm, bus, served):
    for name, data in (files := task_data()).items():
        store(served / name, data)
    async with farm.mount() as sh:
        assert {name: await sh.cat(name) for name in await sh.ls()} == files
    assert bus.frames <= sum(map(len, files.values())) / 7 / 3.2


async def test_of_a_changed_file_only_the_changes_are_read(autojump_clock, farm, bus, served):
    old = noise(200_000)
    new = old[:100_000] + b"8 bytes!" + old[100_008:] + noise(10_000)
    for day, (data, budget) in enumerate([(old, 1.02), (new, 1 / 8)]):
        store(served / "LOG.BIN", data, LAST_WEEK + 86_402 * day)
        frames = bus.frames
        async with farm.mount() as sh:
            assert await sh.cat("LOG.BIN") == data
        assert bus.frames - frames <= budget * len(data) / 7


@both_queues
async def test_a_file_that_gets_shorter_is_not_sent_again(autojump_clock, farm, bus, served, spool):
    store(served / "LOG.BIN", old := noise(20_000))
    async with farm.mount(spool=spool) as sh:
        await sh.look_around()
        frames = bus.frames
        await sh.truncate("LOG.BIN", 19_000)
        await sh.sync()
        assert bus.frames - frames <= 150
    assert (served / "LOG.BIN").read_bytes() == old[:19_000]


async def test_times_leave_rsync_of_small_files_within_its_budget(autojump_clock, farm, bus):
    async with farm.mount() as sh:
        await sh.mkdir("synced")
        frames = bus.frames
        for number in range(20):
            await sh.rsync(f"synced/LOG{number:05}.BIN", noise(1000, number))
        await trio.sleep(2)
        assert bus.frames - frames <= 20 * 215


@both_queues
async def test_setting_a_time_does_not_hide_anothers_edit(autojump_clock, farm, bus, served, spool):
    old = noise(5000)
    async with farm.mount(spool=spool) as sh:
        await sh.rsync("DATA.BIN", old)
        await trio.sleep(10)
        await sh.look_around()
        await trio.sleep(1)
        store(served / "DATA.BIN", old[:2500] + b"theirs" + old[2506:], LAST_WEEK + 62)
        await sh.touch("DATA.BIN", LAST_WEEK + 124)
        await trio.sleep(10)
        await sh.cp("DATA.BIN", old)
        await sh.sync()
    assert (served / "DATA.BIN").read_bytes() == old


async def test_a_time_that_was_set_just_before_a_break_is_no_conflict(
    autojump_clock, farm, bus, served, monkeypatch
):
    set_time = RemoteVolume.set_time

    async def lose_the_answer(*arguments, **keywords):
        monkeypatch.setattr(RemoteVolume, "set_time", set_time)
        await set_time(*arguments, **keywords)
        await sh.cp("RX.XML", b"next")
        await trio.sleep(10)
        raise Interrupted

    store(served / "RX.XML", b"rate")
    monkeypatch.setattr(RemoteVolume, "set_time", lose_the_answer)
    async with farm.mount(spool=True) as sh:
        await sh.rsync("RX.XML", b"rate=2", LAST_WEEK + 1001)
        await sh.deliver()
    assert (served / "RX.XML").read_bytes() == b"next"
