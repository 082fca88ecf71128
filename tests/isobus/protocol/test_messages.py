"""Each vector is written out from the layout in Annex C."""

import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from canfs.isobus.protocol import requests as q
from canfs.isobus.protocol import responses as r
from canfs.isobus.protocol.codes import (
    Access,
    Attributes,
    Busy,
    Capabilities,
    Change,
    ErrorCode,
    Handling,
    OpenFlags,
    ReportHidden,
    VolumeFlags,
    VolumeMode,
    VolumeState,
    Whence,
)
from canfs.isobus.protocol.entries import DirectoryEntry, decode_entries
from canfs.isobus.protocol.packet import Malformed, UnknownCommand

h = bytes.fromhex

REQUESTS = [
    (q.Maintenance(4), "00 04 FF FF FF FF FF FF"),
    (q.GetProperties(), "01 FF FF FF FF FF FF FF"),
    (q.GetVolumeStatus(VolumeMode.PREPARE_FOR_REMOVAL, b"SD"), "02 02 0200 5344 FF FF"),
    (q.GetCurrentDirectory(tan=7), "10 07 FF FF FF FF FF FF"),
    (q.ChangeCurrentDirectory(b"..\\", tan=7), "11 07 0300 2E2E5C FF"),
    (q.Open(Access.READ_WRITE, OpenFlags(0x14), b"A.XML", tan=7), "20 07 16 0500 412E584D4C"),
    (q.Open(Access.DIRECTORY, OpenFlags.REPORT_HIDDEN, b"\\\\", tan=7), "20 07 23 0200 5C5C FF"),
    (q.Seek(3, Whence.END, -2, tan=7), "21 07 03 02 FEFFFFFF"),
    (q.Read(3, 1780, tan=7), "22 07 03 F406 FF FF FF"),
    (q.Read(3, 16, ReportHidden.YES, tan=7), "22 07 03 1000 01 FF FF"),
    (q.Write(3, b"\xff", tan=7), "23 07 03 0100 FF FF FF"),
    (q.Write(3, b"abcd", tan=7), "23 07 03 0400 61626364"),
    (q.Close(0, tan=7), "24 07 00 FF FF FF FF FF"),
    (q.Move(Handling.COPY | Handling.RECURSIVE, b"A", b"BC", tan=7), "30 07 05 0100 0200 41 4243"),
    (q.Delete(Handling.FORCE, b"A", tan=7), "31 07 02 0100 41 FF FF"),
    (q.GetAttributes(b"A", tan=7), "32 07 0100 41 FF FF FF"),
    (q.SetAttributes(Change.SET, Change.KEEP, b"A", tan=7), "33 07 FD 0100 41 FF FF"),
    (q.SetAttributes(Change.CLEAR, Change.SET, b"A", tan=7), "33 07 F4 0100 41 FF FF"),
    (q.GetDateTime(b"A", tan=7), "34 07 0100 41 FF FF FF"),
    (q.InitializeVolume(258, VolumeFlags.OVERWRITE, b"SD", tan=7), "40 07 02010000 01 0200 5344"),
]

RESPONSES = [
    (r.Status(Busy.WRITING, 5), "00 02 05 FF FF FF FF FF"),
    (r.Properties(4, 32, Capabilities(3)), "01 04 20 03 FF FF FF FF"),
    (r.VolumeStatus(VolumeState.REMOVED, 1, volume=b"USB"), "02 03 01 00 0300 555342"),
    (r.CurrentDirectoryResponse(513, 2, b"\\\\A", tan=7), "10 07 00 01020000 02000000 0300 5C5C41"),
    (r.ChangeDirectoryResponse(tan=7, error=ErrorCode.NOT_FOUND), "11 07 04 FF FF FF FF FF"),
    (r.OpenResponse(0, Attributes(0x64), tan=7), "20 07 00 00 64 FF FF FF"),
    (r.OpenResponse(tan=7, error=ErrorCode.TOO_MANY_FILES_OPEN), "20 07 03 FF 00 FF FF FF"),
    (r.SeekResponse(0x80000001, tan=7), "21 07 00 FF 01000080"),
    (r.ReadResponse(4, b"abcd", tan=7), "22 07 00 0400 61626364"),
    (r.WriteResponse(65530, tan=7), "23 07 00 FAFF FF FF FF"),
    (r.CloseResponse(tan=7), "24 07 00 FF FF FF FF FF"),
    (r.MoveResponse(tan=7), "30 07 00 FF FF FF FF FF"),
    (r.DeleteResponse(tan=7), "31 07 00 FF FF FF FF FF"),
    (r.AttributesResponse(Attributes(0x21), 1000, tan=7), "32 07 00 21 E8030000"),
    (r.SetAttributesResponse(tan=7), "33 07 00 FF FF FF FF FF"),
    (r.DateTimeResponse(0x5021, 0x6001, tan=7), "34 07 00 2150 0160 FF"),
    (r.InitializeResponse(Attributes(0x30), tan=7), "40 07 00 30 FF FF FF FF"),
]


