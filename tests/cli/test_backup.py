import json
import re
import shlex

import pytest

from canfs.library.backup.folder import open_folder
from tests.support.library import local_tree, run_beside
from tests.support.terminal import Terminal


class Off(Terminal):
    async def power_on(self):
        self.adapter.unplug()


@pytest.fixture
def backup(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(line="", terminal=None):
        terminal = terminal or Terminal(files={"D/F": bytes(1500)})
        code = run_beside(lambda: terminal, ["backup", "can0", "b", *shlex.split(line)])
        return (code, *capsys.readouterr())

    return run


def test_it_ends_with_one_line_or_json_or_nothing(backup, tmp_path):
    code, output, error = backup()
    assert (code, error) == (0, "")
    assert re.fullmatch(
        r"1 new, 0 changed, 0 kept in replaced/, 0 unchanged; 1.5 kB in \d s\n", output
    )
    result = json.loads(backup("--json", Terminal(files={"G": b"g"}))[1])
    assert result.pop("last_complete") + "\n" == (tmp_path / "b/last-complete").read_text()
    assert result.pop("seconds") > 0
    assert result == {"new": 1, "changed": 0, "kept": 1, "unchanged": 0, "failed": 0, "bytes": 1}
    assert backup("-q") == (0, "", "")


def test_a_dry_run_changes_nothing(backup, tmp_path):
    assert backup("-n")[1].startswith("new      /D/F\ndry run: 1 new")
    assert local_tree(tmp_path) == {}
    backup()
    before = local_tree(tmp_path)
    paths = json.loads(backup("-n --json", Terminal(files={"G": b"g"}))[1])["paths"]
    assert paths == {"new": ["/G"], "changed": [], "compare": [], "gone": ["/D/F"]}
    assert local_tree(tmp_path) == before


def test_if_present_is_quiet_only_about_a_terminal_that_is_off(backup):
    assert backup("", Off())[0] == 4
    assert backup("--if-present --json", Off()) == (0, "", "")
    assert backup("--if-present", Terminal(sticks=[]))[0] == 4
    terminal = Terminal(files={"F": bytes(50_000)})
    terminal.before = lambda request: terminal.count("read") > 3 and terminal.power_off()
    code, output, error = backup("--if-present", terminal)
    assert (code, output, error.count("\n")) == (4, "", 1)


def test_a_file_that_fails_fails_the_run(backup):
    terminal = Terminal(files={"BUSY": b"b", "OK": b"o"})
    terminal.before = lambda request: int(request.command == "open" and b"BUSY" in request.data)
    code, output, error = backup("", terminal)
    assert (code, "1 new" in output, "1 FAILED" in output) == (7, True, True)
    assert error.startswith("canfs: /BUSY: ")


def test_a_watch_starts_afresh_when_its_folder_is_moved_away(backup, tmp_path, monkeypatch):
    async def two_runs(open_source, run, *_):
        for season in ("old", "new"):
            async with open_source() as source:
                await source.connect()
                await run(source)
            (tmp_path / "b").rename(tmp_path / season)

    monkeypatch.setattr("canfs.cli.backup.watch", two_runs)
    assert backup("--watch -q") == (0, "", "")
    assert (tmp_path / "new/latest/D/F").read_bytes() == bytes(1500)


def test_a_second_run_on_one_folder_is_refused(backup):
    with open_folder("b"):
        code, _, error = backup()
    assert (code, "another backup" in error) == (7, True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--keep 30", "such as"),
        ("--keep 0d", "above 0"),
        ("--keep 6m", "minutes or months"),
        ("--every 5m", "needs --watch"),
        ("--watch -n", "cannot be combined"),
    ],
)
def test_bad_options_are_refused(line, words, backup, tmp_path):
    code, _, error = backup(line)
    assert (code, words in error, local_tree(tmp_path)) == (2, True, {})
