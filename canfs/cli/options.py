"""The arguments that several commands share.

Each decorator adds plain keyword parameters, and each parameter's `type` converts a string by
itself, so `mount -o` can spell them too. `backends` has the types that gather the values. An option
that only some protocols know has no default here, so that the others can tell that it was given.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from canfs.isobus.link.name import MAX_MANUFACTURER

_Command = TypeVar("_Command", bound=Callable[..., Any])

_HIGHEST_ADDRESS = 253
_ARPHRD_CAN = "280"


def _parse_address(text: str) -> int:
    if re.fullmatch(r"0[xX][0-9a-fA-F]{1,2}|[0-9]{1,3}", text):
        address = int(text, 16 if "x" in text.lower() else 10)
        if address <= _HIGHEST_ADDRESS:
            return address
    raise ValueError(f"{text!r} is not an address: give 0 to 253, or 0x00 to 0xFD")


def _parse_server(text: str) -> int:
    if re.fullmatch(r"(0[xX])?[0-9a-fA-F]{16}", text):
        return int(text, 16)
    try:
        return _parse_address(text)
    except ValueError:
        raise ValueError(
            f"{text!r} is neither an address (0x80) nor a NAME (16 hex digits), "
            "as 'canfs scan' shows them"
        ) from None


def _parse_seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise ValueError(f"{text!r} is not a number of seconds above 0")
    return seconds


def _parse_charset(text: str) -> str:
    from canfs.isobus.client.charset import check_charset

    check_charset(text)
    return text


def _parse_pattern(text: str) -> str:
    from canfs.catch_up import Patterns

    Patterns([text])
    return text


def parsed(name: str, parse: Callable[[str], Any]) -> Any:
    """A click type from a function that raises ValueError with the reason."""

    class Parsed(click.ParamType):  # type: ignore[type-arg, unused-ignore]
        def convert(
            self, value: Any, param: click.Parameter | None, ctx: click.Context | None
        ) -> Any:
            try:
                return parse(str(value))
            except ValueError as error:
                self.fail(str(error), param, ctx)

    Parsed.name = name
    return Parsed()


ADDRESS = parsed("address", _parse_address)
SERVER = parsed("address|name", _parse_server)
SECONDS = parsed("seconds", _parse_seconds)
CHARSET = parsed("name", _parse_charset)
PATTERN = parsed("pattern", _parse_pattern)


def whole_number(lowest: int, highest: int) -> Any:
    def parse(text: str) -> int:
        if re.fullmatch(r"[0-9]{1,18}", text) and lowest <= int(text) <= highest:
            return int(text)
        raise ValueError(f"{text!r} is not a whole number from {lowest} to {highest}")

    return parsed("n", parse)


def can_interfaces() -> list[str]:
    """This machine's SocketCAN interfaces."""
    kinds = Path("/sys/class/net").glob("*/type")
    return sorted(kind.parent.name for kind in kinds if kind.read_text().strip() == _ARPHRD_CAN)


def _complete_bus(ctx: click.Context, param: click.Parameter, start: str) -> list[str]:
    return [name for name in can_interfaces() if name.startswith(start)]


def stack(*decorators: Callable[[Any], Any]) -> Callable[[_Command], _Command]:
    """Several click decorators as one, in the order that --help shows them."""

    def apply(command: _Command) -> _Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


bus_argument = click.argument("bus", shell_complete=_complete_bus)

bitrate_flag = click.option(
    "--bitrate",
    type=whole_number(10_000, 1_000_000),
    default=250_000,
    show_default=True,
    help="Bits a second on the bus. For SocketCAN, set the same with 'ip link'.",
)

verbose_flag = click.option("-v", "--verbose", count=True, help="Log more. May be repeated.")

json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")

volume_flag = click.option(
    "--volume", metavar="NAME", help="The volume to use.  [default: the server's primary one]"
)

append_only_flag = click.option(
    "--append-only",
    type=PATTERN,
    multiple=True,
    help="Files such as 'TLG*.BIN' only ever grow, so fetch just their new end. May be repeated.",
)

node_flags = stack(
    click.option(
        "--max-load",
        type=whole_number(10, 100),
        metavar="PERCENT",
        help="Fill the bus up to this total load. 100 is flat out.  [default: 80]",
    ),
    click.option(
        "--bitrate",
        type=whole_number(1200, 1_000_000),
        help="Bits a second on the line. For SocketCAN, set the same with 'ip link'.  "
        "[default: 250000 on CAN]",
    ),
    click.option("--address", type=ADDRESS, help="The bus address to claim first, such as 0x90."),
    click.option(
        "--manufacturer",
        type=whole_number(0, MAX_MANUFACTURER),
        metavar="CODE",
        help="The manufacturer code in this node's NAME.  [default: 0]",
    ),
    click.option(
        "--window",
        type=whole_number(1, 255),
        metavar="PACKETS",
        help="The most packets to move between two handshakes.  [default: adapts]",
    ),
)
"""Adds max_load, bitrate, address, manufacturer and window."""

client_flags = stack(
    click.option("--server", type=SERVER, help="The file server to use, where there are several."),
    click.option(
        "--timeout",
        type=SECONDS,
        default=30,
        show_default=True,
        help="How long to wait for a server that has gone silent.",
    ),
    click.option(
        "--max-message",
        type=whole_number(16, 65_530),
        metavar="BYTES",
        help="The most file data in one request.  [default: all that the protocol allows]",
    ),
    click.option(
        "--no-shortcuts",
        "shortcuts",
        is_flag=True,
        callback=lambda ctx, param, given: not given,
        help="Move every byte of every file, and speak nothing but the standard.",
    ),
    click.option(
        "--charset",
        type=CHARSET,
        help="How the server encodes names, such as utf-8, cp850 or cp1252.  "
        "[default: as its version of the standard says]",
    ),
    node_flags,
)
"""Adds server, timeout, max_message, shortcuts, charset, and all of `node_flags`."""
