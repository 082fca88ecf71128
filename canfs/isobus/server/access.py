"""File access (C.3): Open, Seek, Read, Write and Close."""

import os
from collections.abc import Callable

from canfs.folder.files import DurableFile
from canfs.folder.items import Folder
from canfs.isobus.protocol import requests, responses
from canfs.isobus.protocol.codes import (
    MAX_SIZE,
    Access,
    Attributes,
    ErrorCode,
    OpenFlags,
    ReportHidden,
    Whence,
)
from canfs.isobus.protocol.wildcards import has_wildcard, matcher
from canfs.isobus.server.clients import Client
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.errors import Refused, deny_if
from canfs.isobus.server.handles import Handles, Listed, OpenFile, OpenListing
from canfs.isobus.server.listings import VOLUME_LIST_ATTRIBUTES, View, volume_entry
from canfs.isobus.server.places import Place, Places, Route
from canfs.isobus.server.volumes import Volume

_MODES = {Access.READ: os.O_RDONLY, Access.WRITE: os.O_WRONLY, Access.READ_WRITE: os.O_RDWR}

_Found = tuple[Volume | None, list[Listed], Attributes]


class FileAccess:
    def __init__(self, config: ServerConfig, places: Places, handles: Handles) -> None:
        self._config = config
        self._places = places
        self._handles = handles

    def open(self, client: Client, request: requests.Open) -> responses.OpenResponse:
        creates = OpenFlags.CREATE in request.flags
        lists = request.access is Access.DIRECTORY
        route = self._places.route(client, request.path, pattern=lists and not creates)
        if creates and len(route.parts) == 1:
            self._refuse_new_volume(route)
        with self._handles.promise(client):
            if lists:
                return self._open_listing(client, request, route)
            if route.is_folder:
                raise Refused(ErrorCode.INVALID_ACCESS)
            return self._open_file(client, request, self._places.at(route))

    def seek(self, client: Client, request: requests.Seek) -> responses.SeekResponse:
        opened = self._handles.get(client, request.handle)
        try:
            return responses.SeekResponse(opened.seek(request.whence, request.offset))
        except Refused as refusal:  # with error 45 the position counts (B.9)
            return responses.SeekResponse(opened.position, error=refusal.code)

    def read(self, client: Client, request: requests.Read) -> responses.ReadResponse:
        opened = self._handles.get(client, request.handle)
        if isinstance(opened, OpenFile):
            data = opened.read(request.count)
            return responses.ReadResponse(len(data), data)
        asked = request.report_hidden is ReportHidden.YES and not client.is_current
        entries = opened.read(request.count, hidden_too=opened.shows_hidden or asked)
        return responses.ReadResponse(len(entries), b"".join(entries))

    def write(self, client: Client, request: requests.Write) -> responses.WriteResponse:
        opened = self._handles.get(client, request.handle)
        if not isinstance(opened, OpenFile):
            raise Refused(ErrorCode.ACCESS_DENIED)
        opened.write(request.data)
        return responses.WriteResponse(len(request.data))

    def close(self, client: Client, request: requests.Close) -> responses.CloseResponse:
        opened = self._handles.get(client, request.handle)
        try:
            opened.close()
        finally:
            self._handles.take(lambda other: other is opened)
        return responses.CloseResponse()

    def _refuse_new_volume(self, route: Route) -> None:
        try:
            self._places.at(route)
        except Refused:
            raise Refused(ErrorCode.ACCESS_DENIED) from None

    def _open_file(
        self, client: Client, request: requests.Open, place: Place
    ) -> responses.OpenResponse:
        if not place.names:
            raise Refused(ErrorCode.INVALID_ACCESS)
        creates = OpenFlags.CREATE in request.flags
        deny_if(place.volume.read_only and (creates or request.access is not Access.READ))
        with self._places.holding(place), place.parent(create=creates) as folder:
            file, attributes = self._reach(client, request, place, folder)
            try:
                handle = self._handles.add(file)
                _position(file, request)
            except BaseException:
                self._handles.take(lambda other: other is file)
                file.close()
                raise
        return responses.OpenResponse(handle, attributes)

    def _reach(
        self, client: Client, request: requests.Open, place: Place, folder: Folder
    ) -> tuple[OpenFile, Attributes]:
        name, mode = place.names[-1], _MODES[request.access]
        item = folder.find(name)
        if item is not None:
            # Part of a file beyond the protocol's reach would pass for the whole.
            deny_if(item.status.st_size > MAX_SIZE)
            if item.status.st_size and _may_empty(request):
                client.require_version()
            attributes = View(client, place.volume).attributes(item)
            local = DurableFile.open(item, mode)
        elif OpenFlags.CREATE in request.flags:
            attributes = place.volume.attributes
            local = DurableFile.create(folder, name, mode)
        else:
            raise Refused(ErrorCode.NOT_FOUND)
        file = OpenFile(
            client,
            place.volume,
            local,
            request.access,
            exclusive=OpenFlags.EXCLUSIVE in request.flags,
            appends=OpenFlags.APPEND in request.flags and client.is_current,
        )
        return file, attributes

    def _open_listing(
        self, client: Client, request: requests.Open, route: Route
    ) -> responses.OpenResponse:
        creates = OpenFlags.CREATE in request.flags
        if creates and route.parts:
            self._make_folder(self._places.at(route))
        volume, entries, attributes = self._search(client, route, whole=creates)
        shows_hidden = OpenFlags.REPORT_HIDDEN in request.flags and self._config.version >= 4
        counts_hidden = shows_hidden or not client.is_current
        listing = OpenListing(client, volume, entries, counts_hidden, shows_hidden)
        handle = self._handles.add(listing)
        return responses.OpenResponse(handle, attributes)

    def _make_folder(self, place: Place) -> None:
        if place.names:
            deny_if(place.volume.read_only)
            with (
                self._places.holding(place),
                place.root() as root,
                root.walk(place.names, create=True),
            ):
                pass

    def _search(self, client: Client, route: Route, *, whole: bool) -> _Found:
        if route.is_folder or whole:
            return self._list(client, route.parts, lambda name: True)
        *parents, last = route.parts
        if has_wildcard(last):
            matches = matcher(last, str if self._config.case_sensitive else client.rules.fold)
            return self._list(client, tuple(parents), matches)
        if not client.is_current:
            return self._list(client, route.parts, lambda name: True)
        # With no separator after it, a name is a pattern that finds just itself (C.3.2.2).
        place = self._places.at(route)
        if not place.names:
            with place.volume.root():
                return None, [volume_entry(client, place.volume)], VOLUME_LIST_ATTRIBUTES
        with place.item() as item:
            attributes = place.volume.attributes | Attributes.DIRECTORY
            return place.volume, [View(client, place.volume).entry(item)], attributes

    def _list(
        self, client: Client, parts: tuple[str, ...], matches: Callable[[str], bool]
    ) -> _Found:
        if not parts:
            volumes = (v for v in self._places.volumes if v.present and matches(v.name))
            return None, [volume_entry(client, v) for v in volumes], VOLUME_LIST_ATTRIBUTES
        place = self._places.at(Route(client.rules, parts, is_folder=True))
        view = View(client, place.volume)
        room = self._handles.room_for_entries(client)
        with place.item() as item:
            entries = view.listing(item, matches, room)
            return place.volume, entries, view.attributes(item)


def _may_empty(request: requests.Open) -> bool:
    """Version 4 says that it does (C.3.2.2). Older clients count on the content."""
    return request.access is Access.WRITE and OpenFlags.APPEND not in request.flags


def _position(file: OpenFile, request: requests.Open) -> None:
    if OpenFlags.APPEND in request.flags:
        file.seek(Whence.END, 0)
    elif _may_empty(request) and file.owner.is_current:
        file.empty()
