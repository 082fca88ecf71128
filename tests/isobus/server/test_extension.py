"""What the server makes of extension requests that our own client would never send."""

import random

import pytest

from canfs.isobus.protocol.blocks import pack
from canfs.isobus.protocol.codes import ErrorCode
from canfs.isobus.protocol.extension import (
    GetDigests,
    Outcome,
    ReadBlock,
    SetTime,
    Truncate,
    WriteBlock,
)
from tests.isobus.server.probe import APPEND, BOTH, READ, WRITE, make, tree_of

FILES = {"A": b"0123456789" * 50}
BLOCK = pack(b"ab" * 200, 1000)


async def ask(client, request):
    return Outcome.decode(await client.exchange(request.encode())).error


@pytest.mark.parametrize(
    ("flags", "request_for", "error"),
    [
        (READ, lambda n: WriteBlock(n, *BLOCK, tan=200), ErrorCode.ACCESS_DENIED),
        (READ, lambda n: Truncate(n, 0, tan=200), ErrorCode.ACCESS_DENIED),
        (WRITE | APPEND, lambda n: Truncate(n, 0, tan=200), ErrorCode.ACCESS_DENIED),
        (WRITE | APPEND, lambda n: ReadBlock(n, 9, 9, tan=200), ErrorCode.ACCESS_DENIED),
        (WRITE | APPEND, lambda n: GetDigests(n, 0, 256, 1, tan=200), ErrorCode.ACCESS_DENIED),
        (READ, lambda n: ReadBlock(n + 1, 9, 9, tan=200), ErrorCode.INVALID_HANDLE),
        (READ, lambda n: ReadBlock(n, 9, 0, tan=200), ErrorCode.INVALID_LENGTH),
        (READ, lambda n: GetDigests(n, 0, 1, 500, tan=200), ErrorCode.INVALID_LENGTH),
        (READ, lambda n: GetDigests(n, 0, 65_536, 129, tan=200), ErrorCode.INVALID_LENGTH),
        (BOTH, lambda n: WriteBlock(n, 399, BLOCK.body, tan=200), ErrorCode.WRITE_FAILED),
        (READ, lambda n: SetTime(0, b"\\\\USB\\", tan=200), ErrorCode.ACCESS_DENIED),
        (READ, lambda n: SetTime(0, b"\\\\USB\\..\\..", tan=200), ErrorCode.ACCESS_DENIED),
    ],
)
async def test_refusals(autojump_clock, client, usb, flags, request_for, error):
    make(usb, FILES)
    assert await ask(client, request_for(await client.open("A", flags))) == error
    assert tree_of(usb) == FILES


async def test_a_handle_is_its_owners_alone(autojump_clock, site, client, usb):
    make(usb, FILES)
    handle, other = await client.open("A", BOTH), await site.join()
    assert await ask(other, Truncate(handle, 0)) == ErrorCode.ACCESS_DENIED
    assert tree_of(usb) == FILES


async def test_a_repeated_tan_is_replayed_and_only_for_the_same_request(
    autojump_clock, client, usb
):
    make(usb, {"A": b""})
    handle = await client.open("A", BOTH)
    for _ in range(2):
        assert await ask(client, WriteBlock(handle, *BLOCK, tan=200)) == ErrorCode.SUCCESS
    answer = await client.exchange(Truncate(handle, 0, tan=200).encode())
    assert answer[2] == ErrorCode.TAN_ERROR
    assert tree_of(usb) == {"A": b"ab" * 200}


async def test_damaged_requests_are_all_answered_and_change_nothing(autojump_clock, client, usb):
    make(usb, FILES)
    chance, handle = random.Random(0), await client.open("A", READ)
    seeds = [
        ReadBlock(handle, 300, 100),
        WriteBlock(handle, *BLOCK),
        GetDigests(handle, 0, 256, 2),
        Truncate(handle, 3),
        SetTime(10**18, b"A"),
    ]
    for number in range(300):
        data = bytearray(chance.choice(seeds).encode())
        at = chance.randrange(5, len(data))
        data[at : at + chance.choice([1, 1, 4, 99])] = chance.randbytes(chance.choice([0, 1, 1, 4]))
        data[1] = (number + 100) % 255
        assert (await client.exchange(bytes(data)))[:2] == data[:2]
    assert tree_of(usb) == FILES
