"""Whatever arrives, it is understood or it disconnects, and nothing is left behind."""

import os
import random
from contextlib import suppress

import pytest
import trio

from canfs.ecma85 import carrier
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Clash, Lock, Mode, Model, Option, Service, Structure
from tests.ecma85.test_messages import UNITS, VECTORS

SEEDS = range(int(os.environ.get("CANFS_FUZZ_SEEDS", "3")))
SAMPLES = [*VECTORS.values(), *UNITS.values()]


def mangled(dice, message):
    unit = bytearray(carrier.encode(message)[4:])
    for _ in range(dice.randrange(1, 4)):
        at = dice.randrange(len(unit) + 1)
        new = dice.choice([b"", b"\0", b"\x80", b"\xff", dice.randbytes(1), unit[at:][:6] * 2])
        unit[at : at + dice.randrange(3)] = new
    return len(unit).to_bytes(4) + unit


@pytest.mark.parametrize("seed", SEEDS)
def test_the_parser_refuses_or_gives_what_it_could_send(seed):
    dice, understood = random.Random(seed), 0
    for _ in range(3000):
        try:
            message = carrier.take(bytearray(mangled(dice, dice.choice(SAMPLES))))
        except ValueError:
            continue
        if message and not getattr(message, "fault", None):
            understood += 1
            assert carrier.take(bytearray(carrier.encode(message))) == message
    assert understood > 100


def any_conversation(dice):
    grouping = dice.choice([Option.ON, Option(0)])
    definition = m.Definition(model=Model(0xC0), service=Service(0xC0))
    yield m.SelectProtocol(definition=definition, grouping=grouping)
    for _ in range(3):
        name, mode = dice.choice(["a", "a", "a", "b", "link", "../outside"]), dice.choice([*Mode])
        plain = {"overall": m.Global(structure=Structure.UNSTRUCTURED)}
        layout = dice.choice([plain, {"record": m.Record(size=2)}])
        clash, lock = dice.choice([*Clash]), dice.choice([*Lock])
        restart = dice.choice([{}, {"identification": 1}, {"identification": 1, "position": 2}])
        yield dice.choice([m.Select(name=name), m.Create(name=name, clash=clash, **layout)])
        yield from (m.Open(mode=mode, lock=lock, **restart), m.Begin(), m.EndGroup())
        if mode is Mode.READ:
            yield from (m.GiveTokens(), dice.choice([m.Abort(), m.Restart(position=1)]))
        else:
            during = [m.Data(content=b"ab"), m.Checkpoint(serial=1), m.Restart(position=1)]
            yield from dice.choices(during, k=3)
            yield from dice.choice([[m.End(), m.EndGroup()], [m.Abort()]])
        yield from (
            m.Close(),
            dice.choice([m.Release(), m.Delete()]),
            *[m.EndGroup()] * bool(grouping),
        )


@pytest.mark.parametrize("seed", SEEDS)
async def test_the_server_survives_and_stays_in_its_folder(rig, tmp_path, seed, caplog):
    (tmp_path / "outside").write_bytes(b"outside")
    (rig.folder / "link").symlink_to(tmp_path / "outside")
    dice, descriptors = random.Random(seed), len(os.listdir("/proc/self/fd"))
    for _ in range(30):
        (rig.folder / "a").write_bytes(b"abcd")
        units = [
            dice.choices(
                [carrier.encode(each), mangled(dice, each), carrier.encode(dice.choice(SAMPLES))],
                [30, 1, 1],
            )[0]
            for each in any_conversation(dice)
        ]
        async with await rig.stream() as stream:
            with suppress(trio.BrokenResourceError):
                await stream.send_all(b"".join(units))
                await stream.send_eof()
                assert b"outside" not in b"".join([chunk async for chunk in stream])
    await rig.start()
    assert not [record for record in caplog.records if record.exc_info]
    assert (tmp_path / "outside").read_bytes() == b"outside"
    assert sorted(os.listdir(tmp_path)) == ["outside", "served"]
    assert len(os.listdir("/proc/self/fd")) <= descriptors
