"""What every ECU says about itself on request (ISO 11783-12)."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import cache

import trio

from canfs.isobus.link.claim import NETWORK_PRIORITY
from canfs.isobus.link.frame import GLOBAL, Frame, identifier
from canfs.isobus.link.name import Name
from canfs.isobus.link.options import Role
from canfs.isobus.link.transport import TransferError

ACKNOWLEDGEMENT = 0xE800
SOFTWARE_IDENTIFICATION = 0xFEDA

_ECU_IDENTIFICATION = 0xFDC5
_PRODUCT_IDENTIFICATION = 0xFC8D
_DIAGNOSTIC_PROTOCOL = 0xFD32
_ACTIVE_FAULTS = 0xFECA
_FUNCTIONALITIES = 0xFC8E

_MINIMUM_CONTROL_FUNCTION = 0
_FUNCTIONALITY = {Role.SERVER: 17, Role.CLIENT: 18}
_NACK = 1


class Responder:
    def __init__(self, name: Name, role: Role) -> None:
        self.name = name
        self.abilities: list[str] = []
        """Further fields of the software identification."""
        self._role = role
        self._asked, self._questions = trio.open_memory_channel[tuple[int, int]](0xFF)

    def ask(self, pgn: int, asker: int) -> None:
        """The answer to a global request is global, so its `asker` is too."""
        with suppress(trio.WouldBlock):
            self._asked.send_nowait((pgn, asker))

    async def run(
        self,
        send: Callable[[int, int, bytes, int], Awaitable[object]],
        nack: Callable[[int, int], None],
    ) -> None:
        answering: set[tuple[int, int]] = set()

        async def answer(pgn: int, asker: int, data: bytes) -> None:
            with suppress(TransferError):
                await send(pgn, asker, data, NETWORK_PRIORITY)
            answering.remove((pgn, asker))

        async with trio.open_nursery() as nursery:
            async for pgn, asker in self._questions:
                data = _describe(pgn, self.name, self._role, self.abilities)
                if data is None:
                    if asker != GLOBAL:
                        nack(pgn, asker)
                elif (pgn, asker) not in answering:
                    answering.add((pgn, asker))
                    nursery.start_soon(answer, pgn, asker, data)


def _describe(pgn: int, name: Name, role: Role, abilities: list[str]) -> bytes | None:
    """The answer to a request for `pgn`. There is no certification message: canfs has none."""
    serial = str(name.identity)
    if pgn == _ECU_IDENTIFICATION:
        return _fields("canfs", serial, "Linux host", role.value, "canfs", "generic")
    if pgn == SOFTWARE_IDENTIFICATION:
        return bytes([1 + len(abilities)]) + _fields(f"canfs {_version()}", *abilities)
    if pgn == _PRODUCT_IDENTIFICATION:
        return _fields(serial, "canfs", role.value)
    if pgn == _DIAGNOSTIC_PROTOCOL:
        return b"\x00".ljust(8, b"\xff")
    if pgn == _ACTIVE_FAULTS:
        return b"\xff\xff\x00\x00\x00\x00\xff\xff"
    if pgn == _FUNCTIONALITIES:
        first_generation_no_options = (1, 1, 0)
        entries = (_MINIMUM_CONTROL_FUNCTION, _FUNCTIONALITY[role])
        return b"\xff\x02" + b"".join(bytes([n, *first_generation_no_options]) for n in entries)
    return None


def nack_frame(pgn: int, own: int, requester: int, group_function: int) -> Frame:
    data = bytes([_NACK, group_function, 0xFF, 0xFF, requester]) + pgn.to_bytes(3, "little")
    return Frame(identifier(ACKNOWLEDGEMENT, own, requester, NETWORK_PRIORITY), data)


def _fields(*texts: str) -> bytes:
    return "".join(f"{text}*" for text in texts).encode("ascii")


@cache
def _version() -> str:
    from importlib import metadata  # slow to import, and seldom needed

    try:
        return metadata.version("canfs")
    except metadata.PackageNotFoundError:
        return "unknown"
