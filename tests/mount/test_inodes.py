import errno

import pytest

from canfs.mount import inodes
from canfs.mount.inodes import ROOT, Inodes


def folding(path):
    return tuple(name.upper() for name in path)


def test_forgotten_inodes_leave_nothing_behind():
    table = Inodes(folding)
    folder = table.remember(table[ROOT], "d", is_dir=True)
    files = [table.remember(folder, "f", is_dir=False) for _ in range(3)]
    assert files[0] is files[2]

    table.forget(files[0].number, 2)
    assert table[files[0].number].path == ("d", "f")
    table.forget(folder.number, 1)
    table.forget(files[0].number, 1)

    assert (len(table), table[ROOT].children) == (1, {})


def test_numbers_wrap_around_those_in_use(monkeypatch):
    monkeypatch.setattr(inodes, "NUMBERS", range(10, 13))
    table = Inodes(folding)
    kept = table.remember(table[ROOT], "kept", is_dir=False)
    numbers = []
    for name in "abcd":
        numbers.append(table.remember(table[ROOT], name, is_dir=False).number)
        table.forget(numbers[-1], 1)
    assert numbers[:2] == numbers[2:]
    assert {kept.number, *numbers} == {10, 11, 12}


def test_two_mounts_give_out_different_numbers():
    tables = [Inodes(folding) for _ in range(3)]
    assert len({table.remember(table[ROOT], "f", is_dir=False).number for table in tables}) > 1


@pytest.mark.parametrize(("key", "same"), [(folding, True), (tuple, False)])
def test_spellings_are_one_file_where_the_volume_says_so(key, same):
    table = Inodes(key)
    lower, upper = (
        table.remember(table.remember(table[ROOT], folder, is_dir=True), name, is_dir=False)
        for folder, name in ("df", "DF")
    )
    assert lower.number != upper.number
    assert (lower.identity == upper.identity) == same

    table.unlink(lower.parent, "f")
    assert (lower.linked, upper.linked) == (False, not same)


def test_a_rename_carries_the_tree_and_strands_what_it_replaces():
    table = Inodes(folding)
    root = table[ROOT]
    file = table.remember(table.remember(root, "a", is_dir=True), "f", is_dir=False)
    replaced = table.remember(root, "B", is_dir=True)

    table.rename(root, "a", root, "b")

    assert file.path == ("b", "f")
    with pytest.raises(OSError, match=rf"Errno {errno.ESTALE}"):
        _ = replaced.path


def test_a_file_that_became_a_folder_is_a_new_inode():
    table = Inodes(folding)
    file = table.remember(table[ROOT], "x", is_dir=False)
    folder = table.remember(table[ROOT], "x", is_dir=True)
    assert (file.linked, folder.linked) == (False, True)
    assert folder.identity != file.identity
