import pytest

from canfs import xdg


def test_the_folders_are_private(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "new"))
    assert xdg.state_dir() == tmp_path / "new" / "canfs"
    assert xdg.state_dir().stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("value", ["", "relative"])
def test_an_invalid_variable_means_the_default(tmp_path, monkeypatch, value):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", value)
    assert xdg.cache_dir() == tmp_path / ".cache" / "canfs"


def test_an_unwritable_home_is_left_to_the_writer(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "file"))
    assert not xdg.state_dir().exists()
