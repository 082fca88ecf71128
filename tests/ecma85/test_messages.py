"""Bytes worked out from tables 4.3/1 to 4.3/11, and from the carrier's page in the manual."""

from datetime import UTC, datetime

import pytest

from canfs.ecma85 import carrier
from canfs.ecma85 import codes as c
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Diagnostic, Reason, Severity, Supplement

EVERYTHING = m.Definition(model=c.Model(0xC0), service=c.Service(0xC0))


def said(*arguments):
    return {"diagnostics": (Diagnostic(*arguments),)}


VECTORS = {
    "01 02 04 00 80 c0 c0  0a 01 80  0b 09 01 01 55 02 01 50 03 01 41  3e 01 07 3e 02 08 09": (
        m.SelectProtocol(
            definition=EVERYTHING,
            grouping=c.Option.ON,
            authentication=m.Authentication(user="U", password="P", account="A"),
            conventions=(b"\7", b"\x08\x09"),
        )
    ),
    "02 02 04 00 80 80 40": m.SelectProtocolResponse(
        definition=m.Definition(model=c.Model.UNSTRUCTURED, service=c.Service.RESTART)
    ),
    "03 03 05 41 2e 54 58 54": m.Select(name="A.TXT"),
    "03 03 01 41 04 02 70 77": m.Select(name="A", passwords="pw"),
    "04 01 02 30 12": m.SelectResponse(**said(Reason.FILE_DOES_NOT_EXIST)),
    "05": m.Open(),
    "05 07 01 02  08 01 01  09 01 80  10 04 de ad be ef  11 03 01 00 01": m.Open(
        mode=c.Mode.APPEND,
        lock=c.Lock.SHARED_READ,
        rollback=c.Option.ON,
        identification=0xDEADBEEF,
        position=65537,
    ),
    "06 01 02 10 17  11 01 01": m.OpenResponse(
        **said(Reason.MORE_RESTRICTIVE_LOCK, Severity.WARNING), position=1
    ),
    "07 3f 7f" + "00" * 127: m.Close(special=(bytes(127),)),
    "07 3f 80 80" + "00" * 128: m.Close(special=(bytes(128),)),
    "08 01 05 30 01 02 4e 4f": m.CloseResponse(
        **said(Reason.NON_STANDARD_REASON, Severity.FAILURE, ((Supplement.TEXT, b"NO"),))
    ),
    "09": m.Release(),
    "0a": m.ReleaseResponse(),
    "0b": m.Begin(),
    "0c 01 04 30 0f 41 0b": m.BeginResponse(
        **said(Reason.PROTOCOL_VIOLATION, Severity.FAILURE, ((Supplement.MESSAGE, b"\x0b"),))
    ),
    "0d": m.End(),
    "0e": m.EndResponse(),
    "0f": m.Data(content=b""),
    "0f 03 05 ff": m.Data(content=b"\3\5\xff"),
    "20 1a 01 e0": m.ReadAttributes(wanted=c.Wanted.HISTORY | c.Wanted.GLOBAL | c.Wanted.RECORD),
    "21 1d 09 01 01 01 02 01 01 03 01 00  1c 11 3c 0c 383230363038313230333539 3f 01 02": (
        m.ReadAttributesResponse(
            overall=m.Global(
                structure=c.Structure.UNSTRUCTURED, data_type=c.DataType.TRANSPARENT, current_size=0
            ),
            history=m.History(
                modified=datetime(1982, 6, 8, 12, 3, 59, tzinfo=UTC), modifications=2
            ),
        )
    ),
    "22 1d 04 04 02 03 e8  1e 0c 05 01 01 06 01 50 07 01 01 08 01 02  1f 06 09 01 04 0a 01 08"
    "20 09 0c 01 01 0d 01 41 0e 01 1f  03 01 46  05 01 01  18 01 02  19 01 01": m.Create(
        overall=m.Global(maximum_size=1000),
        record=m.Record(
            size_type=c.SizeType.VARIABLE,
            size=80,
            order=c.Order.BY_KEY,
            direct_access=c.DirectAccess.BY_KEY,
        ),
        key=m.Key(position=4, length=8),
        fields=(m.Field(rank=1, data_type=0x41, size=31),),
        name="F",
        access_list=c.Choice.YES,
        clash=c.Clash.REPLACE,
        reversible=c.Choice.YES,
    ),
    "23 01 05 30 04 22 1e 05": m.CreateResponse(
        diagnostics=(Diagnostic.about(Reason.UNSUPPORTED_PARAMETER_VALUE, 30, 5),)
    ),
    "24": m.Delete(),
    "25 01 02 30 16": m.DeleteResponse(**said(Reason.FILE_BUSY)),
}
UNITS = {
    "01 01 02 46 53 01": m.SelectProtocol(filestore="FS"),
    "02 01 02": m.SelectProtocolResponse(),
    "03": m.ReleaseProtocol(),
    "04": m.ReleaseProtocolResponse(),
    "05 30 0f 0b": m.Disconnect(diagnostic=Diagnostic(Reason.PROTOCOL_VIOLATION), about=11),
    "06 0f 61": m.Data(content=b"a"),
    "07": m.EndGroup(),
    "08": m.EndGroupResponse(),
    "09": m.GiveTokens(),
    "0a 00 00 01 02": m.Checkpoint(serial=258),
    "0b 00 00 01 02": m.CheckpointResponse(serial=258),
    "0c 00 11 01 09": m.Restart(position=9),
    "0d 00 11 01 09": m.RestartResponse(position=9),
    "0c 01 01 02 20 09": m.Abort(diagnostic=Diagnostic(9, Severity.RECOVERABLE)),
    "0d 01": m.AbortResponse(),
}


