"""Which spool belongs to which mount, and what waits in those that are not mounted."""

import hashlib
import json
import os
import pathlib
import re
from contextlib import ExitStack, suppress
from dataclasses import asdict

from canfs import durable
from canfs.mount.control import Status
from canfs.vfs.pending import handover, spool
from canfs.xdg import state_dir

_LABEL = "mount.json"


def spool_folder(bus: str, path: str) -> pathlib.Path:
    digest = hashlib.sha256(os.fsencode(f"{bus}\0{path}")).hexdigest()[:16]
    hint = re.sub(r"[^A-Za-z0-9]+", "-", path).strip("-")[-40:]
    return state_dir() / "spool" / f"{hint}-{digest}"


def label(folder: pathlib.Path, bus: str, path: str) -> None:
    text = json.dumps({"version": 1, "bus": bus, "mountpoint": path}).encode()
    with suppress(OSError):
        durable.replace(folder / _LABEL, text)


async def wait_for_handover(folder: pathlib.Path) -> None:
    with ExitStack() as undo:
        await handover.lock(folder, undo)


def describe(folder: pathlib.Path) -> Status:
    """Takes no lock. The first release did not note the BUS and the mount point."""
    names = {}
    with suppress(OSError, ValueError):
        names = json.loads((folder / _LABEL).read_bytes())
    found = {"mountpoint": names.get("mountpoint"), "bus": names.get("bus"), "folder": str(folder)}
    return found | asdict(spool.inspect(folder))


def with_undelivered_data() -> list[Status]:
    """A folder that cannot be read, as on a partition that is not mounted, may hold some too."""
    state = state_dir()
    try:
        folders = [each for each in (state / "spool").iterdir() if each.is_dir()]
    except OSError as error:
        if isinstance(error, FileNotFoundError) and (state.exists() or not state.is_symlink()):
            return []
        unknown = spool.Summary(problem=f"cannot look for spools in {state}: {error.strerror}")
        return [{"mountpoint": None, "bus": None, "folder": str(state)} | asdict(unknown)]
    found = map(describe, sorted(folders))
    return [
        each for each in found if each["pending_operations"] or each["set_aside"] or each["problem"]
    ]
