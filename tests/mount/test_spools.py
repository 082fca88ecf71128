from canfs.mount import spools


def test_a_state_folder_out_of_reach_does_not_pass_for_an_empty_one(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    (tmp_path / "canfs").symlink_to("partition")
    (found,) = spools.with_undelivered_data()
    assert "cannot look for spools" in found["problem"]

    (tmp_path / "partition").mkdir()
    assert spools.with_undelivered_data() == []
