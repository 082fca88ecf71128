"""The protocol's state machine (4.2, D), for both roles. It does no I/O.

Both ends run the same rules over every message, their own and the peer's. Ours that breaks one is a
bug here; the peer's disconnects. The standard's pending states are not listed in `State`: they are
the request at the head of `_asked`, or the one in `_resync`.

A transfer begins and ends with a dialogue unit (4.4.7.1). The machine adds the end-unit that goes
with such a message, awaits the peer's, and hands the tokens to whoever leads next.
"""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from canfs.ecma85 import carrier
from canfs.ecma85 import messages as m
from canfs.ecma85.codes import Diagnostic, Mode, Reason, Service


class Role(Enum):
    PRIMARY = auto()
    SECONDARY = auto()

    @property
    def other(self) -> "Role":
        return Role.SECONDARY if self is Role.PRIMARY else Role.PRIMARY


class State(Enum):
    DORMANT = auto()
    NO_FILE = auto()
    SELECTED = auto()
    OPEN = auto()
    DATA = auto()
    ENDING = auto()
    TRANSFERRED = auto()
    """File-open again, but an open has only one transfer (F.5.2)."""
    ABORTED = auto()
    CLOSED = auto()
    """Dormant again, but a socket has only one connection."""


class Violation(Exception):
    """A message that is unreadable, or not allowed now."""


class _Step(NamedTuple):
    before: tuple[State, ...]
    success: State
    failure: State


OPENED = (State.OPEN, State.TRANSFERRED, State.ABORTED)
_STEPS: dict[type[m.Message], _Step] = {
    m.SelectProtocol: _Step((State.DORMANT,), State.NO_FILE, State.CLOSED),
    m.ReleaseProtocol: _Step((State.NO_FILE,), State.CLOSED, State.CLOSED),
    m.Select: _Step((State.NO_FILE,), State.SELECTED, State.NO_FILE),
    m.Create: _Step((State.NO_FILE,), State.SELECTED, State.NO_FILE),
    m.Release: _Step((State.SELECTED,), State.NO_FILE, State.NO_FILE),
    m.Delete: _Step((State.SELECTED,), State.NO_FILE, State.NO_FILE),
    m.ReadAttributes: _Step((State.SELECTED,), State.SELECTED, State.SELECTED),
    m.Open: _Step((State.SELECTED,), State.OPEN, State.SELECTED),
    m.Close: _Step(OPENED, State.SELECTED, State.SELECTED),
    m.Begin: _Step((State.OPEN,), State.DATA, State.OPEN),
}
_MANAGEMENT = (m.Create, m.Delete, m.ReadAttributes)
_MAX_CHECKPOINTS = 1024


def _require(condition: object) -> None:
    if not condition:
        raise Violation


