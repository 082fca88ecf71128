"""Carries out one request with a TAN, start to finish, in the calling thread."""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from canfs.isobus.protocol import requests
from canfs.isobus.protocol.codes import Access, Busy, Command, ErrorCode, OpenFlags
from canfs.isobus.protocol.extension import Extended, Outcome
from canfs.isobus.protocol.names import InvalidName
from canfs.isobus.protocol.responses import RESPONSES, Response
from canfs.isobus.server.access import FileAccess
from canfs.isobus.server.clients import Client, VersionNeeded
from canfs.isobus.server.config import ServerConfig
from canfs.isobus.server.details import Details
from canfs.isobus.server.errors import Refused, code_for
from canfs.isobus.server.extension import Extension
from canfs.isobus.server.handles import Handles
from canfs.isobus.server.handling import FileHandling
from canfs.isobus.server.places import Places

logger = logging.getLogger(__name__)

_WARNING_INTERVAL = 60.0
_WRITING = {
    Command.WRITE,
    Command.CLOSE,
    Command.MOVE,
    Command.DELETE,
    Command.SET_ATTRIBUTES,
    Command.INITIALIZE_VOLUME,
}
# The standard gives these commands no code for a failed read or write.
_WITHOUT_IO_ERRORS = {Command.OPEN, Command.CHANGE_CURRENT_DIRECTORY}


def kind_of_work(request: requests.Request[Response]) -> Busy:
    if isinstance(request, requests.Open):
        changes = request.access in (Access.WRITE, Access.READ_WRITE)
        return Busy.WRITING if changes or OpenFlags.CREATE in request.flags else Busy.READING
    return Busy.WRITING if _writes(request) else Busy.READING


def _writes(request: requests.Request[Response]) -> bool:
    return request.WRITES if isinstance(request, Extended) else request.COMMAND in _WRITING


class Commands:
    def __init__(self, config: ServerConfig) -> None:
        self.places = Places(config)
        self.handles = Handles()
        self.stopping = threading.Event()
        """Set to make a long copy give up."""
        self._version = config.version
        self._quiet_until = 0.0
        access = FileAccess(config, self.places, self.handles)
        handling = FileHandling(config, self.places, self.handles, self.stopping)
        details = Details(self.places)
        self._extension = Extension(self.places, self.handles)
        self._handlers: dict[Command, Callable[[Client, Any], Response]] = {
            Command.GET_CURRENT_DIRECTORY: details.current_directory,
            Command.CHANGE_CURRENT_DIRECTORY: details.change_directory,
            Command.OPEN: access.open,
            Command.SEEK: access.seek,
            Command.READ: access.read,
            Command.WRITE: access.write,
            Command.CLOSE: access.close,
            Command.MOVE: handling.move,
            Command.DELETE: handling.delete,
            Command.GET_ATTRIBUTES: details.attributes,
            Command.SET_ATTRIBUTES: details.set_attributes,
            Command.GET_DATE_TIME: details.date_time,
            Command.INITIALIZE_VOLUME: handling.initialize,
        }

    def execute(self, client: Client, request: requests.Request[Response]) -> Response:
        """Every failure becomes an error response, except `VersionNeeded`."""
        self.places.settle(client)
        response = self._attempt(client, request)
        error = response.error
        if error is ErrorCode.NOT_INITIALIZED and self._version < 3:
            error = ErrorCode.MEDIA_NOT_PRESENT  # one code stood for both
        return replace(response, tan=request.tan, error=error)

    def _attempt(self, client: Client, request: requests.Request[Response]) -> Response:
        try:
            if isinstance(request, Extended):
                return self._extension.execute(client, request)
            return self._handlers[request.COMMAND](client, request)
        except VersionNeeded:
            raise
        except Refused as refusal:
            code = refusal.code
        except (InvalidName, UnicodeError):
            code = ErrorCode.INVALID_SOURCE_NAME
        except OSError as error:
            failure = _failure_of(request)
            code = code_for(error, failure)
            if code is failure or code is ErrorCode.OUT_OF_SPACE:
                self._warn(f"{request.COMMAND.text} failed: {error.strerror}")
        except Exception:
            # One client's request must not take the server from all the others.
            logger.exception("%s failed", request.COMMAND.text)
            code = ErrorCode.OTHER_ERROR
        kind = Outcome if isinstance(request, Extended) else RESPONSES[request.COMMAND]
        return kind(error=code)

    def _warn(self, text: str) -> None:
        """A logger on a full disk fails many times a second."""
        now = time.monotonic()
        if now >= self._quiet_until:
            self._quiet_until = now + _WARNING_INTERVAL
            logger.warning("%s", text)


def _failure_of(request: requests.Request[Response]) -> ErrorCode:
    if request.COMMAND in _WITHOUT_IO_ERRORS:
        return ErrorCode.OTHER_ERROR
    return ErrorCode.WRITE_FAILED if _writes(request) else ErrorCode.READ_FAILED
