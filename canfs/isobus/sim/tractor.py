"""Made-up files of a farm: what a terminal's stick holds after a day's work, and tomorrow's plan.

They follow the look of ISO 11783-10 task data, but were not checked against its schema.
"""

import math
import random
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path

_NORTH, _EAST = 52.3105, 9.7210
_DAYS_SINCE_1980 = 17_027
_LOGGED_SECONDS = 900
_METRES_PER_DEGREE = 111_200
_HEADER = '<?xml version="1.0" encoding="UTF-8"?>\n'

_TIME_LOG_LAYOUT = f"""{_HEADER}<TIM A="" D="4">
  <PTN A="" B="" D=""/>
  <DLV A="0007" B="" C="DET-1"/>
  <DLV A="018D" B="" C="DET-1"/>
</TIM>
"""


def stick_files() -> dict[str, bytes]:
    """A finished fertilising task with its log, and a harvest export."""
    task = """  <TSK A="TSK1" B="Nitrogen, first pass" C="CTR1" D="FRM1" E="PFD1" G="4">
    <TIM A="2026-08-14T07:30:00" B="2026-08-14T07:45:00" D="4"/>
    <TLG A="TLG00001"/>
  </TSK>
"""
    return {
        "TASKDATA/TASKDATA.XML": _task_data("Mill Field", 40, task, origin=2),
        "TASKDATA/TLG00001.XML": _TIME_LOG_LAYOUT.encode(),
        "TASKDATA/TLG00001.BIN": b"".join(_time_log(_LOGGED_SECONDS)),
        "yield.csv": "".join(_yield_rows(450)).encode(),
    }


def next_records(seconds: int) -> bytes:
    """What the terminal would append to the stick's log, had the work gone on."""
    return b"".join([*_time_log(_LOGGED_SECONDS + seconds)][_LOGGED_SECONDS:])


def office_files() -> dict[str, bytes]:
    """A surveyed boundary, and a task with a map of how much to spread where."""
    rows, columns = 50, 60
    task = f"""  <TSK A="TSK1" B="Nitrogen, second pass" C="CTR1" D="FRM1" E="PFD1" G="1">
    <TZN A="1"><PDV A="0006" B="0"/></TZN>
    <GRD A="{_NORTH}" B="{_EAST}" C="0.00009" D="0.00015" E="{columns}" F="{rows}"
         G="GRD00001" I="2" J="1"/>
  </TSK>
"""
    rates = [
        round(16_000 + 3000 * math.sin(row / 7) * math.cos(column / 9))
        for row in range(rows)
        for column in range(columns)
    ]
    return {
        "field.xml": _task_data("Long Acre", 420, "", origin=1),
        "plan/TASKDATA.XML": _task_data("Mill Field", 40, task, origin=1),
        "plan/GRD00001.BIN": struct.pack(f"<{len(rates)}i", *rates),
    }


def write_files(folder: Path, files: Mapping[str, bytes]) -> None:
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def _task_data(field: str, corners: int, task: str, origin: int) -> bytes:
    points = ""
    for corner in range(corners):
        angle = math.tau * corner / corners
        reach = 0.002 * (1 + 0.1 * math.sin(3 * angle))
        north, east = _NORTH + reach * math.sin(angle), _EAST + 1.6 * reach * math.cos(angle)
        points += f'      <PNT A="2" C="{north:.7f}" D="{east:.7f}"/>\n'
    return f"""{_HEADER}<ISO11783_TaskData VersionMajor="4" VersionMinor="3"
    ManagementSoftwareManufacturer="canfs demo" ManagementSoftwareVersion="1"
    DataTransferOrigin="{origin}">
  <CTR A="CTR1" B="Sample Estate"/>
  <FRM A="FRM1" B="Home Farm" I="CTR1"/>
  <PFD A="PFD1" C="{field}" D="152000" E="CTR1" F="FRM1">
    <PLN A="1"><LSG A="1">
{points}    </LSG></PLN>
  </PFD>
{task}</ISO11783_TaskData>
""".encode()


def _track(seconds: int) -> Iterator[tuple[int, float, float]]:
    """Up and down the field at 3 m/s, in lanes 24 m apart."""
    for second in range(seconds):
        lane, along = divmod(second * 3, 300)
        north = (along if lane % 2 == 0 else 300 - along) - 150
        east = 1.6 * (lane * 24 - 100)
        yield second, _NORTH + north / _METRES_PER_DEGREE, _EAST + east / _METRES_PER_DEGREE


def _time_log(seconds: int) -> Iterator[bytes]:
    noise = random.Random(1)
    for second, north, east in _track(seconds):
        when = struct.pack("<IH", (27_000 + second) * 1000, _DAYS_SINCE_1980)
        where = struct.pack("<iiB", round(north * 1e7), round(east * 1e7), 4)
        rate, speed = round(noise.gauss(16_000, 300)), round(noise.gauss(3000, 40))
        yield when + where + struct.pack("<BBiBi", 2, 0, rate, 1, speed)


def _yield_rows(seconds: int) -> Iterator[str]:
    noise = random.Random(2)
    yield "second,latitude,longitude,tonnes_per_ha,moisture\n"
    for second, north, east in _track(seconds):
        crop = f"{noise.gauss(8.4, 0.6):.2f},{noise.gauss(14.5, 0.4):.1f}"
        yield f"{second},{north:.7f},{east:.7f},{crop}\n"
