"""`mount -o`: each flag of `canfs mount` as fstab spells it, and the options of mount(8)."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import click
from click.core import ParameterSource

from canfs.cli import options

# These are for mount(8) and systemd, or say what is so anyway. `dev` and `suid` come from
# mount.fuse3 unasked, and are never granted.
_IGNORED = re.compile(
    r"defaults|rw|async|(no)?(auto|dev|suid|user|users|owner|group)|_netdev|nofail"
    r"|(no)?(strict|rel|dir)?atime|(no)?lazytime|(user|comment)=.*|[xX]-.*"
)
_FOR_KERNEL = {"allow_other", "allow_root", "default_permissions", "noexec"}
_USER_ID = options.whole_number(0, 2**32 - 2)
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30}


# Not a click.Path, which would stat the mount.
mountpoint_argument = click.argument(
    "folder", metavar="MOUNTPOINT", shell_complete=click.Path(file_okay=False).shell_complete
)


def parse_size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15})([KMG]?)", text.upper())
    if not match or not int(match[1]):
        raise ValueError(f"{text!r} is not a size such as 500K, 64M or 2G")
    return int(match[1]) * _UNITS[match[2]]


@dataclass(slots=True)
class Extras:
    """The options that have no flag."""

    ownership: dict[str, int] = field(default_factory=dict)
    for_kernel: set[str] = field(default_factory=set)


def apply(lists: Iterable[str], flags: dict[str, Any], ctx: click.Context) -> Extras:
    """Put what the comma-separated `lists` say into `flags`, and return the rest."""
    parameters = {
        spelling[2:]: parameter
        for parameter in ctx.command.params
        for spelling in parameter.opts
        if isinstance(parameter, click.Option) and spelling.startswith("--")
    }
    parameters["ro"] = parameters["read-only"]
    extras = Extras()
    for option in filter(None, ",".join(lists).split(",")):
        name, _, value = option.partition("=")
        try:
            if parameter := parameters.get(name.replace("_", "-")):
                _set_flag(parameter, value if "=" in option else None, flags, ctx)
            elif name in ("uid", "gid"):
                extras.ownership[name] = _USER_ID.convert(value, None, ctx)
            elif name == "umask":
                extras.ownership[name] = _parse_umask(value)
            elif option == "exec":
                extras.for_kernel.discard("noexec")
            elif option in _FOR_KERNEL:
                extras.for_kernel.add(option)
            elif not _IGNORED.fullmatch(option):
                ctx.fail(f"unknown mount option {option!r}")
        except click.BadParameter as error:
            ctx.fail(f"bad mount option {option!r}: {error.message}")
    if {"allow_other", "allow_root"} <= extras.for_kernel:
        extras.for_kernel.remove("allow_root")
    return extras


def _set_flag(
    parameter: click.Option, value: str | None, flags: dict[str, Any], ctx: click.Context
) -> None:
    name = str(parameter.name)
    if parameter.count and value is None:
        flags[name] += 1
    elif parameter.is_flag:
        if value is not None:
            raise click.BadParameter("it takes no value")
        flags[name] = parameter.process_value(ctx, True)
    elif not value:
        raise click.BadParameter("it needs a value after =")
    elif parameter.multiple:
        flags[name] = (*flags[name], parameter.type.convert(value, parameter, ctx))
    else:
        converted = parameter.type.convert(value, parameter, ctx)
        given = ctx.get_parameter_source(name) == ParameterSource.COMMANDLINE
        if given and flags[name] != converted:
            raise click.BadParameter(f"{parameter.opts[-1]} says otherwise")
        flags[name] = converted


def _parse_umask(text: str) -> int:
    if not re.fullmatch(r"0?[0-7]{1,3}", text):
        raise click.BadParameter(f"{text!r} is not an octal mask such as 022")
    return int(text, 8)
