"""The Secondary, driven message by message."""

import os
import time

import pytest
import trio

from canfs import xdg
from canfs.ecma85 import codes as c
from canfs.ecma85 import locks, server, session
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Clash, Diagnostic, Lock, Mode, Reason, Severity
from canfs.ecma85.errors import LineLost
from canfs.ecma85.line import Address

PLAIN = m.Global(structure=c.Structure.UNSTRUCTURED, data_type=c.DataType.TRANSPARENT)
WRITE = m.Open(mode=Mode.WRITE)
ALL = m.ReadAttributes(wanted=c.Wanted(0xF8))


def create(name="F", **more):
    return m.Create(name=name, **{"overall": PLAIN, "clash": Clash.REPLACE, **more})


def data(*pieces):
    return [m.Data(content=piece) for piece in pieces]


def reasons(response):
    return [each.reason for each in response.diagnostics]


async def read_rest(line):
    pieces = []
    while not isinstance(message := await line.receive(), m.End):
        pieces.append(message.content)
    return pieces


async def all_of(stream):
    return without_pulses(b"".join([chunk async for chunk in stream]))


def without_pulses(units):
    end = 4 + int.from_bytes(units[:4])
    return units and units[:end] * (end > 4) + without_pulses(units[end:])


@pytest.fixture(autouse=True)
def no_grace(monkeypatch):
    monkeypatch.setattr(locks, "GRACE_SECONDS", 0)


async def test_a_whole_conversation_byte_for_byte(rig):
    (rig.folder / "A").write_bytes(b"hi")
    talk = [
        ("01 01 00 01 0204 0080ffff 0a0180 3e0101", "02 01 02 0204 008080c0"),
        ("06 03 030142", "06 04 0102 3012"),
        ("06 05", ""),
        ("07", "08"),
        ("06 03 030141", "06 04"),
        ("06 20 1a0140", "06 21 1d09 010101 020101 030101"),
        ("06 05", "06 06"),
        ("06 0b", "06 0c"),
        ("07", "08"),
        ("09", "06 0f 6869, 06 0d, 07"),
        ("06 0e, 08", "09"),
        ("06 07, 06 24, 07", "06 08, 06 25, 08"),
        ("03", "04"),
    ]

    def framed(units):
        units = [bytes.fromhex(unit) for unit in units.split(",") if unit]
        return b"".join(len(unit).to_bytes(4) + unit for unit in units)

    async with await rig.stream() as stream:
        await stream.send_all(b"".join(framed(ours) for ours, _ in talk[:10]))
        heard = b""
        while not heard.endswith(framed("07")):
            heard += await stream.receive_some()
        await stream.send_all(b"".join(framed(ours) for ours, _ in talk[10:]))
        heard += await all_of(stream)
    expected = b"".join(framed(theirs) for _, theirs in talk)
    assert without_pulses(heard) == expected
    assert rig.held() == {}


async def test_records_and_their_attributes_outlive_the_server(rig):
    overall, record = m.Global(maximum_size=5), m.Record(size=3)
    async with rig.line() as line:
        await line.ask(create(overall=overall, record=record), WRITE, m.Begin())
        await line.ask(*data(b"abc", b"def"), m.End(), m.Close(), m.Release())
    await rig.start()
    async with rig.line(model=c.Model(0)) as line:
        await line.ask(m.Select(name="F"), m.Open(mode=Mode.APPEND), m.Begin(), *data(b"ghi"))
        found = await line.ask(m.End(), m.Close(), ALL)
        assert (found.overall, found.record) == (m.Global(current_size=1, maximum_size=5), record)
        await line.ask(m.Open(), m.Begin())
        assert await read_rest(line) == [b"abc", b"def", b"ghi"]
    assert rig.held() == {"F": b"abcdefghi"}


async def test_a_record_file_that_others_changed_hides_no_byte(rig):
    async with rig.line() as line:
        await line.ask(create(overall=None, record=m.Record(size=3)), m.Release())
        (rig.folder / "F").write_bytes(b"abcd")
        assert (await line.ask(m.Select(name="F"), ALL)).record is None
        os.setxattr(rig.folder / "F", "user.canfs.ecma85", b"\2")
        assert reasons(await line.ask(ALL)) == [Reason.LOCAL_FILESTORE_ERROR]


@pytest.mark.parametrize(
    ("attributes", "pieces", "reason"),
    [
        ({"record": m.Record(size=2)}, [b"ab", b"c"], Reason.RECORD_SIZE_ERROR),
        ({"record": m.Record(size=501)}, [bytes(501)] * 2, Reason.FILE_SPACE_EXHAUSTED),
    ],
)
async def test_a_bad_transfer_is_aborted_and_rolled_back(rig, attributes, pieces, reason):
    (rig.folder / "F").write_bytes(b"old")
    async with rig.line() as line:
        await line.ask(create(overall=m.Global(maximum_size=1), **attributes), WRITE, m.Begin())
        assert await line.ask(*data(*pieces), m.End()) == m.Abort(diagnostic=Diagnostic(reason))
        await line.send(m.AbortResponse())
        await line.ask(m.Close(), m.Release())
    assert (rig.held(), rig.unfinished()) == ({"F": b"old"}, [])


