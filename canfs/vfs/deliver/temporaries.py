"""Our temporary files on the medium, which are removed even after an outage or a crash."""

import hashlib
import itertools
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

import trio

from canfs.store import Path
from canfs.vfs.calls import AWAY, insist
from canfs.vfs.medium import Medium
from canfs.vfs.names import Place, short_name, shown

log = logging.getLogger(__name__)


class Temporaries:
    """Other mounts and commands share the record of them, so each one in use is claimed."""

    def __init__(self, medium: Medium) -> None:
        self._medium = medium
        self._claims: dict[Path, socket.socket] = {}
        self._sweeping = trio.Lock()

    @asynccontextmanager
    async def reserved(self, folder: Place, purpose: Place) -> AsyncIterator[Place]:
        """An unused name in `folder`, on record before anything is made under it."""
        mirror = self._medium.mirror
        for attempt in itertools.count():
            place = mirror.locate((short_name(f"{purpose.key}/{attempt}"),), folder)
            is_free = not await mirror.find(place, fresh=True)
            if is_free and place.path not in mirror.temporaries and self._claim(place.path):
                break
        try:
            mirror.note_temporary(place.path)
            await mirror.save()
            with mirror.changing(place):
                yield place
        except BaseException as error:
            self.discard(place.path)
            if isinstance(error, OSError) and not isinstance(error, AWAY):
                await self.sweep()
            raise

    async def will_replace(self, place: Place, target: Place) -> None:
        """From here on, `place` may be the only copy of `target`."""
        self._medium.mirror.note_temporary(place.path, target.path)
        await self._medium.mirror.save()

    def forget(self, place: Place) -> None:
        """The file is gone, or has become a real one."""
        self._release(place.path)
        self._medium.mirror.note_temporary(place.path, gone=True)

    def spare(self, place: Place) -> None:
        """A program wants the file after all."""
        if place.path in self._medium.mirror.temporaries and self._claim(place.path):
            self.forget(place)

    def discard(self, path: Path) -> None:
        """Have the file removed as soon as the server allows."""
        self._release(path)
        self._medium.mirror.note_temporary(path, self._medium.mirror.temporaries.get(path))

    def close(self) -> None:
        for path in [*self._claims]:
            self._release(path)

    async def sweep(self) -> None:
        medium = self._medium
        async with self._sweeping:
            for path, target in sorted(medium.mirror.temporaries.items()):
                if medium.is_read_only or not self._claim(path):
                    continue
                try:
                    await self._remove(medium.mirror.locate(path), target)
                except AWAY:
                    raise
                except OSError as error:
                    log.warning("cannot remove %s: %s", shown(path), error.strerror)
                finally:
                    self._release(path)
                medium.mirror.note_temporary(path, gone=True)

    async def _remove(self, place: Place, target: Path | None) -> None:
        mirror, store = self._medium.mirror, self._medium.mirror.store
        await insist(store.commit, place.path)
        if not await mirror.find(place, fresh=True):
            return
        with mirror.changing(place), suppress(FileNotFoundError):
            if target and not await mirror.find(mirror.locate(target), fresh=True):
                await insist(store.move, place.path, target, is_dir=False, replace=False)
                mirror.doubt(mirror.locate(target))
            else:
                await insist(store.remove, place.path, is_dir=False)
        mirror.recollect(place, None)

    def _claim(self, path: Path) -> bool:
        """By binding a socket's name, which the kernel frees however the process ends."""
        seed = repr((self._medium.mirror.label.id, path)).encode()
        claim = socket.socket(socket.AF_UNIX)
        try:
            claim.bind(f"\0canfs/temporary/{hashlib.sha256(seed).hexdigest()}")
        except OSError:
            claim.close()
            return False
        self._claims[path] = claim
        return True

    def _release(self, path: Path) -> None:
        if claim := self._claims.pop(path, None):
            claim.close()
