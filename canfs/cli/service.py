"""`canfs service`: what the systemd units run.

They do not leave their settings to systemd's EnvironmentFile, which skips a line that it does not
understand: a byte order mark or an `export` would quietly cost a logger its spool.
"""

import codecs
import logging
import os
import re
import shlex
from contextlib import suppress
from pathlib import Path

import click

from canfs.cli import logs, mount
from canfs.cli.errors import Exit, Failure

log = logging.getLogger(__name__)

_DEFAULTS = {
    "mount": {"MOUNTPOINT": "/mnt/tractor", "OPTIONS": "defaults"},
    "serve": {"FOLDERS": "/srv/usb", "FLAGS": ""},
    "backup": {"FOLDER": "/var/backups/tractor", "FLAGS": ""},
}
_ENVIRONMENT = re.compile(r"HOME|LANG|PATH|TZ|(XDG_|LC_)\w+")
_SETTING = re.compile(
    r"""(?:export\s+)?(?P<name>[A-Za-z_]\w*)\s*=\s*
    (?: "(?P<double>[^"]*)" | '(?P<single>[^']*)' | (?P<bare>(?:[^"']|"[^"]*"|'[^']*')*?) )
    (?:\s*(?<=\s)\#.*)?""",
    re.VERBOSE | re.ASCII,
)
_PATHS = re.compile(r"MOUNTPOINT|FOLDER|HOME|XDG_\w+_HOME")
# Also with no space before it, as when `>>` adds to a file whose last line has no end.
_SECOND_SETTING = re.compile(r"(BUS|MOUNTPOINT|OPTIONS|FOLDERS?|FLAGS|HOME)=|\s[A-Z_]+=")


@click.command(
    epilog="""\b
Settings, with their defaults. BUS is INSTANCE unless it is set.
  mount   BUS  MOUNTPOINT=/mnt/tractor  OPTIONS=defaults
  serve   BUS  FOLDERS=/srv/usb  FLAGS=
  backup  BUS  FOLDER=/var/backups/tractor  FLAGS=

\b
Examples:
  canfs service mount can0 --dry-run
  canfs service backup can0"""
)
@click.argument("kind", type=click.Choice(list(_DEFAULTS)), metavar="KIND")
@click.argument("instance")
@click.option("--dry-run", is_flag=True, help="Print the command instead of running it.")
@click.pass_context
def service(ctx: click.Context, /, kind: str, instance: str, dry_run: bool) -> None:
    """Run mount, serve or backup as its systemd unit does.

    The settings are NAME=VALUE lines in /etc/canfs/KIND-INSTANCE.conf. XDG_STATE_HOME and
    XDG_CACHE_HOME may be set there too. A line that is not understood is an error.
    """
    logs.to_stderr(0, service=True)
    file = Path(os.environ.get("CANFS_SETTINGS_DIR", "/etc/canfs"), f"{kind}-{instance}.conf")
    defaults = {"BUS": instance, **_DEFAULTS[kind]}
    os.environ.update(_read(file, set(defaults)))
    settings = {name: os.environ.get(name, default) for name, default in defaults.items()}
    arguments = _arguments(kind, settings)
    if dry_run:
        click.echo(shlex.join(["canfs", kind, *arguments]))
    else:
        log.info("running canfs %s", shlex.join([kind, *arguments]))
    if kind == "mount" and not dry_run:
        with suppress(OSError):  # a stale mount is cleared by `mount`, which explains the rest
            os.makedirs(settings["MOUNTPOINT"], exist_ok=True)
    root = ctx.find_root()
    assert isinstance(root.command, click.Group)
    _, command, _ = root.command.resolve_command(root, [kind])
    assert command is not None
    with command.make_context(kind, arguments, parent=root) as context:
        if not dry_run:
            command.invoke(context)
        elif kind == "mount":
            mount.checked(context, settings["MOUNTPOINT"], context.params)


def _arguments(kind: str, settings: dict[str, str]) -> list[str]:
    def words(name: str) -> list[str]:
        try:
            return shlex.split(settings[name])
        except ValueError:
            raise Failure(f"{name} has an unpaired quote or backslash", Exit.USAGE) from None

    bus = settings["BUS"]
    if kind == "mount":
        return [bus, settings["MOUNTPOINT"], "--foreground", "--wait", "-o", settings["OPTIONS"]]
    if kind == "serve":
        return [bus, *words("FOLDERS"), *words("FLAGS")]
    return [bus, settings["FOLDER"], "--watch", *words("FLAGS")]


def _read(file: Path, known: set[str]) -> dict[str, str]:
    try:
        data = file.read_bytes()
    except FileNotFoundError:
        log.warning("there is no %s, so the defaults apply", file)
        return {}
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as Notepad can save it
    text = data.decode("utf-16", "replace") if wide else os.fsdecode(data)
    text = "\n".join(text.replace("\ufeff", "").splitlines()) + "\n"
    settings: dict[str, str] = {}
    # A backslash joins two lines, unless it ends a comment.
    for line in re.sub(r"(?m)^\s*[#;].*|([ \t]#.*)|\\\n", r"\1", text).splitlines():
        if not (line := line.strip()):
            continue
        if "\0" in line or not (found := _SETTING.fullmatch(line)):
            raise Failure(f"{file}: cannot read {line!r}; write NAME=VALUE", Exit.USAGE)
        name = found["name"]
        if name not in known and not _ENVIRONMENT.fullmatch(name):
            choices = ", ".join(sorted(known))
            raise Failure(f"{file}: {name} is no setting here; use {choices}", Exit.USAGE)
        if name in settings:
            log.warning("%s sets %s twice, and only the last counts", file, name)
        settings[name] = _value(file, found)
    return settings


def _value(file: Path, found: re.Match[str]) -> str:
    """What only a shell would make sense of is refused: taken as it stands, it names a folder."""
    name, bare = found["name"], found["bare"] or ""
    value = found["double"] or found["single"] or bare
    if name != "FOLDERS" and _SECOND_SETTING.search(bare):  # volumes are NAME=FOLDER too
        raise Failure(f"{file}: cannot read {found[0]!r}; write one setting a line", Exit.USAGE)
    if not _PATHS.fullmatch(name):
        return value
    if (
        not value.startswith("/")
        or re.search(r"""[$;"']""", bare)
        or "$" in (found["double"] or "")
    ):
        cure = "write the path in full, from /, and in single quotes if it has $ ; or a quote"
        raise Failure(f"{file}: cannot use {found[0]!r}; {cure}", Exit.USAGE)
    return re.sub(r"\\(.)", r"\1", bare) or value
