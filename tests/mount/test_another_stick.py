"""What waits for one stick while another is in, from the command line."""

from tests.support.mounts import eventually, mount_status, running_mount, shell
from tests.support.processes import run_canfs
from tests.support.terminal import Stick


def test_held_changes_are_shown_and_then_sent_here_or_taken_out(terminal, tmp_path):
    folder, second, third = tmp_path / "mnt", Stick(files={"B": b"b"}), Stick(files={"C": b"c"})
    terminal.stick.put("A", b"a")

    def hold(name, stick):
        shell("ls mnt", tmp_path)
        terminal.call(terminal.pull)
        eventually(lambda: mount_status(folder)["volume"] is None)
        (folder / name).write_text(name)
        terminal.call(terminal.insert, stick)
        eventually(lambda: mount_status(folder)["spool"]["held"])

    with running_mount(terminal.url, folder, "--spool"):
        hold("one", second)
        assert "--take-out" in run_canfs("sync", folder).stderr
        assert "/one" in run_canfs("status", folder).stdout
        shell("canfs sync mnt --here", tmp_path)
        hold("two", third)
        (tmp_path / "link").symlink_to(folder)  # the daemon would wait for itself
        assert "on the mount" in run_canfs("sync", folder, "--take-out", tmp_path / "link/x").stderr
        assert shell("canfs sync mnt --take-out out; cat out/files/two", tmp_path) == "two"
    assert (second.tree(), third.tree()) == ({"B": b"b", "one": b"one"}, {"C": b"c"})