class Machine:
    """Append what arrives to `received`, and send what gathers in `output`."""

    def __init__(self, role: Role) -> None:
        self.role = role
        self.state = State.DORMANT
        self.service = Service(0)
        """As proposed, and then as agreed."""
        self.received = bytearray()
        self.output = bytearray()
        self._grouping = False
        self._asked: deque[type[m.Message]] = deque()
        self._last_in_group: type[m.Message] | None = None
        self._group_failed = False
        self._sender = Role.PRIMARY
        self._tokens = Role.PRIMARY
        self._checkpoints: deque[int] = deque()
        self._resync: tuple[type[m.Message], Role] | None = None
        self._held: m.Message | None = None
        """A message whose end-unit is yet to come."""

    @property
    def is_idle(self) -> bool:
        return self.state is State.NO_FILE and not self._asked

    @property
    def is_transferring(self) -> bool:
        return self.state in (State.DATA, State.ENDING) and self._last_in_group is None

    @property
    def is_receiving(self) -> bool:
        return self.is_transferring and self._sender is not self.role

    @property
    def awaits_tokens(self) -> bool:
        return self.state is not State.CLOSED and self._leader is self.role is not self._tokens

    @property
    def _leader(self) -> Role:
        return self._sender if self.is_transferring else Role.PRIMARY

    def send(self, message: m.Message) -> None:
        try:
            self._apply(message, self.role)
        except Violation:
            raise RuntimeError(f"cannot send {self._naming(message)}") from None
        self.output += carrier.encode(message)
        if end_unit := self._end_unit_after(message):
            self.output += carrier.encode(end_unit)

    def next_message(self) -> m.Message | None:
        """None if more must arrive first. Raises `Violation`, with a disconnect in `output`."""
        message = None
        try:
            while self.state is not State.CLOSED and (message := carrier.take(self.received)):
                if whole := self._accept(message):
                    if self._tokens is self.role is not self._leader:
                        self.send(m.GiveTokens())
                    return whole
            return None
        except ValueError as error:
            text, about = str(error), 0
        except Violation:
            assert message
            text, about = self._naming(message), message.TYPE
        self.send(m.Disconnect(diagnostic=Diagnostic(Reason.PROTOCOL_VIOLATION), about=about))
        raise Violation(text)

    def _naming(self, message: m.Message) -> str:
        return f"{type(message).__name__} in the state {self.state.name}"

    def _end_unit_after(self, message: m.Message) -> m.Message | None:
        kind = type(message)
        if kind is m.End or (kind is m.Begin and not self._grouping):
            return m.EndGroup()
        if kind is m.EndResponse or (kind is m.BeginResponse and not self._grouping):
            return m.EndGroupResponse()
        return None

    def _accept(self, message: m.Message) -> m.Message | None:
        if not isinstance(message, m.Disconnect):
            if self._is_purged(message):
                self._held = None
                return None
            if self._held:
                _require(message == self._end_unit_after(self._held))
                message, self._held = self._held, None
            elif self._end_unit_after(message):
                self._held = message
                return None
        self._apply(message, self.role.other)
        is_skipped = self._group_failed and isinstance(message, m.FileRequest)
        return None if is_skipped else message

    def _is_purged(self, message: m.Message) -> bool:
        """Our resync destroys what was on its way, except its reply or a resync that beats it."""
        if not self._resync or self._resync[1] is not self.role:
            return False
        ours, theirs = self._resync[0], type(message)
        if theirs is ours:
            return self.role is Role.PRIMARY
        return theirs not in (
            (m.AbortResponse,) if ours is m.Abort else (m.RestartResponse, m.Abort)
        )

    def _apply(self, message: m.Message, by: Role) -> None:
        if isinstance(message, m.Disconnect):
            self.state = State.CLOSED
        elif self._tokens is not self._leader:
            _require(isinstance(message, m.GiveTokens) and by is self._tokens)
            self._tokens = self._leader
        elif self.is_transferring:
            self._transfer(message, by)
        elif by is Role.PRIMARY:
            self._request(message)
        else:
            self._response(message)

    def _request(self, message: m.Message) -> None:
        kind, last = type(message), self._last_in_group
        _require(kind in m.RESPONSES and last is not m.EndGroup)
        _require(kind not in _MANAGEMENT or Service.MANAGEMENT in self.service)
        if kind is m.EndGroup:
            _require(self._grouping and self.state not in (State.DORMANT, State.CLOSED))
        elif last is None:
            _require(not self._asked and self.state in _STEPS[kind].before)
        else:  # table D/5
            _require(isinstance(message, m.FileRequest) and (last, kind) != (m.Open, m.Close))
            _require(_STEPS[last].success in _STEPS[kind].before)
        if self._grouping and kind is not m.ReleaseProtocol:
            self._last_in_group = kind
        if self._group_failed and kind is not m.EndGroup:
            return
        self._asked.append(kind)
        if isinstance(message, m.SelectProtocol):
            self._grouping = bool(message.grouping)
            self.service = message.definition.service if message.definition else Service(0)
        elif isinstance(message, m.Open):
            self._sender = Role.SECONDARY if message.mode is Mode.READ else Role.PRIMARY

    def _response(self, message: m.Message) -> None:
        _require(self._asked and type(message) is m.RESPONSES[self._asked[0]])
        assert isinstance(message, m.Response)
        kind = self._asked.popleft()
        if kind is m.EndGroup:
            self._last_in_group, self._group_failed = None, False
        elif message.failure:
            self.state = _STEPS[kind].failure
            self._group_failed = self._grouping
            self._asked = deque(each for each in self._asked if each is m.EndGroup)
        else:
            if isinstance(message, m.SelectProtocolResponse):
                _require(message.definition)
                assert message.definition
                self.service &= message.definition.service
            self.state = _STEPS[kind].success

    def _transfer(self, message: m.Message, by: Role) -> None:
        flows = by is self._sender and self.state is State.DATA and not self._resync
        answers = by is not self._sender and not self._resync
        match message:
            case m.Data():
                _require(flows)
            case m.Checkpoint():
                _require(flows and Service.RESTART in self.service)
                _require(len(self._checkpoints) < _MAX_CHECKPOINTS)
                self._checkpoints.append(message.serial)
            case m.CheckpointResponse():
                _require(answers and message.serial in self._checkpoints)
                while self._checkpoints.popleft() != message.serial:
                    pass
            case m.End():
                _require(flows)
                self.state = State.ENDING
            case m.EndResponse():
                _require(answers and self.state is State.ENDING)
                self._rest(State.TRANSFERRED)
            case m.Restart():
                _require(Service.RESTART in self.service and message.position != 0)
                _require(self._resync is None or self._has_lost(m.Restart, by))
                self._resync = m.Restart, by
            case m.Abort():
                may_begin = self._resync is None or self._resync[0] is m.Restart
                _require(may_begin or self._has_lost(m.Abort, by))
                self._resync = m.Abort, by
            case m.RestartResponse():
                _require(self._resync == (m.Restart, by.other) and message.position)
                self._rest(State.DATA)
            case m.AbortResponse():
                _require(self._resync == (m.Abort, by.other))
                self._rest(State.ABORTED)
                self._tokens = Role.PRIMARY
            case _:
                raise Violation

    def _has_lost(self, kind: type[m.Message], by: Role) -> bool:
        """Whether we are the Secondary, and the Primary's resync has crossed ours of that kind."""
        return by is not self.role and self._resync == (kind, Role.SECONDARY) == (kind, self.role)

    def _rest(self, state: State) -> None:
        self.state, self._resync = state, None
        self._checkpoints.clear()
