import errno

import pytest
import trio

from canfs import xdg
from canfs.mount import numbering
from canfs.mount.inodes import ROOT, Inodes
from canfs.mount.numbering import KeptNumbering, Numbering

NUMBER = 1988813428
"""Of /d/f. Should it change, every user's next backup reads everything again."""


def folding(path):
    return tuple(name.upper() for name in path)


def test_forgotten_inodes_leave_nothing_behind():
    table = Inodes(folding, Numbering())
    folder = table.remember(table[ROOT], "d", is_dir=True)
    files = [table.remember(folder, "f", is_dir=False) for _ in range(3)]
    assert files[0] is files[2]

    table.forget(files[0].number, 2)
    assert table[files[0].number].path == ("d", "f")
    table.forget(folder.number, 1)
    table.forget(files[0].number, 1)

    assert (len(table), table[ROOT].children) == (1, {})


def number(table, *path):
    inode = table[ROOT]
    for name in path:
        inode = table.remember(inode, name, is_dir=name.lower().startswith("d"))
    return inode.identity


def test_names_with_one_hash_get_numbers_of_their_own_and_keep_them(monkeypatch):
    monkeypatch.setattr(numbering, "NUMBERS", range(10, 14))
    kept = Numbering()
    first, second = Inodes(folding, kept), Inodes(folding, kept)
    numbers = {name: number(first, name) for name in "abce"}
    assert sorted(numbers.values()) == [10, 11, 12, 13]
    assert {name: number(second, name) for name in "ecba"} == numbers


def test_a_number_depends_on_nothing_but_the_path():
    assert number(Inodes(folding, Numbering()), "d", "f") == NUMBER
    assert number(Inodes(folding, Numbering()), "D", "F") == NUMBER


def test_renames_keep_numbers_for_the_next_mount():
    with KeptNumbering("/mnt") as kept:
        table = Inodes(folding, kept)
        moved = number(table, "d", "log")
        table.rename(table[ROOT], "d", table[ROOT], "d2")
        new = number(table, "d", "log")
    with KeptNumbering("/mnt") as kept:
        table = Inodes(folding, kept)
        assert number(table, "d", "log") == new != moved == number(table, "d2", "log")
        table.unlink(table[ROOT], "d")
        table.unlink(table[ROOT], "d2")
        assert kept.exceptions == {}


async def test_numbers_outlast_a_power_cut(autojump_clock, inline_disk):
    with (keeper := KeptNumbering("/mnt")) as kept:
        kept.keep((ROOT, "f"), NUMBER)
        with trio.move_on_after(31):
            await keeper.run()
        with KeptNumbering("/mnt") as found:
            assert found.exceptions == {(ROOT, "f"): NUMBER}


@pytest.mark.parametrize("damage", [b"", b"[]", b'{"version": 1, "exceptions": [[1]]}', b"\xff"])
def test_damaged_numbers_cost_only_a_warning(damage, caplog):
    with KeptNumbering("/mnt") as kept:
        kept.keep((ROOT, "f"), NUMBER)
    (file,) = (xdg.state_dir() / "inodes").iterdir()
    file.write_bytes(damage)
    with KeptNumbering("/mnt") as kept:
        assert kept.exceptions == {}
    assert "new inode numbers" in caplog.text


@pytest.mark.parametrize(("key", "same"), [(folding, True), (tuple, False)])
def test_spellings_are_one_file_where_the_volume_says_so(key, same):
    table = Inodes(key, Numbering())
    lower, upper = (
        table.remember(table.remember(table[ROOT], folder, is_dir=True), name, is_dir=False)
        for folder, name in ("df", "DF")
    )
    assert lower.number != upper.number
    assert (lower.identity == upper.identity) == same

    table.unlink(lower.parent, "f")
    assert (lower.linked, upper.linked) == (False, not same)


def test_a_rename_carries_the_tree_and_strands_what_it_replaces():
    table = Inodes(folding, Numbering())
    root = table[ROOT]
    file = table.remember(table.remember(root, "a", is_dir=True), "f", is_dir=False)
    replaced = table.remember(root, "B", is_dir=True)

    table.rename(root, "a", root, "b")

    assert file.path == ("b", "f")
    with pytest.raises(OSError, match=rf"Errno {errno.ESTALE}"):
        _ = replaced.path


def test_a_file_that_became_a_folder_is_a_new_inode():
    table = Inodes(folding, Numbering())
    file = table.remember(table[ROOT], "x", is_dir=False)
    folder = table.remember(table[ROOT], "x", is_dir=True)
    assert (file.linked, folder.linked) == (False, True)
    assert folder.identity != file.identity
