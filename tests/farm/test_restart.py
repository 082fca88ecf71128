"""What `systemctl restart` does to a real mount."""

from tests.support.mounts import eventually, mount_point, shell
from tests.support.processes import run_canfs, running_bus, terminal_in_thread
from tests.support.terminal import Terminal


def test_a_spool_mounts_again_at_once_with_the_terminal_just_off(tmp_path):
    terminal = Terminal(files={"LOG.CSV": b"old\n"})
    with (
        running_bus() as bus,
        terminal_in_thread(bus.url, terminal) as call,
        mount_point(tmp_path / "mnt") as folder,
    ):
        assert run_canfs("mount", bus.url, folder, "--spool").returncode == 0
        shell("exec 3>>mnt/LOG.CSV; ls mnt", tmp_path)
        call(terminal.power_off)
        shell("echo new >>mnt/LOG.CSV; fusermount3 -u mnt", tmp_path)
        again = run_canfs("mount", bus.url, folder, "--spool")
        assert again.returncode == 0, again.stderr
        call(terminal.power_on)
        eventually(lambda: terminal.stick.get("LOG.CSV") == b"old\nnew\n")
