"""Follows the traffic of one bus, and says what concerns its file servers."""

from canfs.isobus.client import isobusfs
from canfs.isobus.client.dialect import Dialect
from canfs.isobus.link.claim import ADDRESS_CLAIMED
from canfs.isobus.link.ecu import ACKNOWLEDGEMENT
from canfs.isobus.link.frame import NULL_ADDRESS, Frame, Kind, Message, parse
from canfs.isobus.link.monitor import Aborted, Monitor
from canfs.isobus.link.name import FILE_SERVER_FUNCTION, Name
from canfs.isobus.link.transport import ETP_CONTROL, TP_CONTROL, Op, abort_text, carried_pgn
from canfs.isobus.protocol import extension, requests, responses
from canfs.isobus.protocol.codes import CLIENT_TO_SERVER, SERVER_TO_CLIENT, Access, Command
from canfs.isobus.protocol.entries import decode_entries
from canfs.isobus.protocol.packet import Malformed, Packet
from canfs.isobus.trace import wording

_OURS = (CLIENT_TO_SERVER, SERVER_TO_CLIENT)
_ACKNOWLEDGEMENTS = ("ACK", "NACK", "access denied", "cannot respond")

_PADDED_BY_ISOBUSFS = (bytes([Command.OPEN]), bytes([Command.READ]))

_Pair = tuple[int, int]


class Narrator:
    """Unless `everything` is set, what a node keeps repeating is told only when it changes."""

    def __init__(self, *, everything: bool = False) -> None:
        self._everything = everything
        self._monitor = Monitor()
        self._repeated: dict[tuple[int, int, int], str] = {}
        self._unfinished: set[_Pair] = set()
        self._conversations: dict[_Pair, _Conversation] = {}
        self._in_errors = False

    def feed(self, frame: Frame) -> str | None:
        """The line for `frame`, if it completes something worth telling."""
        was_in_errors, self._in_errors = self._in_errors, frame.kind is Kind.ERROR
        if self._in_errors:
            return "       error frames" if self._everything or not was_in_errors else None
        if frame.kind is not Kind.EXTENDED:
            return None
        event = self._monitor.feed(frame)
        if event is None:
            control = parse(frame)
            text = self._on_control(control)
            return text and _line(control.source, control.destination, text)
        text = self._on_abort(event) if isinstance(event, Aborted) else self._on_message(event)
        return text and _line(event.source, event.destination, text)

    def _on_control(self, control: Message) -> str | None:
        carrier, source, destination, data = control
        if carrier not in (TP_CONTROL, ETP_CONTROL) or len(data) < 8:
            return None
        if carried_pgn(data) not in _OURS:
            return None
        if data[0] in (Op.RTS, Op.ETP_RTS):
            self._unfinished.add((source, destination))
        elif data[0] in (Op.EOMA, Op.ETP_EOMA) and (destination, source) in self._unfinished:
            self._unfinished.remove((destination, source))
            return "acknowledges a message of which this trace missed frames"
        return None

    def _on_abort(self, aborted: Aborted) -> str | None:
        if aborted.pgn not in _OURS:
            return None
        what = "request" if aborted.pgn == CLIENT_TO_SERVER else "response"
        return f"ABORT of a {what}: {abort_text(aborted.reason)}"

    def _on_message(self, message: Message) -> str | None:
        pgn, source, destination, data = message
        if pgn == ADDRESS_CLAIMED and len(data) == 8:
            return self._if_new(message, _claim_text(message))
        if pgn == ACKNOWLEDGEMENT and len(data) == 8 and carried_pgn(data) in _OURS:
            verdict = _ACKNOWLEDGEMENTS[data[0]] if data[0] < 4 else f"acknowledgement {data[0]}"
            return f"{verdict} of command {data[1]:02X} from {data[4]:02X}"
        if pgn not in _OURS:
            return None
        if len(data) > 8:
            self._unfinished.discard((source, destination))
        is_request = pgn == CLIENT_TO_SERVER
        pair = (source, destination) if is_request else (destination, source)
        conversation = self._conversations.setdefault(pair, _Conversation())
        try:
            text = conversation.request(data) if is_request else conversation.response(data)
        except Malformed as error:
            return f"MALFORMED: {error} [{wording.sample(data)}]"
        return self._if_new(message, text) if data[0] == Command.STATUS else text

    def _if_new(self, message: Message, text: str) -> str | None:
        key = message.pgn, message.source, message.destination
        is_new = self._repeated.get(key) != text
        self._repeated[key] = text
        return text if is_new or self._everything else None


class _Conversation:
    """One client with one server. Only a handle's history tells a listing from file data."""

    def __init__(self) -> None:
        self._request: Packet | None = None
        self._folders: set[int] = set()
        self._dialect = Dialect()

    def request(self, data: bytes) -> str:
        request = self._decode_request(data)
        in_entries = self._is_on_folder(request) and not self._dialect.listing_budget
        text = wording.request_text(request, in_entries=in_entries)
        if isinstance(request, requests.Request):
            if request == self._request:
                text += " (again)"
            self._request = request
        return text

    def response(self, data: bytes) -> str:
        is_news = isobusfs.recognises(data) and not isinstance(self._dialect, isobusfs.Isobusfs)
        if is_news:
            self._dialect = isobusfs.Isobusfs()
        response = self._dialect.decode(data)
        request = self._request
        if not isinstance(request, requests.Request) or data[1] != request.tan:
            request = None
        if isinstance(response, responses.OpenResponse) and not response.error:
            self._folders.discard(response.handle)
            if isinstance(request, requests.Open) and request.access == Access.DIRECTORY:
                self._folders.add(response.handle)
        if isinstance(response, responses.ReadResponse) and self._is_on_folder(request):
            if self._dialect.listing_budget:
                return wording.response_text(response, decode_entries(response.data()))
            return wording.response_text(response, response.entries())
        note = " (isobusfs: from here on, read in its layouts)" if is_news else ""
        return wording.response_text(response) + note

    def _decode_request(self, data: bytes) -> Packet:
        """As the server will read it."""
        if isinstance(self._dialect, isobusfs.Isobusfs) and data[:1] in _PADDED_BY_ISOBUSFS:
            data = data[:3] + data[4:]
        return extension.decode_request(data)

    def _is_on_folder(self, request: Packet | None) -> bool:
        return isinstance(request, requests.Read) and request.handle in self._folders


def _line(source: int, destination: int, text: str) -> str:
    return f"{source:02X}>{destination:02X}  {text}"


def _claim_text(claim: Message) -> str:
    name = Name.from_bytes(claim.data, "little")
    verb = "cannot claim an" if claim.source == NULL_ADDRESS else "claims this"
    role = ", a file server" if name.function == FILE_SERVER_FUNCTION else ""
    return f"{verb} address: NAME {name}{role}"
