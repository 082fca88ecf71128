import io
import socket
import time
from urllib.parse import urlsplit

import can
import pytest

from canfs.isobus.sim import socketcand
from canfs.isobus.sim.relay import Relay

FRAME = b"< send 1CEB8090 8 01 02 03 04 05 06 07 08 >"


@pytest.fixture
def relay():
    with Relay(paced=False).in_thread() as relay:
        yield relay


def connect(relay, *commands):
    """A connection that has had the greeting and an answer to each command."""
    connection = socket.create_connection(("127.0.0.1", urlsplit(relay.url).port), timeout=30)
    assert connection.recv(6) == b"< hi >"
    for command in commands:
        connection.sendall(command)
        assert connection.recv(6) == b"< ok >"
    return connection


def join(relay):
    return connect(relay, b"< open can0 >", b"< rawmode >")


def elements(connection, count):
    text, seen = [], 0
    while seen < count:
        text.append(connection.recv(65536))
        assert text[-1], "the bus hung up"
        seen += text[-1].count(b">")
    return b"".join(text).split(b">")[:-1]


def test_python_cans_own_client_joins_a_busy_bus_and_talks_on_it():
    relay = Relay()
    relay.medium.add_background(0.9)
    where = {"host": "127.0.0.1", "port": urlsplit(relay.url).port, "ignore_config": True}
    ours = [{"can_id": 0x23, "can_mask": 0xFF}]
    messages = [
        can.Message(arbitration_id=0x1CAA8023, data=[0, 1, 0x0F, 0x10, 0xFF, 5, 6, 7]),
        can.Message(arbitration_id=0x23, data=[1, 2]),
        can.Message(arbitration_id=0x123, is_extended_id=False),
    ]
    with (
        relay.in_thread(),
        can.Bus("can0", "socketcand", **where) as sender,
        can.Bus("can0", "socketcand", can_filters=ours, **where) as receiver,
    ):
        for message in messages:
            sender.send(message)
            arrived = receiver.recv(30)
            assert arrived.equals(message, timestamp_delta=None, check_channel=False)


def test_frames_take_their_wire_time_and_outlive_their_sender():
    relay = Relay()
    log = io.StringIO()
    relay.log_to(log)
    with relay.in_thread(), join(relay) as receiver:
        began = time.time()
        with join(relay) as sender:
            sender.sendall(FRAME * 300)
        assert len(elements(receiver, 300)) == 300
        assert time.time() - began > 300 * 128 / 250_000
    messages = list(can.CanutilsLogReader(io.StringIO(log.getvalue())))
    assert [message.arbitration_id for message in messages] == [0x1CEB8090] * 300
    assert messages[1].timestamp - messages[0].timestamp == pytest.approx(560e-6, abs=20e-6)


def test_the_wire_does_not_wait_for_the_relay_to_parse(monkeypatch):
    parse, parsed_at = socketcand._parse_send, []

    def parse_slowly(command):
        time.sleep(0.1)
        parsed_at.append(time.monotonic())
        return parse(command)

    monkeypatch.setattr(socketcand, "_parse_send", parse_slowly)
    relay = Relay()
    log = relay.medium.tap()
    with relay.in_thread(), join(relay) as receiver, join(relay) as sender:
        sender.sendall(FRAME)
        elements(receiver, 1)
    [(ended_at, _)] = log
    assert ended_at < parsed_at[0] - 0.09


def test_a_full_queue_holds_the_sender_back():
    with Relay().in_thread() as relay, join(relay) as sender:
        sender.settimeout(0.3)
        with pytest.raises(TimeoutError):
            sender.sendall(FRAME * 500_000)
        with relay.paused():
            assert len(relay._clients[0].queue) < 200


def test_a_client_that_never_reads_costs_the_others_nothing(relay, monkeypatch):
    monkeypatch.setattr("canfs.isobus.sim.socketcand._MOST_UNSENT", 100_000)
    with join(relay), join(relay) as sender, join(relay) as receiver:
        with relay.paused():
            stuck = relay._clients[0]
            stuck.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
        for _ in range(20):
            sender.sendall(FRAME * 1000)
            assert len(elements(receiver, 1000)) == 1000
        assert 100_000 <= len(stuck.unsent) < 200_000


@pytest.mark.parametrize(
    "command",
    [
        b"< send 1CEB8090 2 01 >",
        b"< send 1CEB8090 9 1 2 3 4 5 6 7 8 9 >",
        b"< send FFFFFFFF 0 >",
        b"< send 800 0 >",
        b"< send 123 1 100 >",
        b"< bcmmode >",
        b"\xff\x00>",
    ],
)
def test_a_bad_command_gets_an_error_and_sends_nothing(relay, command):
    with join(relay) as client:
        client.sendall(command + b"< echo >")
        assert elements(client, 2) == [b"< error unknown command ", b"< echo "]
    with relay.paused() as medium:
        assert medium.frames == 0


def test_another_channel_is_refused(relay):
    with connect(relay) as client:
        client.sendall(b"< open can1 >")
        assert elements(client, 1) == [b"< error could not open bus "]


def test_a_command_without_end_is_hung_up_on(relay):
    with connect(relay) as client:
        client.sendall(b"<" * 1000)
        assert client.recv(1) == b""
