"""The current directory (C.2), and attributes and stamps (C.4.4 to C.4.6)."""

import os
from contextlib import ExitStack, suppress

from canfs.folder.errors import NoMedium
from canfs.folder.marks import set_read_only
from canfs.isobus.protocol import requests, responses
from canfs.isobus.protocol.codes import MAX_SIZE, SPACE_UNIT, ErrorCode
from canfs.isobus.protocol.paths import SEPARATOR, VOLUME_LIST
from canfs.isobus.protocol.stamps import encode_stamp
from canfs.isobus.server.aliases import alias
from canfs.isobus.server.clients import Client
from canfs.isobus.server.errors import Refused, about_destination, code_for, deny_if
from canfs.isobus.server.listings import VOLUME_LIST_ATTRIBUTES, View
from canfs.isobus.server.places import Place, Places, Route


class Details:
    def __init__(self, places: Places) -> None:
        self._places = places

    def current_directory(
        self, client: Client, request: requests.GetCurrentDirectory
    ) -> responses.CurrentDirectoryResponse:
        parts = self._places.directory_of(client)
        path = client.encode(VOLUME_LIST + SEPARATOR.join(parts))
        if not parts:
            return responses.CurrentDirectoryResponse(path=path)
        try:
            place = self._places.at(Route(client.rules, parts, is_folder=True))
            with place.item() as item, item.entered() as at:
                space = os.fstatvfs(at.fd)
        except Refused as refusal:
            return responses.CurrentDirectoryResponse(path=path, error=refusal.code)
        except OSError as error:
            code = code_for(error, ErrorCode.OTHER_ERROR)
            return responses.CurrentDirectoryResponse(path=path, error=code)
        total, free = (
            min(blocks * space.f_frsize // SPACE_UNIT, MAX_SIZE)
            for blocks in (space.f_blocks, space.f_bavail)
        )
        return responses.CurrentDirectoryResponse(total, free, path)

    def change_directory(
        self, client: Client, request: requests.ChangeCurrentDirectory
    ) -> responses.ChangeDirectoryResponse:
        with about_destination():
            if request.path == SEPARATOR.encode() and not self._has_volume(client):
                parts: tuple[str, ...] = (self._places.primary.name,)
            else:
                parts = self._places.route(client, request.path).parts
            if parts:
                parts = _as_stored(self._places.at(Route(client.rules, parts, is_folder=True)))
        client.directory = parts
        return responses.ChangeDirectoryResponse()

    def attributes(
        self, client: Client, request: requests.GetAttributes
    ) -> responses.AttributesResponse:
        route = self._places.route(client, request.path)
        if not route.parts:
            count = sum(volume.present for volume in self._places.volumes)
            size = count if client.is_current else 0
            return responses.AttributesResponse(VOLUME_LIST_ATTRIBUTES, size)
        place = self._places.at(route)
        view = View(client, place.volume)
        with place.item() as item:
            return responses.AttributesResponse(view.attributes(item), view.size(item))

    def set_attributes(
        self, client: Client, request: requests.SetAttributes
    ) -> responses.SetAttributesResponse:
        place = self._places.locate(client, request.path)
        deny_if(not place.names or place.volume.read_only)
        with self._places.holding(place), place.item() as item:
            if request.hidden.outcome is not None:
                place.volume.hiding.set_hidden(item, request.hidden.outcome)
            if request.read_only.outcome is not None:
                set_read_only(item, request.read_only.outcome)
        return responses.SetAttributesResponse()

    def date_time(
        self, client: Client, request: requests.GetDateTime
    ) -> responses.DateTimeResponse:
        place = self._places.locate(client, request.path)
        with place.item() as item:
            deny_if(not place.names and client.is_current)
            return responses.DateTimeResponse(*encode_stamp(item.status.st_mtime))

    def _has_volume(self, client: Client) -> bool:
        if client.directory:
            with suppress(Refused, NoMedium), self._places.volume(client.directory[0]).root():
                return True
        return False


def _as_stored(place: Place) -> tuple[str, ...]:
    """The path of an existing folder, in the spelling that listings show."""
    parts = [place.volume.name]
    with ExitStack() as stack:
        folder = stack.enter_context(place.root())
        for name in place.names:
            item = folder.get(name)
            folder = stack.enter_context(item.entered())
            parts.append(alias(item.name, place.rules))
    return tuple(parts)
