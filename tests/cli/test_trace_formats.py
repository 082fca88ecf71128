"""One conversation in the layouts of other programs, and what `canfs trace` makes of each."""

import re

import pytest

from canfs.cli.main import run
from tests.cli.test_trace import LOG, TOLD

ASC_HEADER = "date Thu Jan  1 00:01:40 1970\nbase {} timestamps {}\n"


def written(header, layout):
    """`layout` is an f-string's text, for each frame of LOG."""
    lines, before = [], 0.0
    for count, (stamp, name, digits) in enumerate(re.findall(r"\((.*)\) can0 (.*)#(.*)", LOG), 1):
        time, data, number = float(stamp) - 100, bytes.fromhex(digits), int(name, 16)
        fields = {
            "count": count,
            "time": time,
            "ms": 1000 * time,
            "us": round(1e6 * time) + 166_064_000,
            "epoch": time + 1.7e9,
            "gap": time - before,
            "half_gap": (time - before) / 2,
            "id": name,
            "number": number,
            "x": "x" * (len(name) == 8),
            "long": int(len(name) == 8),
            "true": str(len(name) == 8).lower(),
            "length": len(data),
            "digits": digits,
            "spaced": data.hex(" ").upper(),
            "cells": data.hex(",").upper(),
            "decimals": " ".join(map(str, data)),
        }
        lines.append(layout.format(**fields))
        before = time
    return header + "".join(f"{line}\n" for line in lines)


LOGS = {
    "candump -td": written("", " ({gap:010.6f})  can0  {id}   [{length}]  {spaced}"),
    "candump -tz": written("", " ({time:010.6f})  can0  {id}   [{length}]  {spaced}"),
    "candump -L -td": written("", "({gap:010.6f}) can0 {id}#{digits}"),
    "relative ASC": written(
        ASC_HEADER.format("hex", "relative"),
        " {half_gap:.6f} 1  Statistic: D 0 R 0 XD 1 XR 0 E 0 O 0 B 0.5%\n"
        " {half_gap:.6f} 1  {id}{x}  Rx   d {length} {spaced}",
    ),
    "decimal ASC": written(
        ASC_HEADER.format("dec", "absolute"), " {time:.6f} 1 {number}{x} Tx d {length} {decimals}"
    ),
    "symbolic ASC": written(
        ASC_HEADER.format("hex", "absolute"),
        " {time:.6f} 1 EEC1 Rx d {length} {spaced} Length = 0 BitCount = 0 ID = {number}{x}",
    ),
    "log2asc -f": written(
        ASC_HEADER.format("hex", "absolute"),
        " {time:.6f} CANFD 1 Rx {id}{x}  0 0 {length} {length} {spaced} 130000 130 0 0 0 0 0 0\n"
        " {time:.6f} CANFD 1 Rx 1CAAF880x Real_FD 0 0 3 3 22 02 07 130000 130 1000 0 0 0 0 0",
    ),
    "TRC 1.0": written(";######\n", " {count}) {ms:.0f} {id} {length} {spaced}"),
    "TRC 1.1": written(";$FILEVERSION=1.1\n", " {count}) {ms:.1f} Rx {id} {length} {spaced}"),
    "TRC 1.2": written(
        ";$FILEVERSION=1.2\n;$STARTTIME=45000.25;\n",
        " {count}) {ms:.3f} 1 Rx {id} {length} {spaced}\n"
        " {count}) {ms:.3f} 1 Warng FFFFFFFF 4 00 00 00 04 BUSLIGHT",
    ),
    "TRC 1.3": written(";$FILEVERSION=1.3\n", " {count}) {ms:.3f} 1 Tx {id} - {length} {spaced}"),
    "TRC 2.0": written(
        ";$FILEVERSION=2.0\n;$COLUMNS=N,O,T,I,d,l,D\n",
        " {count} {ms:.3f} DT {id} Rx {length} {spaced}\n {count} {ms:.3f} EC Rx 05 07",
    ),
    "SavvyCAN": written(
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
        "{us},{number:08X},{true},Rx,0,{length},{cells},",
    ),
    "CANedge": written(
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;EDL;BRS;DataBytes\n",
        "{epoch:.6f};1;{id};{long};{length};{length};0;0;0;{digits}",
    ),
}


@pytest.fixture
def trace(tmp_path, capsys):
    def of(text):
        (tmp_path / "bus.log").write_text(text)
        return (run(["trace", str(tmp_path / "bus.log")]), *capsys.readouterr())

    return of


@pytest.mark.parametrize("name", LOGS)
def test_each_layout_tells_the_same(name, trace):
    assert trace(LOGS[name]) == (0, TOLD, "")


@pytest.mark.parametrize("name", ["candump -td", "relative ASC", "TRC 1.1", "CANedge"])
def test_a_last_line_cut_within_a_byte_costs_a_warning(name, trace):
    code, output, error = trace(LOGS[name][:-2])
    assert (code, output.splitlines()) == (0, TOLD.splitlines()[:-1])
    assert "is not a frame; left out" in error


def test_a_spreadsheets_error_is_no_comment(trace):
    assert "line 2 is not a frame" in trace(LOGS["SavvyCAN"].replace("166064000", "#N/A"))[2]


def test_two_logs_of_candump_tz_joined_are_not_taken_for_gaps(trace):
    output = trace(LOGS["candump -tz"] * 2)[1]
    assert output.count("   1.400  F8>80  NACK") == 2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (re.sub(" Length.*", "", LOGS["symbolic ASC"]), "line 3: it has the symbolic name EEC1"),
        (LOGS["SavvyCAN"].replace("166064000", "1.66E+08"), "line 2: its time 1.66E+08 is not"),
        (LOGS["CANedge"].replace("DataBytes", "Bytes"), "(the nearest has databytes too)"),
        (LOGS["TRC 2.0"].replace(";$COLUMNS", ";"), "TRC 2.0 needs its ;$COLUMNS line"),
        (LOGS["CANedge"].replace("1700000", "1,700,000,"), "line 2 is not a frame, nor is any"),
    ],
    ids=["symbolic", "rounded", "column", "header", "thousands"],
)
def test_what_cannot_be_read_rightly_is_refused_with_its_cause(text, cause, trace):
    code, output, error = trace(text)
    assert (code, output, error.count("\n")) == (1, "", 1)
    assert cause in error
