import csv
import gzip
import io
import re

import can
import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from canfs.cli.main import run
from canfs.cli.trace import _listen
from canfs.isobus.link.frame import Frame
from canfs.isobus.protocol.codes import Command
from canfs.isobus.sim.bus import SimBus
from canfs.isobus.trace.narrator import Narrator
from tests.support.captures import FOLDER, capture_path, read_capture

# Typed in from the layouts of Annex C, with two messages that go by TP.
LOG = """\
(100.000000) can0 18EEFFF8#01000000003D00A0
(100.100000) can0 14ABFFF8#000000FFFFFFFFFF
(100.200000) can0 14ABFFF8#000000FFFFFFFFFF
(100.300000) can0 1CAAF880#2001230100DCFFFF
(100.400000) can0 1CAB80F8#2001000710FFFFFF
(100.500000) can0 1CAAF880#2202070A00FFFFFF
(100.600000) can0 1CEC80F8#101100030300AB00
(100.610000) can0 1CECF880#110301FFFF00AB00
(100.620000) can0 1CEB80F8#012202000100021B
(100.630000) can0 1CEB80F8#0241006E57AAB105
(100.640000) can0 1CEB80F8#03000000FFFFFFFF
(100.650000) can0 1CECF880#13110003FF00AB00
(100.700000) can0 123#00
(100.800000) can0 1CAAF880#2303070200ABCDFF
(100.900000) can0 1CAAF880#2303070200ABCDFF
(101.000000) can0 1CAB80F8#230308FFFFFFFFFF
(101.100000) can0 1CECF880#101100030300AA00
(101.200000) can0 1CEC80F8#FF03FFFFFF00AA00
(101.300000) can0 1CAAF880#2004000900414243
(101.400000) can0 18E880F8#0150FFFF8000AA00
"""
TOLD = """\
   0.000  F8>FF  claims this address: NAME A0003D0000000001, a file server
   0.100  F8>FF  status: idle, 0 open
   0.300  80>F8  #01 open "Ü", directory, report hidden
   0.400  F8>80  #01 open: ok, handle 7
   0.500  80>F8  #02 read handle 7, 10 entries
   0.640  F8>80  #02 read: ok, 1 entries "\\x1bA"
   0.800  80>F8  #03 write handle 7, 2 bytes [ab cd]
   0.900  80>F8  #03 write handle 7, 2 bytes [ab cd] (again)
   1.000  F8>80  #03 write: ERROR 8 (out of space)
   1.200  F8>80  ABORT of a request: timeout
   1.300  80>F8  MALFORMED: Open announces 9 bytes and has 3 [20 04 00 09 00 41 42 43]
   1.400  F8>80  NACK of command 50 from 80
"""


@pytest.fixture
def trace(tmp_path, capsys):
    def of(content, name="bus.log", *flags):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return (run(["trace", str(tmp_path / name), *flags]), *capsys.readouterr())

    return of


def converted(path):
    with can.Logger(path) as writer:
        for message in can.CanutilsLogReader(io.StringIO(LOG)):
            writer.on_message_received(message)
    return path


def spaced(match):
    data = bytes.fromhex(match[1])
    return f"   [{len(data)}]  {data.hex(' ').upper()}"


@pytest.mark.parametrize(
    "content",
    [
        LOG,
        gzip.compress(LOG.encode()),
        LOG.replace("\n", "\r\n").encode("utf-8-sig"),
        LOG.encode("utf-16"),
        LOG.replace("can0", "\x1b[1m\x1b[31mcan0\x1b[0m"),
        re.sub("#(.*)", spaced, LOG),
    ],
    ids=["plain", "gzip", "notepad", "powershell", "coloured", "candump -ta"],
)
def test_a_candump_log_however_it_was_saved(content, trace):
    assert trace(content, "bus.2026.txt") == (0, TOLD, "")


@pytest.mark.parametrize("suffix", ["asc", "blf", "csv", "trc", "db", "asc.gz"])
def test_the_other_formats_of_python_can(suffix, trace, tmp_path):
    assert trace(None, converted(tmp_path / f"bus.{suffix}").name) == (0, TOLD, "")


def test_a_csv_that_a_spreadsheet_saved(trace, tmp_path):
    rows = csv.reader(converted(tmp_path / "bus.csv").read_text().splitlines())
    lines = ("; ".join(f'"{cell.replace(".", ",")}"' for cell in reversed(row)) for row in rows)
    assert trace("\n".join(["sep=;", *lines, ";;;"]), "bus.csv") == (0, TOLD, "")


def test_a_line_cut_short_costs_a_warning(trace):
    code, output, error = trace(LOG + "(101.5) can0 1CAAF880#2")
    assert (code, output) == (0, TOLD)
    assert "line 21 is not a frame" in error


@pytest.mark.parametrize(
    ("content", "code"),
    [(None, 5), ("", 1), ("Dear diary\n", 1), (b"LOGG\0\0", 1), (b"\x1f\x8b\x08junk", 1)],
)
def test_what_is_no_log_is_one_line(content, code, trace):
    result, output, error = trace(content)
    assert (result, output, error.count("\n")) == (code, "", 1)
    assert "bus.log: " in error


def test_all_shows_repeats(trace):
    assert trace(LOG, "bus.log", "--all")[1].count("status: idle") == 2


def test_two_buses_in_one_log_are_kept_apart(trace):
    both = "".join(f"{line}\n{line.replace('can0', 'can1')}\n" for line in LOG.splitlines())
    assert trace(both)[1].count("  (on can1)") == TOLD.count("\n")


def test_frames_missing_from_the_log_are_told(trace):
    gap = LOG.replace("(100.630000) can0 1CEB80F8#0241006E57AAB105\n", "")
    assert "this trace missed frames" in trace(gap)[1]


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.log*")), ids=lambda path: path.name)
def test_every_capture_of_another_program_is_read(path, capsys):
    assert run(["trace", str(path)]) == 0
    assert capsys.readouterr().out


def test_isobusfs_is_read_in_its_own_layouts(capsys):
    run(["trace", str(capture_path("isobusfs-interactive"))])
    output = capsys.readouterr().out
    assert "MALFORMED" not in output
    assert '#0B open "p5000.bin", read' in output
    assert "#0D read: ok, 5000 bytes [00 01 02 03" in output
    assert '"hello.txt"' in output


@given(
    st.lists(
        st.tuples(
            st.sampled_from([0x1CAAF880, 0x1CAB80F8]),
            st.sampled_from(Command),
            st.lists(st.sampled_from([0, 0, 1, 3, 45, 255]), max_size=14),
        ),
        min_size=20,
    )
)
def test_any_message_gets_its_line(messages):
    narrator = Narrator(everything=True)
    for identifier, command, rest in messages:
        assert narrator.feed(Frame(identifier, bytes([command, *rest])))


async def test_live_it_never_sends(autojump_clock, capsys):
    bus = SimBus(paced=False)
    frames = [frame for _, frame in read_capture("acd-single")]
    async with trio.open_nursery() as nursery:
        nursery.start_soon(_listen, bus, False)
        await trio.sleep(1)
        (await bus.open()).offer(frames)
        await trio.sleep(10)
        nursery.cancel_scope.cancel()
    assert "NAME A000000000000002" in capsys.readouterr().out
    assert bus.frames == len(frames)
