"""Sending only the bytes that differ from what the store is known to have."""

import trio

from canfs.store import STAMP_RESOLUTION, Store
from canfs.vfs.calls import unless_refused
from canfs.vfs.medium import Medium
from canfs.vfs.mirror.content import new_token
from canfs.vfs.names import Place

_BLOCK = 32
_WORTH_A_SEEK = 128


def differing(new: bytes, old: bytes) -> list[range]:
    """The parts of `new` to send. `old` may be shorter."""
    parts: list[range] = []
    common = min(len(new), len(old))
    starts = range(0, common, _BLOCK) if new[:common] != old[:common] else ()
    blocks = [range(at, min(at + _BLOCK, common)) for at in starts]
    changed = [b for b in blocks if new[b.start : b.stop] != old[b.start : b.stop]]
    for part in filter(None, (*changed, range(common, len(new)))):
        if parts and part.start - parts[-1].stop < _WORTH_A_SEEK:
            part = range(parts.pop().start, part.stop)
        parts.append(part)
    return parts


class KnownContent:
    """What the cache holds of a file that is being written, kept true as it changes."""

    def __init__(self, medium: Medium, store: Store, place: Place) -> None:
        self._medium = medium
        self._store = store
        self._place = place
        self.token = medium.mirror.content(place.key) if medium.options.shortcuts else None
        record = medium.mirror.record(place.key)
        self._stamp = record.entry.stamp if record and record.entry and not record.span else None
        """On which the token rests. None if we have only just written the file ourselves."""
        self._is_private = False
        self._on_record = record.cached.token if record and record.cached else None
        """The token that the next mount would find, were the power to fail now."""

    def is_worthwhile_for(self, basis: Place | None) -> bool:
        medium = self._medium
        if basis is None:
            return self.token is not None
        can_copy = medium.options.shortcuts and self._store.traits.copies
        return can_copy and medium.mirror.content(basis.key) is not None

    async def resembles(self, basis: Place | None, data: bytes) -> bool:
        token = self._medium.mirror.content(basis.key) if basis else self.token
        old = (await self._medium.cache.get(token, 0, len(data)))[0] if token else b""
        return 4 * sum(map(len, differing(data, old))) <= 3 * len(data)

    async def copy_from(self, basis: Place) -> int | None:
        """Have the server copy `basis` here. Returns its size, or None if the file is in doubt."""
        mirror, store = self._medium.mirror, self._store
        entry = await mirror.just_now(basis)
        token = mirror.content(basis.key)
        is_plain = entry and not (entry.read_only or entry.hidden)
        if entry and token and is_plain and not mirror.is_changing(basis.key):
            with unless_refused():
                await store.copy(basis.path, self._place.path, is_dir=False, replace=True)
                await mirror.find(basis, fresh=True)
                if mirror.content(basis.key) == token and not mirror.is_changing(basis.key):
                    self.token, self._stamp = await self._medium.cache.clone(token), entry.stamp
                    self._is_private = True
                    return entry.size
        return None

    async def needed(self, offset: int, data: bytes, end: int) -> list[range]:
        """The parts of `data` that have to be sent to a file that ends at `end`."""
        old = b""
        if offset < end:
            await self._retire()
        if self.token and offset < end:
            old, _ = await self._medium.cache.get(self.token, offset, min(len(data), end - offset))
        parts = differing(data, old)
        saved = len(data) - sum(map(len, parts))
        if saved < _WORTH_A_SEEK or not await self._stamps_move(offset, data[:1]):
            return [range(len(data))]
        self._medium.saved_bytes += saved
        return parts

    async def note(self, offset: int, data: bytes) -> None:
        cache = self._medium.cache
        if cache.directory and self._medium.options.shortcuts:
            if not self._is_private:
                self.token = await cache.reissue(self.token) if self.token else new_token()
                self._is_private = True
            if not (self.token and await cache.put(self.token, offset, data)):
                self.token = None

    async def cut(self, size: int) -> None:
        await self._retire()
        if self.token:
            self.token = await self._medium.cache.reissue(self.token, [range(size)] if size else [])
            self._stamp, self._is_private = self._stamp if size else None, True

    def forget(self) -> None:
        self.token, self._stamp, self._is_private = None, None, False

    async def seal(self) -> int | None:
        """The token for the mirror, which a power cut cannot leave without the bytes."""
        if self.token and self._is_private:
            return await self._medium.cache.reissue(self.token)
        return self.token

    async def _retire(self) -> None:
        """FAT stamps a file at Close, so a power cut can leave new bytes under the old stamp."""
        cache, old, self._on_record = self._medium.cache, self._on_record, None
        if old and old != self.token:
            await cache.reissue(old, [], synced=True)
        if old and self.token:
            self.token, self._is_private = await cache.reissue(self.token, synced=True), True

    async def _stamps_move(self, offset: int, byte: bytes) -> bool:
        """Whether an edit would have shown. To find out, write a byte that is due anyway."""
        mirror, store, path = self._medium.mirror, self._store, self._place.path
        for pause in (0, STAMP_RESOLUTION, None):
            if self._stamp is None or mirror.clock.latest not in (None, self._stamp):
                return True
            if pause is not None:
                await trio.sleep(pause)
                await store.write(path, offset, byte)
                await store.commit(path)
                mirror.clock.latest = mirror.normalised(await store.stat(path)).stamp
                mirror.check()
        mirror.clock.stuck_at = self._stamp
        mirror.save_label()
        self.forget()
        return False
