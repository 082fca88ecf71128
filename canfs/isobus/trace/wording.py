"""One file server message in words. Names are escaped later, with the whole line."""

from datetime import UTC, datetime
from enum import IntFlag

from canfs.isobus.protocol import extension, requests, responses
from canfs.isobus.protocol.codes import (
    MAX_DATA,
    SPACE_UNIT,
    UNSTATED_VERSION,
    Attributes,
    Change,
    Command,
    ErrorCode,
    Handling,
)
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.packet import Packet
from canfs.isobus.protocol.stamps import decode_stamp

_BYTES_SHOWN = 16
_NAMES_SHOWN = 6
_BETWEEN_TWO_NODES: dict[type[Packet], str] = {
    extension.ReadBlock: "read",
    extension.WriteBlock: "write",
    extension.GetDigests: "digests",
    extension.Truncate: "truncate",
    extension.SetTime: "set time",
    extension.Outcome: "answer",
}


def request_text(request: Packet, *, in_entries: bool) -> str:
    """`in_entries` says that a Read counts a directory's entries."""
    if isinstance(request, requests.Maintenance):
        version = "2 or older" if request.version == UNSTATED_VERSION else request.version
        return f"connected, version {version}"
    words = [_title(request), _request_details(request, in_entries)]
    return " ".join(word for word in words if word)


def response_text(response: Packet, entries: list[DirectoryEntry] | None = None) -> str:
    """`entries` are what a Read of a directory returned."""
    match response:
        case responses.Status():
            state = f"busy {_flags(response.busy)}" if response.busy else "idle"
            return f"status: {state}, {response.open_files} open"
        case responses.Properties():
            limits = f"version {response.version}, up to {response.max_open_files} open"
            return "properties: " + _list(limits, _flags(response.capabilities))
        case responses.VolumeStatus():
            outcome = _error(response.error) if response.error else response.state.text
            return f"volume status {_quoted(response.volume)}: {outcome}"
    assert isinstance(response, responses.Response)
    details = _response_details(response, entries)
    if not response.error:
        return f"{_title(response)}: {_list('ok', details)}"
    # Some servers send the last bytes of a file along with the error.
    count = response.count if isinstance(response, responses.ReadResponse) else 0
    has_data = response.error == ErrorCode.END_OF_FILE and 0 < count <= MAX_DATA
    return f"{_title(response)}: {_list(_error(response.error), details if has_data else '')}"


def sample(data: bytes) -> str:
    return data[:_BYTES_SHOWN].hex(" ") + (" ..." if len(data) > _BYTES_SHOWN else "")


def _title(packet: Packet) -> str:
    text = packet.COMMAND.text
    if isinstance(packet, requests.Move) and Handling.COPY in packet.mode:
        text = "copy"
    elif packet.COMMAND == Command.GET_DATE_TIME:
        text = "get date and time"
    elif type(packet) in _BETWEEN_TWO_NODES:
        text = f"canfs {_BETWEEN_TWO_NODES[type(packet)]}"
    tan = getattr(packet, "tan", None)
    return text if tan is None else f"#{tan:02X} {text}"


def _request_details(request: Packet, in_entries: bool) -> str:
    match request:
        case requests.GetVolumeStatus():
            return _list(_quoted(request.volume), _flags(request.mode))
        case requests.ChangeCurrentDirectory() | requests.GetAttributes() | requests.GetDateTime():
            return _quoted(request.path)
        case requests.Open():
            access = request.access.name.lower().replace("_", "-")
            return _list(_quoted(request.path), access, _flags(request.flags))
        case requests.Seek():
            return f"handle {request.handle}, {request.offset} from {request.whence.text}"
        case requests.Read():
            return (
                f"handle {request.handle}, {request.count} {'entries' if in_entries else 'bytes'}"
            )
        case requests.Write():
            return f"handle {request.handle}, {_data(request.data)}"
        case requests.Close():
            return f"handle {request.handle}"
        case requests.Move():
            paths = f"{_quoted(request.source)} to {_quoted(request.destination)}"
            return _list(paths, _flags(Handling(request.mode.value & ~Handling.COPY.value)))
        case requests.Delete():
            return _list(_quoted(request.path), _flags(request.mode))
        case requests.SetAttributes():
            changes = (("read only", request.read_only), ("hidden", request.hidden))
            words = (f"{change.text} {name}" for name, change in changes if change != Change.KEEP)
            return _list(_quoted(request.path), *words)
        case requests.InitializeVolume():
            space = f"{request.space * SPACE_UNIT} bytes"
            return _list(_quoted(request.volume), space, _flags(request.flags))
        case extension.ReadBlock():
            return f"handle {request.handle}, {request.count} bytes, in {request.room} at most"
        case extension.WriteBlock():
            return f"handle {request.handle}, {request.count} bytes in {len(request.body)}"
        case extension.GetDigests():
            blocks = f"{request.count} blocks of {request.block_size} from {request.offset}"
            return f"handle {request.handle}, {blocks}"
        case extension.Truncate():
            return f"handle {request.handle}, to {request.size} bytes"
        case extension.SetTime():
            when = datetime.fromtimestamp(request.mtime_ns // 10**9, UTC)
            return f"{_quoted(request.path)}, {when:%F %T}"
    return ""


def _response_details(response: responses.Response, entries: list[DirectoryEntry] | None) -> str:
    match response:
        case responses.CurrentDirectoryResponse():
            free, total = response.free * SPACE_UNIT, response.total * SPACE_UNIT
            return f"{_quoted(response.path)}, {free} of {total} bytes free"
        case responses.OpenResponse():
            return f"handle {response.handle}"
        case responses.SeekResponse():
            return f"position {response.position}"
        case responses.ReadResponse() if entries is not None:
            names = [_quoted(entry.name) for entry in entries[:_NAMES_SHOWN]]
            more = ["..."] * (len(entries) > _NAMES_SHOWN)
            return " ".join([f"{len(entries)} entries", *names, *more])
        case responses.ReadResponse():
            data = response.body[: response.count]
            short = f" of the {response.count} announced" if len(data) < response.count else ""
            return _data(data) + short
        case responses.WriteResponse():
            return f"{response.count} bytes"
        case extension.Outcome() if response.count:
            carried = f"{len(response.body)} bytes" if response.body else ""
            return _list(f"count {response.count}", carried)
        case responses.AttributesResponse():
            own = Attributes.DIRECTORY | Attributes.READ_ONLY | Attributes.HIDDEN
            return _list(f"size {response.size}", _flags(response.attributes & own))
        case responses.DateTimeResponse():
            stamp = decode_stamp(response.date, response.time)
            return f"{datetime.fromtimestamp(stamp, UTC):%F %T}" if stamp else "no time"
    return ""


def _list(*parts: str) -> str:
    return ", ".join(part for part in parts if part)


def _error(code: ErrorCode) -> str:
    return f"ERROR {code.value}" + (f" ({code.text})" if code in list(ErrorCode) else "")


def _flags(flags: IntFlag) -> str:
    known = [flag for flag in type(flags) if flag in flags]
    reserved = flags.value - sum(known)
    names = (str(flag.name).lower().replace("_", " ") for flag in known)
    return _list(*names, f"reserved bits {reserved:02X}" if reserved else "")


def _quoted(name: bytes) -> str:
    try:
        return f'"{name.decode()}"'
    except UnicodeError:  # before version 4
        return f'"{name.decode("latin-1")}"'


def _data(data: bytes) -> str:
    return f"{len(data)} bytes [{sample(data)}]" if data else "0 bytes"
