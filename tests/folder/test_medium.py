"""What the folder guarantees by itself, whatever a server forgets to check."""

import errno
import os

import pytest

from canfs.folder.files import DurableFile
from canfs.folder.medium import Medium


def fails_with(code):
    return pytest.raises(OSError, check=lambda error: error.errno == code)


@pytest.mark.parametrize("name", ["", ".", "..", "../secret", "link/secret", "a\0b"])
def test_only_one_name_is_taken_at_a_time(tmp_path, name):
    (served := tmp_path / "served").mkdir()
    (tmp_path / "secret").touch()
    (served / "link").symlink_to(tmp_path)
    (served / "file").touch()
    with Medium(served, fold=None).root() as root:
        with fails_with(errno.EINVAL):
            root.get(name)
        with fails_with(errno.EINVAL):
            DurableFile.create(root, name, os.O_WRONLY)
        with fails_with(errno.EINVAL):
            root.rename("file", root, name)
        with fails_with(errno.EINVAL), root.walk([name], create=True):
            pass
        with fails_with(errno.EACCES):
            root.get("link")


def test_the_server_says_which_spellings_are_one_name(tmp_path):
    (tmp_path / "Straße").touch()
    with Medium(tmp_path, fold=str.casefold).root() as root:
        assert root.get("STRASSE").name == "Straße"
    with Medium(tmp_path, fold=None).root() as root, fails_with(errno.ENOENT):
        root.get("straße")


def test_a_folder_that_has_gone_is_no_medium(tmp_path):
    medium = Medium(tmp_path, fold=None)
    tmp_path.rmdir()
    with fails_with(errno.ENOMEDIUM), medium.root():
        pass