async def test_a_refused_open_does_not_empty_the_old_file(rig):
    (rig.folder / "F").write_bytes(b"old")
    async with rig.line() as line:
        refused = await line.ask(create(), m.Open(mode=Mode.WRITE, identification=1, position=9))
        assert reasons(refused) == [Reason.OPEN_IDENTIFICATION_NOT_FOUND]
        await line.ask(m.Release())
    assert rig.held() == {"F": b"old"}


async def test_clash_options(rig):
    (rig.folder / "F").write_bytes(b"old")
    async with rig.line() as line:
        assert reasons(await line.ask(create(clash=Clash.REJECT))) == [Reason.FILE_ALREADY_EXISTS]
        assert reasons(await line.ask(create(clash=Clash.KEEP))) == [Reason.EXISTING_FILE_KEPT]
        await line.ask(m.Release())
        assert rig.held() == {"F": b"old"}
        assert reasons(await line.ask(create())) == [Reason.EXISTING_FILE_REPLACED]
        await line.ask(m.Release(), create("G", clash=Clash.REJECT), WRITE, m.Begin())
        (rig.folder / "G").write_bytes(b"theirs")
        assert isinstance(await line.ask(m.End()), m.Abort)
    assert rig.held() == {"F": b"", "G": b"theirs"}


async def test_what_is_left_out_is_refused_with_its_diagnostic(rig):
    value, kind = Reason.UNSUPPORTED_PARAMETER_VALUE, Reason.UNSUPPORTED_PARAMETER_TYPE
    cases = [
        ({"overall": m.Global(data_type=c.DataType.HETEROGENEOUS)}, (value, 29, 2)),
        ({"record": m.Record(size_type=c.SizeType.VARIABLE)}, (value, 30, 5)),
        ({"record": m.Record(order=c.Order.BY_KEY)}, (value, 30, 7)),
        ({"record": m.Record(direct_access=c.DirectAccess.BY_POSITION)}, (value, 30, 8)),
        ({"overall": None, "record": m.Record(size=0)}, (value, 30, 6)),
        ({"overall": None}, (Reason.UNSET_PARAMETER_VALUE, 30, 6)),
        ({"record": m.Record(size=1)}, (Reason.CONFLICTING_PARAMETER_VALUE, 30)),
        ({"key": m.Key()}, (kind, 31)),
        ({"fields": (m.Field(),)}, (kind, 32)),
        ({"passwords": "secret"}, (kind, 4)),
        ({"access_list": c.Choice.YES}, (value, 5)),
        ({"special": (b"",)}, (Reason.ILLEGAL_PARAMETER_TYPE, 63)),
        ({"name": None}, (Reason.UNSET_PARAMETER_VALUE, 3)),
    ]
    async with rig.line() as line:
        for more, diagnostic in cases:
            assert (await line.ask(create(**more))).failure == Diagnostic.about(*diagnostic)
    async with rig.line(model=c.Model(0)) as line:
        assert (await line.ask(create())).failure == Diagnostic.about(value, 29, 1)
    assert rig.held() == {}


async def test_no_name_leads_out_or_to_anything_but_a_file(rig, tmp_path):
    (tmp_path / "secret").write_bytes(b"secret")
    (rig.folder / "link").symlink_to(tmp_path / "secret")
    (rig.folder / "folder").mkdir()
    os.mkfifo(rig.folder / "pipe")
    names = ["", ".", "..", "../secret", "/secret", "folder", "folder/x", "link", "pipe"]
    async with rig.line() as line:
        for name in names:
            assert (await line.ask(m.Select(name=name))).failure
            assert (await line.ask(create(name))).failure
    assert (tmp_path / "secret").read_bytes() == b"secret"


@pytest.mark.parametrize("whole_server", [True, False])
async def test_read_only(rig, whole_server):
    (rig.folder / "F").write_bytes(b"old")
    (rig.folder / "F").chmod(0o644 if whole_server else 0o444)
    await rig.start(read_only=whole_server)
    async with rig.line() as line:
        denied = [await line.ask(create()), await line.ask(m.Select(name="F"), WRITE)]
        denied += [await line.ask(m.Open(mode=Mode.APPEND)), await line.ask(m.Delete())]
    assert [reasons(each) for each in denied] == [[Reason.INSUFFICIENT_PERMISSION]] * 4
    assert rig.held() == {"F": b"old"}


