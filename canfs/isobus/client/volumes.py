"""Asking a server about its volumes. Functions that take no turn themselves need one."""

from contextlib import suppress

from canfs.isobus.client.errors import Refused
from canfs.isobus.client.handles import Handle
from canfs.isobus.client.listing import read_folder
from canfs.isobus.client.naming import reachable
from canfs.isobus.client.session import Session
from canfs.isobus.protocol.codes import SPACE_UNIT, Access, Attributes, ErrorCode
from canfs.isobus.protocol.entries import DirectoryEntry
from canfs.isobus.protocol.names import fold
from canfs.isobus.protocol.paths import SEPARATOR, VOLUME_LIST, build_path, volume_of
from canfs.isobus.protocol.requests import (
    ChangeCurrentDirectory,
    GetAttributes,
    GetCurrentDirectory,
)
from canfs.store import Space

ABSENT = (ErrorCode.NOT_FOUND, ErrorCode.MEDIA_NOT_PRESENT, ErrorCode.NOT_INITIALIZED)


async def current_volume(session: Session) -> tuple[str | None, Space]:
    """Harmless to repeat and telling of the dialect, so this is a session's first request."""
    answer = await session.exchange.request(GetCurrentDirectory())
    space = Space(answer.total * SPACE_UNIT, answer.free * SPACE_UNIT)
    return None if answer.error else volume_name(session, answer.path), space


async def primary_volume(session: Session) -> str | None:
    name, _ = await current_volume(session)
    if name is None or await root_attributes(session, name) is None:
        # Where the current volume has gone, the root is that of the primary one (A.2.3.1).
        await session.exchange.request(ChangeCurrentDirectory(SEPARATOR.encode()))
        name, _ = await current_volume(session)
    return name


async def is_primary_absent(session: Session) -> bool:
    return (await session.exchange.request(GetCurrentDirectory())).error in ABSENT


async def root_attributes(session: Session, name: str) -> Attributes | None:
    """None if the volume is not there."""
    root, dialect = _root(session, name), session.exchange.dialect
    answer = await session.exchange.request(GetAttributes(root))
    if not answer.error:
        return answer.attributes
    # Not every server gives the attributes of a root, but every one opens it.
    handle = Handle(root)
    try:
        await session.handles.open(handle, Access.DIRECTORY)
    except Refused as refusal:
        if refusal.code in ABSENT or dialect.read_only:
            return None
        raise
    await session.handles.close(handle)
    return dialect.volume_attributes(handle.attributes)


async def space_of(session: Session, name: str) -> Space:
    """Only the current volume's space can be asked for."""
    current, space = await current_volume(session)
    if current is not None and fold(current) == fold(name):
        return space
    await session.exchange.demand(ChangeCurrentDirectory(_root(session, name)))
    _, space = await current_volume(session)
    if current is not None:
        await session.exchange.request(ChangeCurrentDirectory(_root(session, current)))
    return space


async def list_volumes(session: Session) -> dict[str, Attributes]:
    """The volumes that are there, the current one first. Takes its own turns."""
    current, _ = await session.turns.run(lambda: current_volume(session))
    names = [] if current is None else [current]

    def name_of(entry: DirectoryEntry) -> str | None:
        return volume_name(session, entry.name)

    with suppress(Refused):  # not every server has the list
        names += await read_folder(session, VOLUME_LIST.encode(), name_of, limit=255)

    async def inspect() -> dict[str, Attributes]:
        distinct = {fold(name): name for name in names}.values()
        found = {name: await root_attributes(session, name) for name in distinct}
        return {name: attributes for name, attributes in found.items() if attributes is not None}

    return await session.turns.run(inspect)


def volume_name(session: Session, path: bytes) -> str | None:
    """The volume that a path or name from the server starts with, if that is a valid name."""
    name = volume_of(session.name_rules().decode(path.rstrip(b"\0")))
    return name if is_volume_name(session, name) else None


def is_volume_name(session: Session, name: str) -> bool:
    return reachable(session.name_rules()).allows(name)


def _root(session: Session, name: str) -> bytes:
    return session.name_rules().encode(build_path(name))
