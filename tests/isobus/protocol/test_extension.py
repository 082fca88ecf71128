import lzma
import random
from contextlib import suppress

import pytest

from canfs.isobus.protocol import extension, requests
from canfs.isobus.protocol.blocks import Block, pack
from canfs.isobus.protocol.codes import MAX_DATA, ErrorCode
from canfs.isobus.protocol.packet import Malformed
from tests.support.field_data import time_log
from tests.support.stores import noise

LAYOUTS = {
    "2307FF0000 01 03 3412 F106": extension.ReadBlock(3, 0x1234, 1777, tan=7),
    "2307FF0000 02 03 0200 6869": extension.WriteBlock(3, 2, b"hi", tan=7),
    "2307FF0000 03 03 01000000 00000100 0200": extension.GetDigests(3, 1, 65536, 2, tan=7),
    "2307FF0000 04 03 E8030000": extension.Truncate(3, 1000, tan=7),
    "2307FF0000 05 FFFFFFFFFFFFFFFF 5C41": extension.SetTime(-1, b"\\A", tan=7),
}


@pytest.mark.parametrize(("text", "message"), LAYOUTS.items())
def test_requests_are_as_documented_and_harmless_to_others(text, message):
    data = bytes.fromhex(text)
    assert message.encode() == data
    assert extension.decode_request(data) == message
    assert requests.decode_request(data) == requests.Write(0xFF, b"", tan=7)


def test_an_outcome_without_a_body_is_one_frame():
    outcome = extension.Outcome(0x1234, tan=7, error=ErrorCode.OUT_OF_SPACE)
    assert outcome.encode() == bytes.fromhex("2307FF0000 08 3412")
    assert extension.Outcome.decode(outcome.encode()) == outcome


def test_a_foreign_write_of_nothing_to_no_handle_stays_a_write():
    data = bytes.fromhex("2307FF0000010000")
    assert extension.decode_request(data) == requests.Write(0xFF, b"", tan=7)


def test_a_block_of_version_1_still_unpacks():
    body = bytes.fromhex("e000d1000d0100331bb779707d793dd46eb5400000")
    assert Block(210, body).unpack() == b"field, " * 30


@pytest.mark.parametrize("room", [97, 1776, 11_000])
@pytest.mark.parametrize("kind", ["log", "noise", "zeros", "zeros, then noise", "short"])
def test_a_block_fits_its_room_and_fills_most_of_it(kind, room):
    data = {
        "log": time_log(70_000),
        "noise": noise(70_000),
        "zeros": bytes(70_000),
        "zeros, then noise": bytes(900) + noise(70_000),
        "short": b"ab",
    }[kind]
    block = pack(data, room)
    assert block.unpack() == data[: block.size]
    assert len(block.body) <= room
    assert min(room, len(data)) <= block.size <= MAX_DATA


def test_a_bomb_is_refused():
    filters = [{"id": lzma.FILTER_LZMA2, "preset": 0, "dict_size": 2**16}]
    bomb = lzma.compress(bytes(2_000_000), lzma.FORMAT_RAW, filters=filters)
    for size in (1000, MAX_DATA, 2_000_000):
        with pytest.raises(Malformed):
            Block(size, bomb).unpack()


def test_damage_is_malformed_or_keeps_to_the_announced_size():
    chance, block = random.Random(0), pack(time_log(3000), 3000)
    seeds = [*map(bytes.fromhex, LAYOUTS), extension.WriteBlock(1, *block).encode()]
    seeds.append(extension.Outcome(*block).encode())
    unpacked = 0
    for _ in range(4000):
        data = bytearray(chance.choice(seeds))
        for _ in range(chance.randrange(4)):
            at = chance.randrange(min(len(data), chance.choice([20, 9999])) + 1)
            data[at : at + chance.choice([0, 1, 1, 9999])] = chance.randbytes(chance.randrange(3))
        for decode in (extension.decode_request, extension.Outcome.decode):
            with suppress(Malformed):
                message = decode(bytes(data))
                if hasattr(message, "body"):
                    assert len(Block(message.count, message.body).unpack()) == message.count
                    unpacked += 1
    assert unpacked > 100
