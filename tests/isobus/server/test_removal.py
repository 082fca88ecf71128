"""Volume Status and removable volumes (4.8, C.1.6, C.1.7)."""

import itertools
import shutil

import pytest
import trio

from canfs import mount_table
from tests.isobus.server.probe import BOTH, CREATE, make, open_in, tree_of

PRESENT, IN_USE, PREPARING, REMOVED = range(4)
MAINTAIN, PREPARE = 1, 2


@pytest.fixture
async def user(site, usb, stick):
    """A client of a server whose volume is removable."""
    return await site.connect(usb)


async def test_status_of_a_fixed_volume(autojump_clock, client):
    assert await client.exchange("02 00 0000") == bytes.fromhex("02 00 00 00 0300") + b"USB"
    handle = await client.open("a", BOTH | CREATE)
    assert await client.volume(name="//usb/") == (IN_USE, 0)
    await client.close(handle)
    assert await client.volume(MAINTAIN) == (PRESENT, 0)
    assert await client.volume(PREPARE) == (0xFF, 2)
    assert await client.volume(name="NO") == (0xFF, 4)
    assert await client.volume(name="U*") == (0xFF, 6)
    await client.cd("//")
    assert await client.volume(name="") == (0xFF, 2)


async def test_volume_status_is_sent_at_most_every_200_ms(autojump_clock, client):
    times = []
    for _ in range(4):
        await client.volume()
        times.append(trio.current_time())
    assert all(b - a > 0.199 for a, b in itertools.pairwise(times))


async def test_a_mount_point_is_removable(autojump_clock, user, usb):
    assert (await user.exchange("01"))[3] == 0x02
    assert not (await user.list("//"))["USB"].attributes & 0x40
    assert open_in(usb) == []


async def test_removal_is_at_once_when_no_client_needs_the_volume(
    autojump_clock, site, user, stick
):
    other = await site.join()
    await user.tell_volume(PREPARE)
    await trio.sleep(0.5)
    assert other.announced()[-1:] == [PREPARING]
    await other.volume(0)
    await trio.sleep(0.5)
    assert other.announced()[-2:] == [PREPARING, REMOVED]
    assert await user.try_open("a", BOTH | CREATE) == 10
    assert await user.volume(PREPARE) == (REMOVED, 0)
    stick.unmount()
    await trio.sleep(1.5)
    stick.mount()
    await trio.sleep(1.5)
    assert other.announced()[-3:] == [PREPARING, REMOVED, PRESENT]
    assert await user.try_open("a", BOTH | CREATE) == 0


async def test_a_client_holds_the_volume_while_it_saves(autojump_clock, site, user, usb):
    logger = await site.join()
    await user.tell_volume(PREPARE)
    for _ in range(5):
        await trio.sleep(1.5)
        assert await logger.volume(MAINTAIN) == (PREPARING, 0)
    assert await user.volume() == (IN_USE, 0)
    handle = await logger.open("log", BOTH | CREATE)
    assert await logger.write(handle, b"saved") == await logger.close(handle) == 0
    assert REMOVED not in user.announced()
    await logger.volume(0)
    await trio.sleep(0.5)
    assert user.announced()[-2:] == [PREPARING, REMOVED]
    assert tree_of(usb) == {"log": b"saved"}


async def test_files_left_open_are_closed_after_two_seconds(autojump_clock, site, user, usb):
    other = await site.join()
    handle = await other.open("a", BOTH | CREATE)
    await user.tell_volume(PREPARE)
    await trio.sleep(1.8)
    assert await other.write(handle, b"x") == 0
    await trio.sleep(0.6)
    assert (user.announced()[-1], open_in(usb)) == (REMOVED, [])
    assert await other.write(handle, b"y") == 5
    assert tree_of(usb) == {"a": b"x"}


async def test_removal_waits_for_a_write_under_way(autojump_clock, site, user, slow_disk):
    other = await site.join()
    handle = await other.open("a", BOTH | CREATE)
    await user.tell_volume(PREPARE)
    slow_disk.delay(5)
    assert await other.write(handle, b"x") == await other.close(handle) == 0


async def test_removal_is_held_off_for_one_minute_at_most(autojump_clock, user):
    await user.tell_volume(PREPARE | MAINTAIN)
    began = trio.current_time()
    while await user.volume(MAINTAIN) == (PREPARING, 0) and trio.current_time() < began + 70:
        await trio.sleep(1)
    assert 60 <= trio.current_time() - began < 62
    assert {data[2] for _, data in user.broadcasts if data[0] == 2} == {1}


async def test_nothing_is_written_beneath_an_unmounted_stick(autojump_clock, user, usb, stick):
    make(usb, {"spare": b""})
    handle = await user.open("spare")
    stick.unmount()
    assert await user.errors_for("new") == {10}  # before the server has noticed
    await trio.sleep(1.5)
    assert user.announced()[-1] == REMOVED
    assert await user.errors_for("new") == {10}
    assert await user.pwd() == (10, "//USB")
    assert await user.list("//") == {}
    assert await user.close(handle) == 5
    assert tree_of(usb) == {"spare": b""}


async def test_a_primary_volume_that_is_not_there_yet(
    autojump_clock, site, usb, stick, tmp_path, monkeypatch
):
    make(tmp_path, {"fstab": f"# sticks\n/dev/sda1 {usb}/ vfat noauto 0 0\n".encode()})
    monkeypatch.setattr(mount_table, "_FSTAB", tmp_path / "fstab")
    stick.unmount()
    client = await site.connect(usb)
    assert await client.pwd() == (4, "")
    assert await client.try_open("a", BOTH | CREATE) == 4
    assert await client.try_open("//USB/a", BOTH | CREATE) == 10
    assert await client.cd("/") == 10
    stick.mount()
    await trio.sleep(1.5)
    assert client.announced() == [PRESENT]
    assert await client.pwd() == (0, "//USB")


async def test_a_lost_volume_never_leads_to_another(autojump_clock, site, usb, tmp_path):
    make(tmp_path, {"sd": None})
    client = await site.connect({"USB": usb, "SD": tmp_path / "sd"})
    await client.cd("//SD/")
    shutil.rmtree(tmp_path / "sd")
    assert await client.try_open("/a", BOTH | CREATE) == 10
    assert (await client.attributes("a"))[0] == 10
    assert await client.cd("/") == 0
    assert await client.pwd() == (0, "//USB")


def test_a_covered_mount_is_passed_over(tmp_path):
    table = [
        mount_table.Mount(1, 0, "", "/"),
        mount_table.Mount(2, 1, "", f"{tmp_path}/usb"),
        mount_table.Mount(3, 2, "", f"{tmp_path}/usb"),
    ]
    assert mount_table.mount_at(tmp_path / "usb", table).number == 3
    assert mount_table.mount_at(tmp_path / "usb/below", table) is None
    assert (
        mount_table.mount_at(tmp_path / "usb", [*table, mount_table.Mount(4, 1, "", str(tmp_path))])
        is None
    )