async def test_locks(rig):
    (rig.folder / "F").write_bytes(b"old")
    cases = [
        (Mode.READ, Lock.EXCLUSIVE, Mode.READ, False),
        (Mode.READ, Lock.SHARED_READ, Mode.READ, True),
        (Mode.READ, Lock.SHARED_READ, Mode.WRITE, False),
        (Mode.READ, Lock.SHARED_UPDATE, Mode.APPEND, True),
        (Mode.WRITE, Lock.SHARED_READ, Mode.READ, True),
        (Mode.WRITE, Lock.SHARED_UPDATE, Mode.WRITE, False),
    ]
    async with rig.line() as first, rig.line() as second:
        await first.ask(m.Select(name="F"))
        for mode, lock, then, is_allowed in cases:
            held = await first.ask(m.Open(mode=mode, lock=lock))
            is_stricter = (mode, lock) == (Mode.WRITE, Lock.SHARED_UPDATE)
            assert reasons(held) == [Reason.MORE_RESTRICTIVE_LOCK] * is_stricter
            opened = await second.ask(m.Select(name="F"), m.Open(mode=then, lock=Lock(2)))
            assert opened.failure == (None if is_allowed else Diagnostic(Reason.FILE_BUSY))
            deleted = await second.ask(*[m.Close()] * is_allowed, m.Delete())
            assert reasons(deleted) == [Reason.FILE_BUSY]
            await first.ask(m.Close())
    assert rig.held() == {"F": b"old"}


async def test_an_immediate_restart_in_either_direction(rig):
    async with rig.line() as line:
        await line.ask(create(), WRITE, m.Begin(), *data(b"abXX"))
        assert (await line.ask(m.Restart())).position == 5
        assert (await line.ask(m.Restart(position=3))).position == 3
        await line.ask(*data(b"c"), m.End(), m.Close(), m.Open(), m.Begin())
        assert await read_rest(line) == [b"abc"]
        assert (await line.ask(m.Restart(position=2))).position == 2
        assert await read_rest(line) == [b"bc"]


async def begin_and_checkpoint(line, identification, name="F"):
    await line.ask(create(name), m.Open(mode=Mode.WRITE, identification=identification), m.Begin())
    await line.ask(*data(b"abc"), m.Checkpoint(serial=7), *data(b"unsafe"))


@pytest.mark.parametrize("severity", [Severity.RECOVERABLE, Severity.FAILURE])
async def test_only_a_recoverable_abort_can_be_restarted(rig, severity):
    async with rig.line() as line:
        await begin_and_checkpoint(line, 5)
        await line.ask(m.Abort(diagnostic=Diagnostic(Reason.IO_ERROR, severity)), m.Close())
        if severity is Severity.FAILURE:
            assert rig.unfinished() == []
            return
        again = await line.ask(m.Open(mode=Mode.WRITE, identification=5))
        assert reasons(again) == [Reason.OPEN_IDENTIFICATION_NOT_UNIQUE]
        assert (await line.ask(m.Open(mode=Mode.WRITE, identification=5, position=9))).position == 4
        await line.ask(m.Begin(), *data(b"d"), m.End(), m.Close())
    assert (rig.held(), rig.unfinished()) == ({"F": b"abcd"}, [])


async def test_a_restart_takes_over_from_a_connection_that_still_looks_alive(rig):
    async with rig.line() as old, rig.line() as new:
        await begin_and_checkpoint(old, 5)
        opened = await new.ask(create(), m.Open(mode=Mode.WRITE, identification=5, position=3))
        assert opened.position == 3
        with pytest.raises(LineLost):
            await old.receive()
        other = m.Open(mode=Mode.WRITE, identification=5, position=3)
        refused = await new.ask(m.Close(), m.Release(), create("G"), other)
        assert reasons(refused) == [Reason.FILE_NOT_PREPARED_FOR_RESTART]


async def test_unfinished_transfers_are_limited_and_expire(rig, monkeypatch):
    monkeypatch.setattr(session, "MAX_UNFINISHED", 2)
    for number in 1, 2:
        async with rig.line() as line:
            await begin_and_checkpoint(line, number, f"F{number}")
    async with rig.line() as line:
        third = m.Open(mode=Mode.WRITE, identification=3)
        assert reasons(await line.ask(create(), third)) == [Reason.INSUFFICIENT_RESOURCES]
    await rig.start()
    assert (rig.held(), len(rig.unfinished())) == ({}, 4)
    for path in xdg.state_dir().rglob("*.json"):
        os.utime(path, (time.time() - 7.01 * 86400,) * 2)
    await rig.start()
    assert rig.unfinished() == []


async def test_connections_and_units_are_limited(rig, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    async with await rig.stream() as first, await rig.stream() as second:
        assert await all_of(second) == bytes.fromhex("00000004 05 3014 00")
        await first.send_all((2**16 + 3).to_bytes(4))
        assert await all_of(first) == bytes.fromhex("00000004 05 300f 00")


@pytest.mark.parametrize("greets", [True, False])
async def test_a_silent_client_is_dropped(rig, greets, mock_clock):
    async with await rig.stream() as stream:
        if greets:
            await stream.send_all(bytes.fromhex("0000000a 01 01 00 01 0204 00800000"))
            await stream.receive_some()
        await trio.testing.wait_all_tasks_blocked(0.05)
        mock_clock.jump(60 if greets else 10)
        assert await all_of(stream) == bytes.fromhex("00000004 05 3010 00")


def test_only_an_exposed_address_gets_a_warning(caplog, tmp_path):
    for host in "127.0.0.1", "::1", "0.0.0.0":
        server.announce(Address(host, 8585), tmp_path)  # it only logs
    assert [r.args[0] for r in caplog.records if r.levelname == "WARNING"] == ["0.0.0.0"]
