"""Telling a spool in memory from one on a disk, by the kernel's mount table."""

import pathlib

import pytest

from canfs import mount_table
from canfs.vfs.pending.volatile import memory_behind

CARD = "1 0 179:2 / / rw shared:1 - ext4 /dev/mmcblk0p2 rw"


def overlay(upper):
    return f"1 0 0:20 / / rw - overlay overlay rw,lowerdir=/lower,upperdir={upper},workdir=/work"


@pytest.mark.parametrize(
    ("lines", "memory"),
    [
        ([CARD], None),
        ([], None),
        ([CARD, r"2 1 0:30 / /farm\040data rw - tmpfs none rw"], "RAM (tmpfs)"),
        ([CARD, "2 1 0:30 / /farm rw - tmpfs none rw"], None),
        ([CARD, r"2 1 252:0 / /farm\040data rw - ext4 /dev/zram0 rw"], "RAM (/dev/zram0)"),
        (["1 0 0:2 / / rw - rootfs rootfs rw", CARD], None),
        ([overlay("/upper/data")], "an overlay in RAM"),
        ([overlay("/rw/top"), "2 1 0:30 / /rw rw - tmpfs none rw"], "an overlay in RAM"),
        ([overlay("/rw/top"), "2 1 8:1 / /rw rw - ext4 /dev/sda1 rw"], None),
        ([overlay("/var/lib/docker/overlay2/5e/diff")], None),
        ([overlay("/upper/data"), r"2 1 8:1 / /farm\040data rw - ext4 /dev/sda1 rw"], None),
    ],
)
def test_what_holds_a_folder(lines, memory, tmp_path, monkeypatch):
    (tmp_path / "mountinfo").write_text("".join(f"{line}\n" for line in lines))
    monkeypatch.setattr(mount_table, "_MOUNT_TABLE", tmp_path / "mountinfo")
    assert memory_behind(pathlib.Path("/farm data/spool")) == memory
