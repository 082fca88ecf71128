"""Whatever arrives, a parser gives a result or `Malformed`, and the server stays in its folder."""

import contextlib

from hypothesis import given
from hypothesis import strategies as st

from canfs.psion.protocol import rfsv16, rfsv32
from canfs.psion.protocol.frames import Deframer, Frame, Kind
from canfs.psion.protocol.link import Link
from canfs.psion.protocol.ncp import FILE_SERVER, Ncp
from canfs.psion.protocol.rfsv import Command, pack
from canfs.psion.protocol.variant import Malformed, Variant
from canfs.psion.server.drives import Drives
from canfs.psion.server.epoc import EpocServer
from canfs.psion.server.files import Files
from canfs.psion.server.sibo import SiboServer
from tests.support.mounts import tree


def made_of(*pieces, most):
    return st.lists(st.sampled_from(pieces), max_size=most).map(b"".join)


SMALL = [bytes([byte]) for byte in range(9)]
JUNK = st.binary(max_size=80) | made_of(*SMALL, b"\x10", b"\x16\x10\x02", b"\xff", most=80)
NUMBERS = st.integers(0, 9) | st.integers(0, 2047)
FRAMES = st.builds(Frame, st.sampled_from(Kind), NUMBERS, JUNK)
PATHS = made_of(*b"C: M: \\ \\ .. / * D F LINK SECRET \x81".split(), most=5)
FIELDS = {"z": PATHS, "s": PATHS, "*": JUNK, "i": st.integers(-(2**31), 2**31 - 1)}
FIELDS |= {"H": st.sampled_from([0, 1, 2, 3, 0x30, 0x50, 0x101, 0x102, 0x200, 2**16 - 1])}
FIELDS |= {"I": FIELDS["H"] | st.just(2**32 - 1), "Q": st.integers(0, 2**64 - 1)}


def requests(module):
    def with_fields(command):
        values = st.tuples(*(FIELDS[letter] for letter in command.request))
        fields = values.map(lambda values: pack(command.request, *values))
        return st.tuples(st.just(command.code), fields | JUNK)

    commands = [each for each in vars(module).values() if isinstance(each, Command)]
    return st.one_of(map(with_fields, commands))


@given(junk=JUNK, frame=FRAMES, cut=st.integers(0, 100), stuff_etx=st.booleans())
def test_a_frame_is_found_after_any_junk_by_its_first_repeat(junk, frame, cut, stuff_etx):
    deframer, stream = Deframer(), junk + 2 * frame.encode(stuff_etx=stuff_etx)
    assert (deframer.feed(stream[:cut]) + deframer.feed(stream[cut:]))[-1] == frame


@given(frames=st.lists(FRAMES, max_size=20), plays=st.sampled_from([None, *Variant]))
def test_the_link_only_ever_sends_good_frames(frames, plays):
    link = Link([9600, 19_200], plays=plays)
    for now, frame in enumerate(frames):
        link.receive(frame, now)
        link.tick(now)
        if link.has_room:
            link.send(b"x", now)
    output = link.output()
    assert len(Deframer().feed(output)) == output.count(b"\x16\x10\x02")


@given(st.lists(made_of(*SMALL, b"\0", b"\x01", b"SYS$RFSV.*", b"LINK.*", most=7), max_size=30))
def test_ncp_only_ever_sends_what_fits_a_frame(packets):
    for ncp in (Ncp(Variant.SIBO, offers=[FILE_SERVER]), Ncp(Variant.EPOC, wants=FILE_SERVER)):
        for packet in (b"\0\0\x06\x06", b"\0\x01\x04\x01\0", *packets):
            with contextlib.suppress(Malformed):
                ncp.receive(packet)
        assert all(3 <= len(packet) <= 300 for packet in iter(ncp.next_packet, None))


@given(JUNK)
def test_an_answer_is_read_or_called_malformed(data):
    for read in (
        rfsv16.decode_reply,
        rfsv16.decode_entries,
        rfsv16.decode_listed_letter,
        rfsv32.decode_entries,
        lambda data: rfsv32.decode_reply(0, data),
        lambda data: rfsv16.decode_drive("A", data),
        lambda data: rfsv32.decode_drive("D", data),
    ):
        with contextlib.suppress(Malformed):
            read(data)


@given(epoc=st.lists(requests(rfsv32), max_size=12), sibo=st.lists(requests(rfsv16), max_size=12))
def test_every_request_is_answered_within_the_folder(tmp_path_factory, epoc, sibo):
    top = tmp_path_factory.mktemp("fuzz")
    (top / "drive/D").mkdir(parents=True)
    (top / "drive/F").write_text("file")
    (top / "outside").mkdir()
    (top / "outside/SECRET").write_text("hidden away")
    (top / "drive/LINK").symlink_to(top / "outside")
    for variant, kind, messages in (
        (Variant.EPOC, EpocServer, [rfsv32.encode_request(code, 0, data) for code, data in epoc]),
        (Variant.SIBO, SiboServer, [rfsv16.encode_request(code, data) for code, data in sibo]),
    ):
        files = Files(Drives({"RAM": top / "drive"}, variant, read_only=False), set())
        answers = b"".join(map(kind(files).answer, messages))
        files.close_all()
        assert b"hidden away" not in answers
    assert tree(top / "outside") == {"SECRET": b"hidden away"}
    assert {path.name for path in top.iterdir()} == {"drive", "outside"}
