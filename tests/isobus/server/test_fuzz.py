"""Whatever arrives, the server answers, stays inside its folder, and lets go of all it held."""

import os
import random
import struct

import pytest
import trio

from canfs.isobus.link.frame import Frame
from tests.isobus.server.probe import BOTH, CREATE, SERVER, make, open_in, tree_of

SEEDS = range(int(os.environ.get("CANFS_FUZZ_SEEDS", "6")))
KNOWN_ERRORS = {*range(14), *range(42, 48)}
COMMANDS = b"\x10\x11\x20\x20\x20\x20\x21\x22\x23\x24\x24\x30\x30\x30\x31\x32\x33\x34"
NAMES = [b"a", b"A", b"b", b"d", b"D", b"e"] * 5 + [b"..", b".", b"~", b"", b"link", b"MCMC0001"]
ODD_NAMES = [b"*", b"?a", b"\0", b"/", b"../outside", b"\xff", "ä".encode(), b"x" * 300, b"outside"]


def any_path(dice):
    names = [dice.choice(NAMES if dice.random() < 0.9 else ODD_NAMES) for _ in range(3)]
    start = dice.choice([b"", b"", b"\\", b"\\\\USB\\", b"\\\\USB\\", b"\\\\"])
    return start + b"\\".join(names[: dice.choice([1, 1, 2, 3])]) + dice.choice([b"", b"", b"\\"])


def any_arguments(dice, command, handles):
    path, other, byte = any_path(dice), any_path(dice), dice.randbytes(1)
    counted = struct.pack("<H", len(path)) + path
    handle = bytes([dice.choice(handles[-4:])])
    data = dice.randbytes(dice.choice([0, 3, 30]))
    if dice.random() < 0.1:
        return dice.randbytes(dice.randrange(12))
    return {
        0x20: byte + counted,
        0x21: handle + struct.pack("<Bi", dice.randrange(4), dice.choice([0, 1, -1, 9, -(2**31)])),
        0x22: handle + struct.pack("<H", dice.choice([0, 1, 65535])) + byte,
        0x23: handle + struct.pack("<H", len(data)) + data,
        0x24: handle,
        0x30: byte + struct.pack("<HH", len(path), len(other)) + path + other,
        0x31: byte + counted,
        0x33: byte + counted,
    }.get(command, counted)


def any_frame(dice):
    group = dice.choice([0xAA] * 5 + [0xEC, 0xEB, 0xC8, 0xC7, 0xEA, 0xEE, dice.randrange(256)])
    first = dice.choice([0, 1, 2, 0x11, 0x13, 0x14, 0x16, 0x40, 0xFF, *COMMANDS])
    data = bytes([first, *(dice.choice([0, 0, 1, 2, 9, 0x61, 0xFF]) for _ in range(7))])
    if group in (0xEC, 0xC8):
        data = data[:5] + dice.choice([b"\0\xaa\0", b"\0\xab\0"])
    source = dice.choice([0x10, 0x11, 0x12, 0xFE, 0xFF, dice.randrange(0x80)])
    identifier = 7 << 26 | group << 16 | dice.choice([SERVER, SERVER, 0xFF]) << 8 | source
    return Frame(identifier, data[: dice.choice([8, 8, 8, dice.randrange(9)])])


def tasks_below(nursery):
    children = (inner for task in nursery.child_tasks for inner in task.child_nurseries)
    return len(nursery.child_tasks) + sum(map(tasks_below, children))


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", os.fstat)


@pytest.mark.parametrize("seed", SEEDS)
async def test_arbitrary_requests(autojump_clock, site, usb, tmp_path, seed):
    dice = random.Random(seed)
    make(tmp_path, {"outside/a": b"secret", "usb/MCMC0001/a": b"secret", "usb/d/a": b"A"})
    (usb / "link").symlink_to(tmp_path / "outside")
    await site.serve(usb, version=4 - seed % 3, case_sensitive=seed % 2 == 1)
    clients = {await site.join(): [0], await site.join(version=3): [0]}
    errors = set()
    for _ in range(300):
        client, handles = dice.choice(list(clients.items()))
        command = dice.choice(COMMANDS)
        before = tree_of(usb) if command in (0x20, 0x30, 0x31) else None
        reply = await client.ask(command, any_arguments(dice, command, handles))
        errors.add(reply[2])
        assert b"secret" not in reply
        if reply[2] and before is not None:
            assert tree_of(usb) == before
        elif command == 0x20:
            handles.append(reply[3])
    assert {0, 1, 4, 6} <= errors <= KNOWN_ERRORS
    assert tree_of(tmp_path / "outside") == tree_of(usb / "MCMC0001") == {"a": b"secret"}
    assert sorted(os.listdir(tmp_path)) == ["outside", "usb"]
    assert list(tree_of(usb).values()).count(b"secret") == 1


@pytest.mark.parametrize("seed", SEEDS)
async def test_arbitrary_frames(autojump_clock, site, usb, seed):
    dice = random.Random(seed)
    client = await site.connect(usb, version=4 - seed % 3)
    handle = await client.open("bystander", BOTH | CREATE)
    await trio.sleep(1)
    tasks, port = tasks_below(site.nursery), await site.bus.open()
    for _ in range(60):
        port.offer([any_frame(dice) for _ in range(25)])
        await trio.sleep(dice.choice([0, 0.01, 0.3]))
        assert await client.write(handle, b"x") == 0
    assert await client.close(handle) == 0
    await trio.sleep(30)
    assert (usb / "bystander").read_bytes() == b"x" * 60
    assert (tasks_below(site.nursery), open_in(usb)) == (tasks, [])
