import pytest
import trio

from canfs.cli.main import run
from canfs.isobus.link.adapters import find_bus
from canfs.isobus.link.frame import Frame
from tests.support.processes import running_bus


async def send_one(url):
    sender, receiver = await find_bus(url).open(), await find_bus(url).open()
    sender.offer([Frame(0x18EAFFFE, b"\x00\xee\x00")])
    frames = []
    while len(frames) < 2:
        frames += await receiver.receive()
    sender.close()
    receiver.close()
    return frames


def test_it_prints_its_url_logs_its_frames_and_stops_cleanly(tmp_path, capsys):
    log = tmp_path / "bus.log"
    with running_bus("--duplicate", "1", "--log", log, paced=True) as bus:
        assert bus.url == f"socketcand://127.0.0.1:{bus.port}/can0"
        assert trio.run(send_one, bus.url) == [Frame(0x18EAFFFE, b"\x00\xee\x00")] * 2
        assert run(["bus", "--port", str(bus.port)]) == 3
        assert f"port {bus.port} on 127.0.0.1 is in use" in capsys.readouterr().err
        assert (bus.stop(), bus.log) == (0, "")
    assert log.read_text().count(") can0 18EAFFFE#00EE00\n") == 2


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--loss 5", "0.005 is one frame in 200"),
        ("--loss nan", "no chance from 0 to 1"),
        ("--unpaced --background 35", "leave out --unpaced"),
        ("--port 70000", "from 0 to 65535"),
        ("--port 0 --log /nowhere/bus.log", "/nowhere/bus.log"),
    ],
)
def test_bad_flags_get_one_line(flags, complaint, capsys):
    assert run(["bus", *flags.split()]) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert complaint in line