def test_every_encoded_message_has_its_bytes():
    for text, message in VECTORS.items():
        assert m.encode(message) == bytes.fromhex(text)
        assert m.decode(bytes.fromhex(text)) == message
    assert {message.TYPE for message in VECTORS.values()} == {*range(1, 16), *range(32, 38)}


def test_the_carrier_frames_the_rest_and_takes_a_byte_at_a_time():
    for text, message in UNITS.items():
        unit = bytes.fromhex(text)
        assert carrier.encode(message) == bytes([0, 0, 0, len(unit)]) + unit
        received, taken = bytearray(), []
        for byte in carrier.PULSE + carrier.encode(message):
            received.append(byte)
            taken.append(carrier.take(received))
        assert taken == [None] * (len(unit) + 7) + [message]


def test_what_the_text_leaves_open_is_read_either_way():
    assert m.decode(bytes.fromhex("02 02 03 80 c0 c0")).definition == EVERYTHING
    assert m.decode(bytes.fromhex("05 10 00 07 00")) == m.Open(identification=0)
    assert m.decode(bytes.fromhex("05 11 04 00000002 10 80 01 07")) == m.Open(
        identification=7, position=2
    )
    day = m.decode(bytes.fromhex("21 1c 08 38 06") + b"691231").history.created
    assert day == datetime(2069, 12, 31, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("03 03 01 41 03 01 42", (Reason.ILLEGALLY_DUPLICATED_PARAMETER, 3)),
        ("03 07 01 01", (Reason.ILLEGAL_PARAMETER_TYPE, 7)),
        ("03 03 01 7e", (Reason.ILLEGAL_PARAMETER_VALUE, 3)),
        ("03 03 41" + "41" * 65, (Reason.ILLEGAL_PARAMETER_VALUE, 3)),
        ("03 03 02 41", (Reason.ILLEGAL_PARAMETER_VALUE, 3)),
        ("03 03", (Reason.ILLEGAL_PARAMETER_VALUE, 3)),
        ("05 07 01 03", (Reason.ILLEGAL_PARAMETER_VALUE, 7)),
        ("05 09 01 81", (Reason.ILLEGAL_PARAMETER_VALUE, 9)),
        ("05 11 05 0100000000", (Reason.ILLEGAL_PARAMETER_VALUE, 17)),
        ("22 1d 03 01 01 02", (Reason.ILLEGAL_PARAMETER_VALUE, 29, 1)),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_parameter_is_named(text, fault):
    assert m.decode(bytes.fromhex(text)).fault == Diagnostic.about(*fault)


def test_a_name_takes_just_the_characters_of_4_3_2_2():
    excluded = {0x40, *range(0x5B, 0x5F), 0x60, *range(0x7B, 0x80)}
    taken = {code for code in range(256) if not m.decode(bytes([3, 3, 1, code])).fault}
    assert taken == set(range(0x20, 0x80)) - excluded
