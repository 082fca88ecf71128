"""Debian's plptools as the judge of our server."""

import os
import re

import pytest

from canfs.psion.cable import open_cable
from tests.support.mounts import tree
from tests.support.psion.processes import running_ncpd, running_psion
from tests.support.stores import noise


@pytest.mark.parametrize(
    ("variant", "baud", "internal", "slot", "spell"),
    [("epoc", 115_200, "C", "D", str), ("sibo", 19_200, "M", "A", str.upper)],
)
def test_plpftp_lists_gets_puts_renames_and_deletes(tmp_path, variant, baud, internal, slot, spell):
    ram, card, home = folders = [tmp_path / name for name in ("ram", "card", "home")]
    for folder in folders:
        folder.mkdir()
    (ram / "down.bin").write_bytes(noise(9000))
    os.utime(ram / "down.bin", (10**9, 10**9))
    (ram / "old.txt").write_text("old")
    for number in range(60):
        (card / f"f{number}.txt").touch()
    (home / "up.bin").write_bytes(noise(7000))

    with (
        open_cable(paced=False) as cable,
        running_psion(cable, variant, ram, card),
        running_ncpd(cable, baud, home) as plpftp,
    ):
        said = plpftp(
            *(f"cd {slot}:/", "ls", "devs", f"cd {internal}:/", "ls", "get down.bin", "mkdir docs"),
            *("put up.bin", "ren up.bin docs\\moved.bin", "del old.txt", "mkdir x", "rmdir x"),
        )
        assert "Error" not in said
        assert "Error: no such file" in plpftp(f"cd {internal}:/", "get none")

    assert re.search(rf"9000 Sun Sep  9 01:46:40 2001 {spell('down.bin')}", said), said
    assert len(re.findall(r"(?i)f\d+\.txt", said)) == 60
    assert (home / "down.bin").read_bytes() == noise(9000)
    assert tree(ram) == {
        "down.bin": noise(9000),
        spell("docs"): None,
        spell("docs/moved.bin"): noise(7000),
    }
