"""What a client that is a canfs may ask beyond the standard (docs/two-nodes.md).

Every operation goes through a handle or a path as the standard's do, and so through their guards.
"""

import os

from canfs.isobus.protocol import extension
from canfs.isobus.protocol.blocks import Block, pack
from canfs.isobus.protocol.codes import MAX_DATA, MAX_SIZE, Access, ErrorCode
from canfs.isobus.protocol.extension import Outcome
from canfs.isobus.protocol.packet import Malformed
from canfs.isobus.server.clients import Client
from canfs.isobus.server.errors import Refused, deny_if
from canfs.isobus.server.handles import Handles, OpenFile
from canfs.isobus.server.places import Places
from canfs.store import digest


class Extension:
    def __init__(self, places: Places, handles: Handles) -> None:
        self._places = places
        self._handles = handles

    def execute(self, client: Client, request: extension.Extended) -> Outcome:
        match request:
            case extension.ReadBlock():
                return _read(self._file(client, request.handle), request)
            case extension.WriteBlock():
                return _write(self._file(client, request.handle), request)
            case extension.GetDigests():
                return _digests(self._file(client, request.handle), request)
            case extension.Truncate():
                return _truncate(self._file(client, request.handle), request)
            case extension.SetTime():
                return self._set_time(client, request)
        raise Refused(ErrorCode.NOT_SUPPORTED)

    def _file(self, client: Client, handle: int) -> OpenFile:
        opened = self._handles.get(client, handle)
        if not isinstance(opened, OpenFile):
            raise Refused(ErrorCode.ACCESS_DENIED)
        return opened

    def _set_time(self, client: Client, request: extension.SetTime) -> Outcome:
        place = self._places.locate(client, request.path)
        deny_if(not place.names or place.volume.read_only)
        with self._places.holding(place), place.item() as item, item.pinned() as path:
            os.utime(path, ns=(item.status.st_atime_ns, request.mtime_ns))
        return Outcome()


def _read(opened: OpenFile, request: extension.ReadBlock) -> Outcome:
    if not 0 < request.room <= MAX_DATA:
        raise Refused(ErrorCode.INVALID_LENGTH)
    start = opened.position
    block = pack(opened.read(request.count), request.room)
    opened.position = start + block.size
    return Outcome(*block)


def _write(opened: OpenFile, request: extension.WriteBlock) -> Outcome:
    try:
        opened.write(Block(request.count, request.body).unpack())
    except Malformed:
        raise Refused(ErrorCode.WRITE_FAILED) from None
    return Outcome(request.count)


def _digests(opened: OpenFile, request: extension.GetDigests) -> Outcome:
    deny_if(opened.access is Access.WRITE)
    step = request.block_size
    if step not in extension.DIGEST_BLOCK_SIZES or request.count > extension.most_digests(step):
        raise Refused(ErrorCode.INVALID_LENGTH)
    digests = []
    for offset in range(request.offset, min(request.offset + request.count * step, MAX_SIZE), step):
        if block := opened.file.read(offset, step):
            digests.append(digest(block))
        if len(block) < step:
            break
    return Outcome(len(digests), b"".join(digests))


def _truncate(opened: OpenFile, request: extension.Truncate) -> Outcome:
    deny_if(not opened.writes or opened.appends)
    if request.size < opened.file.size():
        opened.file.truncate(request.size)
        opened.position = min(opened.position, request.size)
    return Outcome()