@pytest.mark.parametrize(("message", "wire"), REQUESTS)
def test_request_layouts(message, wire):
    assert message.encode() == h(wire)
    assert q.decode_request(h(wire)) == message


@pytest.mark.parametrize(("message", "wire"), RESPONSES)
def test_response_layouts(message, wire):
    assert message.encode() == h(wire)
    assert r.decode_response(h(wire)) == message


def test_padding_is_neither_needed_nor_checked():
    assert q.decode_request(h("24 07 03")) == q.Close(3, tan=7)
    assert q.decode_request(h("22 07 03 0100")) == q.Read(3, 1, tan=7)
    assert q.decode_request(h("32 07 0100 41 424344")) == q.GetAttributes(b"A", tan=7)


@pytest.mark.parametrize("wire", ["10", "21 07 03 00 00", "20 07 00 0400 414243", "30 07 00 0100"])
def test_short_requests_are_malformed(wire):
    with pytest.raises(Malformed):
        q.decode_request(h(wire))


@pytest.mark.parametrize("decode", [q.decode_request, r.decode_response])
@pytest.mark.parametrize("wire", ["", "25 07 FF FF FF FF FF FF"])
def test_unknown_commands(decode, wire):
    with pytest.raises(UnknownCommand):
        decode(h(wire))


def test_an_error_response_may_lack_its_fields():
    response = r.decode_response(h("10 07 EA FF FF FF FF FF"))
    assert (response.error, response.error.text, response.path) == (234, "unknown 234", b"")
    with pytest.raises(Malformed):
        r.decode_response(h("10 07 00 FF FF FF FF FF"))


@pytest.mark.parametrize(
    ("wire", "data"),
    [
        ("22 07 00 0100 61 FF FF", b"a"),
        ("22 07 00 0000 FF FF FF", b""),
        ("22 07 2D 0200 6162 FF", b"ab"),
        ("22 07 2D FFFF FF FF FF", b""),
        ("22 07 00 0900 61626364", b"abcd"),
    ],
)
def test_padding_never_becomes_file_data(wire, data):
    assert r.decode_response(h(wire)).data() == data


def test_a_count_beyond_a_single_frame_is_malformed():
    with pytest.raises(Malformed):
        r.decode_response(h("22 07 00 0900 FF FF FF")).data()


def test_directory_entry_layout():
    entry = DirectoryEntry(b"AB", Attributes(0x30), 0x5021, 0x6001, 258)
    wire = h("02 4142 30 2150 0160 02010000")
    assert entry.encode() == wire
    assert r.decode_response(h("22 07 00 0200") + wire * 2).entries() == [entry, entry]
    assert r.decode_response(h("22 07 2D FFFF FF FF FF")).entries() == []
    assert decode_entries(wire + wire[:-1]) == [entry]
    with pytest.raises(Malformed):
        decode_entries(wire + wire[:-1], 2)


def test_a_field_that_does_not_fit_is_refused():
    with pytest.raises(ValueError, match="does not fit"):
        q.Write(0, bytes(65536)).encode()


@settings(derandomize=True, deadline=None, max_examples=200, database=None)
@given(st.sampled_from(sorted(q.REQUESTS)), st.binary(max_size=20))
def test_any_bytes_decode_or_are_malformed(command, rest):
    for decode in q.decode_request, r.decode_response:
        with contextlib.suppress(Malformed):
            message = decode(bytes([command]) + rest)
            assert decode(message.encode()).encode() == message.encode()
