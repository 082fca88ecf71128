import pytest

from canfs.cli.main import run

SPOOLED = "canfs mount can0 /mnt/log --foreground --wait -o spool,allow_other\n"
PLAIN = "OPTIONS=spool,allow_other\nMOUNTPOINT=/mnt/log\n"


@pytest.fixture
def dry_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("os.environ", {"CANFS_SETTINGS_DIR": str(tmp_path)})

    def dry_run(settings, kind="mount"):
        if settings is not None:
            data = settings if isinstance(settings, bytes) else settings.encode()
            (tmp_path / f"{kind}-can0.conf").write_bytes(data)
        return run(["service", kind, "can0", "--dry-run"]), *capsys.readouterr()

    return dry_run


@pytest.mark.parametrize(
    "settings",
    [
        PLAIN,
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        PLAIN.replace("\n", "\r"),
        f"# the logger\n{PLAIN}".replace("\n", "\r"),
        "MOUNTPOINT=/mnt/log # was D:\\\nOPTIONS=spool,allow_other",
        "export OPTIONS=spool,allow_other\n\texport  MOUNTPOINT=/mnt/log",
        " OPTIONS = 'spool,allow_other' \nMOUNTPOINT = \"/mnt/log\" # the logger's",
        "# it's\n; old \\\n\nOPTIONS=spool,\\\nallow_other # why\nMOUNTPOINT=/mnt/log",
        b"# f\xfcr den Logger\nXDG_STATE_HOME=/data\n" + PLAIN.encode(),
    ],
)
def test_settings_count_however_they_were_typed_or_saved(dry_run, settings):
    assert dry_run(settings) == (0, SPOOLED, "")


@pytest.mark.parametrize(
    "line",
    [
        "spool",
        "OPTIONS: spool",
        "options=spool",
        "OPTION=spool",
        "FLAGS=--spool",
        "OPTIONS='spool",
        "export MOUNTPOINT=/mnt/log OPTIONS=spool",
        'MOUNTPOINT="/mnt/log" OPTIONS="spool"',
        "MOUNTPOINT=/mnt/logOPTIONS=spool",
        "TZ=UTC OPTIONS=spool",
        "MOUNTPOINT=/mnt/log;",
        "MOUNTPOINT=~/tractor",
        'MOUNTPOINT=/mnt/"my log"',
        "MOUNTPOINT=\u201c/mnt/log\u201d",
        'MOUNTPOINT="/home/$USER/tractor"',
        "XDG_STATE_HOME=data/state",
    ],
)
def test_a_line_that_is_not_understood_stops_the_unit_for_good(dry_run, line):
    code, output, error = dry_run(line)
    assert (code, output, error.count("\n")) == (2, "", 1)
    assert "mount-can0.conf" in error


@pytest.mark.parametrize(
    ("kind", "line", "named"),
    [
        ("mount", "OPTIONS=spol", "spol"),
        ("mount", "OPTIONS=spool,restart", "--restart"),
        ("backup", "FLAGS=--every often", "--every"),
        ("serve", "FLAGS=--readonly", "--readonly"),
    ],
)
def test_a_dry_run_checks_the_options_too(dry_run, kind, line, named):
    code, _, error = dry_run(line, kind)
    assert code == 2
    assert named in error


@pytest.mark.parametrize(
    ("settings", "warning"), [(None, "defaults apply"), ("OPTIONS=spool\nOPTIONS=ro", "twice")]
)
def test_settings_that_may_be_overlooked_are_warned_of(dry_run, settings, warning):
    code, _, error = dry_run(settings)
    assert code == 0
    assert warning in error


@pytest.mark.parametrize(
    ("kind", "settings", "command"),
    [
        (
            "serve",
            "FOLDERS=A=/a 'B=/b c'\nFLAGS=\"--max-load 60\"",
            "can0 A=/a 'B=/b c' --max-load 60",
        ),
        ("serve", "FOLDERS=ISOBUS=/a B=/b", "can0 ISOBUS=/a B=/b"),
        ("backup", "FOLDER=/a\\ b", "can0 '/a b' --watch"),
        ("backup", "FOLDER='/a$;\\ B=c'", "can0 '/a$;\\ B=c' --watch"),
        ("backup", "BUS=slcan:/dev/ttyACM0\nFOLDER=/a b#1", "slcan:/dev/ttyACM0 '/a b#1' --watch"),
        (
            "backup",
            "FLAGS=--exclude '*.TMP'",
            "can0 /var/backups/tractor --watch --exclude '*.TMP'",
        ),
    ],
)
def test_flags_are_split_as_by_a_shell_and_a_folder_is_not(dry_run, kind, settings, command):
    assert dry_run(settings, kind) == (0, f"canfs {kind} {command}\n", "")
