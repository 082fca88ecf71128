"""Move, Delete and Initialize Volume (C.4.2, C.4.3, C.5.2). Each checks first, then changes."""

import os
import threading
from contextlib import suppress
from dataclasses import replace

from canfs.folder.items import Folder, Item
from canfs.folder.placing import is_same_entry, put_in_place, respell, spare_name, try_rename
from canfs.folder.trees import (
    Copier,
    check_removable,
    check_tree,
    has_content,
    remove_tree,
)
from canfs.isobus.protocol import requests, responses
from canfs.isobus.protocol.codes import SPACE_UNIT, Attributes, ErrorCode, Handling, VolumeFlags
from canfs.isobus.protocol.paths import SEPARATOR
from canfs.isobus.server.clients import Client
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.errors import Refused, about_destination, deny_if
from canfs.isobus.server.handles import Handles
from canfs.isobus.server.places import Place, Places, Route, overlap


class FileHandling:
    def __init__(
        self, config: ServerConfig, places: Places, handles: Handles, stopping: threading.Event
    ) -> None:
        self._config = config
        self._places = places
        self._handles = handles
        self._stopping = stopping

    def delete(self, client: Client, request: requests.Delete) -> responses.DeleteResponse:
        place = self._places.locate(client, request.path)
        deny_if(not place.names or place.volume.read_only)
        with self._places.holding(place), place.item() as item:
            self._check_deletion(client, item, request.mode)
            remove_tree(item)
            item.folder.sync()
        return responses.DeleteResponse()

    def move(self, client: Client, request: requests.Move) -> responses.MoveResponse:
        source = self._places.locate(client, request.source)
        with about_destination():
            target = self._places.locate(client, request.destination)
        copies = Handling.COPY in request.mode
        deny_if(not source.names or target.volume.read_only)
        deny_if(source.volume.read_only and not copies)
        with source.item() as item:
            if target.is_folder and not item.is_dir:
                target = replace(target, names=(*target.names, item.name))
        deny_if(not target.names or client.is_barred_from(target.names[0]))
        with self._places.holding(source, target), source.item() as item, about_destination():
            self._check_source(client, item, request.mode)
            paths = [(place.volume.name, *place.names) for place in (source, target)]
            deny_if(overlap(*paths) and paths[0] != paths[1])
            with target.parent(create=True) as folder:
                self._transfer(client, item, source, folder, target, request.mode)
        return responses.MoveResponse()

    def initialize(
        self, client: Client, request: requests.InitializeVolume
    ) -> responses.InitializeResponse:
        deny_if(not self._config.allow_initialize or self._config.read_only)
        # A path to a folder must not be taken for its whole volume.
        name = client.rules.check(client.decode(request.volume).strip(SEPARATOR))
        place = self._places.at(Route(client.rules, (name,), is_folder=True))
        volume = place.volume
        with self._places.holding(place), volume.root() as root:
            deny_if(VolumeFlags.OVERWRITE not in request.flags or volume.read_only)
            deny_if(any(opened.volume is volume for opened in self._handles.all()))
            space = os.fstatvfs(root.fd)
            too_much = request.space * SPACE_UNIT > space.f_blocks * space.f_frsize
            if VolumeFlags.USE_GIVEN_SPACE in request.flags and too_much:
                raise Refused(ErrorCode.INVALID_LENGTH)
            items = list(root.items())
            for item in items:
                self._check_deletion(client, item, Handling.FORCE | Handling.RECURSIVE)
            for item in items:
                remove_tree(item)
            root.sync()
        return responses.InitializeResponse(volume.attributes | Attributes.DIRECTORY)

    def _check_deletion(self, client: Client, top: Item, mode: Handling) -> None:
        top.folder.require_writable()
        deny_if(Handling.RECURSIVE not in mode and has_content(top))
        files = self._handles.files(client)
        guarded = {file.identity for file in files if file.writes or file.exclusive}

        def check(item: Item) -> None:
            deny_if(item.identity in guarded or (item.read_only and Handling.FORCE not in mode))
            check_removable(item)

        check_tree(top, check)

    def _check_source(self, client: Client, top: Item, mode: Handling) -> None:
        moves = Handling.COPY not in mode
        if moves:
            top.folder.require_writable()
        deny_if(Handling.RECURSIVE not in mode and has_content(top))
        files = self._handles.files(client)
        guarded = {file.identity for file in files if file.exclusive or (file.writes and moves)}
        if guarded or not moves:
            check_tree(top, lambda item: deny_if(item.identity in guarded))

    def _transfer(
        self,
        client: Client,
        item: Item,
        source: Place,
        folder: Folder,
        target: Place,
        mode: Handling,
    ) -> None:
        name = target.names[-1]
        folder.require_writable()
        old = folder.find(name)
        if old and not client.rules.allows(old.name):  # reached by its alias, it keeps its name
            name = old.name
            target = replace(target, names=(*target.names[:-1], name))
        if old and is_same_entry(item, old):
            deny_if(Handling.COPY in mode)
            respell(folder, item.name, name)
            folder.sync()
            return
        deny_if(_encloses(item, folder, target))
        if old:
            deny_if(Handling.FORCE not in mode or not old.is_ordinary)
            deny_if(_encloses(old, item.folder, source))
            self._check_deletion(client, old, mode)
        if Handling.COPY in mode:
            self._copy(item, source, folder, target, old)
            return
        if not try_rename(item, folder, name, old):
            self._check_deletion(client, item, mode | Handling.FORCE)
            check_tree(item, lambda child: deny_if(not child.is_ordinary))
            self._copy(item, source, folder, target, old)
            remove_tree(item)
        item.folder.sync()

    def _copy(
        self, item: Item, source: Place, folder: Folder, target: Place, old: Item | None
    ) -> None:
        """The copy gets its name only once it is whole."""
        spare = spare_name()
        copier = Copier(source.volume.hiding, target.volume.hiding, self._stopping)
        try:
            copier.copy(item, folder, spare)
            put_in_place(folder.item(spare), folder, target.names[-1], old)
        except BaseException:
            with suppress(OSError):
                remove_tree(folder.item(spare))
            raise


def _encloses(item: Item, parent: Folder, place: Place) -> bool:
    """Whether `place`, whose `parent` this is, lies in `item`. Names can hide that on FAT."""
    steps_up = ("." + "/.." * count for count in range(len(place.names)))
    return item.is_dir and any(parent.item(up).identity == item.identity for up in steps_up)
