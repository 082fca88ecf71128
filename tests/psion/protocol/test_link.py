import random

import pytest

from canfs.psion.protocol.frames import Deframer, Frame, Kind
from canfs.psion.protocol.link import Change, Link, State
from canfs.psion.protocol.variant import Variant

REQ, REQ_REQ, REQ_CON = Frame(Kind.REQUEST), Frame(Kind.REQUEST, 1), Frame(Kind.REQUEST, 4, b"abcd")
ACK = Frame(Kind.ACK)


def sent(link):
    return [(frame.kind, frame.number) for frame in Deframer().feed(link.output())]


def calling():
    link = Link([115_200])
    link.tick(0)
    assert sent(link) == [REQ_REQ[:2]]
    return link


def with_a_full_window():
    link = calling()
    link.receive(REQ_CON, 0)
    while link.has_room:
        link.send(b"x", 0)
    assert sent(link)[1:] == data(1, 8)
    return link


def data(first, last):
    return [(Kind.DATA, number) for number in range(first, last + 1)]


@pytest.mark.parametrize(
    ("heard", "answers", "variant"),
    [
        ([REQ_CON], [ACK], "epoc"),
        ([REQ_CON, REQ_CON], [ACK, ACK], "epoc"),
        ([REQ_REQ, ACK], [REQ_CON], "epoc"),
        ([REQ_REQ, REQ_CON, ACK], [REQ_CON, ACK], "epoc"),
        ([ACK, REQ_CON], [ACK], "epoc"),
        ([ACK], [], "sibo"),
        ([REQ], [ACK], "sibo"),
        ([REQ, ACK], [ACK], "sibo"),
    ],
)
def test_the_handshake_tells_the_variant(heard, answers, variant):
    link = calling()
    for frame in heard:
        link.receive(frame, 0)
    assert (link.state, link.variant) == (State.UP, Variant(variant))
    assert sent(link) == [frame[:2] for frame in answers]


def test_a_repeated_ack_sends_the_rest_of_the_window_again_once():
    link = with_a_full_window()
    for _ in range(5):
        link.receive(Frame(Kind.ACK, 3), 0)
    assert sent(link) == data(4, 8)


def test_the_answers_to_needless_repeats_cause_no_more():
    link = with_a_full_window()
    link.tick(link.deadline)
    link.receive(Frame(Kind.ACK, 8), 1)
    link.send(b"y", 1)
    link.send(b"z", 1)
    link.receive(Frame(Kind.ACK, 8), 1)
    assert sent(link) == data(1, 10)


def test_it_gives_up_after_eight_repeats():
    link = with_a_full_window()
    assert [link.tick(link.deadline) for _ in range(9)] == [[]] * 8 + [[Change.WENT_DOWN]]
    assert sent(link) == data(1, 8) * 8 + [(Kind.DISCONNECT, 0)]


def test_a_restarted_device_says_so_when_it_gets_data():
    link = Link([9600], plays=Variant.SIBO)
    assert link.receive(Frame(Kind.DATA, 1, b"x"), 0) == []
    assert sent(link) == [(Kind.DISCONNECT, 0)]


def test_packets_arrive_once_and_in_order_as_the_numbers_wrap(variant):
    dice, now, got = random.Random(1), 0, []
    computer, device = Link([115_200]), Link([115_200], plays=Variant(variant))
    packets = [b"%d" % number for number in range(2100 if variant == "epoc" else 100)]
    waiting = packets[::-1]
    while len(got) <= len(packets):
        computer.tick(now := now + 0.1)
        while waiting and computer.has_room:
            computer.send(waiting.pop(), now)
        for near, far, events in ((computer, device, got), (device, computer, [])):
            for frame in Deframer().feed(near.output()):
                for _ in range(dice.choices([0, 1, 2], [1, 20, 1])[0] if len(got) > 1 else 1):
                    events += far.receive(frame, now)
        assert now < 1000
    assert got == [Change.CAME_UP, *packets]
