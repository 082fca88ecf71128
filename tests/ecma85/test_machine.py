"""Two machines joined in memory."""

import itertools

import pytest

from canfs.ecma85 import carrier
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Diagnostic, Mode, Model, Option, Reason, Service
from canfs.ecma85.machine import Machine, Role, State, Violation

NO = {"diagnostics": (Diagnostic(Reason.FILE_BUSY),)}


def deliver(source, target):
    target.received += source.output
    source.output.clear()
    return list(iter(target.next_message, None))


def tell(source, target, *messages):
    for message in messages:
        source.send(message)
    return deliver(source, target)


def connected(grouping=False, service=Service.MANAGEMENT | Service.RESTART):
    primary, secondary = Machine(Role.PRIMARY), Machine(Role.SECONDARY)
    definition = m.Definition(model=Model(0), service=service)
    request = m.SelectProtocol(definition=definition, grouping=Option(0x80 * grouping))
    tell(primary, secondary, request)
    tell(secondary, primary, m.SelectProtocolResponse(definition=definition))
    return primary, secondary


def ask(primary, secondary, *requests):
    for request in requests:
        assert tell(primary, secondary, request) == [request]
        tell(secondary, primary, m.RESPONSES[type(request)]())


def transferring(mode):
    primary, secondary = connected()
    ask(primary, secondary, m.Select(), m.Open(mode=mode), m.Begin())
    deliver(primary, secondary)
    return primary, secondary


def test_an_ungrouped_read_ends_its_units_and_passes_the_tokens():
    primary, secondary = connected()
    ask(primary, secondary, m.Select(), m.Open())
    steps = [
        (primary, secondary, [m.Begin()], "00000002 060b 00000001 07"),
        (secondary, primary, [m.BeginResponse()], "00000002 060c 00000001 08"),
        (primary, secondary, [], "00000001 09"),
        (secondary, primary, [m.End()], "00000002 060d 00000001 07"),
        (primary, secondary, [m.EndResponse()], "00000002 060e 00000001 08"),
        (secondary, primary, [], "00000001 09"),
    ]
    for source, target, messages, wire in steps:
        assert target.awaits_tokens == (not messages)
        for message in messages:
            source.send(message)
        assert source.output == bytes.fromhex(wire)
        deliver(source, target)
    ask(primary, secondary, m.Close(), m.Release(), m.ReleaseProtocol())
    assert primary.state is secondary.state is State.CLOSED


def test_after_a_failure_the_rest_of_a_group_is_skipped():
    primary, secondary = connected(grouping=True)
    for request in m.Select(), m.Open(), m.Begin(), m.EndGroup():
        primary.send(request)
    secondary.received += primary.output
    primary.output.clear()
    for response in m.SelectResponse(), m.OpenResponse(**NO), m.EndGroupResponse():
        assert m.RESPONSES[type(secondary.next_message())] is type(response)
        secondary.send(response)
    assert len(deliver(secondary, primary)) == 3
    assert primary.state is secondary.state is State.SELECTED
    ask(primary, secondary, m.Release(), m.EndGroup())


def test_groups_are_those_of_table_d5():
    SL, CR, RL, DL, RA = m.Select, m.Create, m.Release, m.Delete, m.ReadAttributes
    OP, CL, BT = m.Open, m.Close, m.Begin
    on_a_file = {RL, DL, RA, OP}
    table = {SL: on_a_file, CR: on_a_file, RL: {SL, CR}, DL: {SL, CR}, RA: on_a_file}
    table |= {OP: {BT}, CL: on_a_file, BT: set()}
    for first, second in itertools.product(table, repeat=2):
        primary, secondary = connected(grouping=True)
        for before in [SL] * (first not in (SL, CR)) + [OP] * (first in (CL, BT)):
            ask(primary, secondary, before(), m.EndGroup())
        ask(primary, secondary, first())
        secondary.received += carrier.encode(second())
        if second in table[first]:
            assert secondary.next_message() == second()
        else:
            with pytest.raises(Violation):
                secondary.next_message()


@pytest.mark.parametrize(
    ("before", "message"),
    [
        ([], m.Open()),
        ([], m.Data(content=b"")),
        ([], m.SelectResponse()),
        ([], m.EndGroup()),
        ([], m.GiveTokens()),
        ([], m.Create()),  # not negotiated
        ([m.Select()], m.Select()),
        ([m.Select()], m.ReleaseProtocol()),
        ([m.Select(), m.Open()], m.Abort()),
        ([m.Select(), m.Open(mode=Mode.WRITE), m.Begin()], m.Close()),
        ([m.Select(), m.Open(mode=Mode.WRITE), m.Begin()], m.Checkpoint(serial=1)),
    ],
)
def test_an_unexpected_message_disconnects(before, message):
    primary, secondary = connected(service=Service(0))
    ask(primary, secondary, *before)
    secondary.received += carrier.encode(message)
    with pytest.raises(Violation):
        secondary.next_message()
    assert secondary.output == bytes.fromhex("00000004 05 300f") + bytes([message.TYPE])
    assert secondary.state is State.CLOSED


def test_an_open_has_one_transfer():
    primary, secondary = transferring(Mode.WRITE)
    tell(primary, secondary, m.End())
    tell(secondary, primary, m.EndResponse())
    with pytest.raises(RuntimeError):
        primary.send(m.Begin())


@pytest.mark.parametrize("mode", [Mode.READ, Mode.WRITE])
@pytest.mark.parametrize(
    ("of_primary", "of_secondary", "winner"),
    [
        (m.Abort(), m.Abort(), Role.PRIMARY),
        (m.Restart(), m.Restart(), Role.PRIMARY),
        (m.Abort(), m.Restart(), Role.PRIMARY),
        (m.Restart(), m.Abort(), Role.SECONDARY),
    ],
)
def test_abort_beats_restart_and_the_primary_wins_a_tie(mode, of_primary, of_secondary, winner):
    primary, secondary = transferring(mode)
    sender = secondary if mode is Mode.READ else primary
    sender.send(m.Data(content=b"purged"))
    primary.send(of_primary)
    secondary.send(of_secondary)
    won, lost = (primary, secondary) if winner is Role.PRIMARY else (secondary, primary)
    request = of_primary if winner is Role.PRIMARY else of_secondary
    assert deliver(lost, won) == []
    assert deliver(won, lost) == [request]
    reply = m.AbortResponse() if request == m.Abort() else m.RestartResponse(position=1)
    assert tell(lost, won, reply) == [reply]
    assert primary.state is secondary.state
    if request == m.Abort():
        ask(primary, secondary, m.Close())
    else:
        sender.send(m.Data(content=b"again"))


def test_a_receiver_may_answer_the_end_with_a_restart():
    primary, secondary = transferring(Mode.WRITE)
    tell(primary, secondary, m.Checkpoint(serial=1), m.End())
    tell(secondary, primary, m.CheckpointResponse(serial=1), m.Restart(position=1))
    tell(primary, secondary, m.RestartResponse(position=1))
    assert primary.state is secondary.state is State.DATA
