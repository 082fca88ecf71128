"""Parameters as type, length and value (4.3.2).

A dataclass whose fields are `Annotated` with a `Parameter` is all that `encode` and `decode` need.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

from canfs.ecma85.codes import Diagnostic, Reason, Severity, Supplement

_FORBIDDEN = re.compile(r"[^ -?A-Z_a-z]")
_LONG = 0x8000
FIRST_YEAR = 1970
"""Of the hundred that two digits stand for."""


class Malformed(ValueError):
    def __init__(self, reason: Reason, *parameter: int) -> None:
        self.reason, self.parameter = reason, parameter
        self.diagnostic = Diagnostic.about(reason, *parameter) if parameter else Diagnostic(reason)
        super().__init__(str(self.diagnostic))


class Codec(NamedTuple):
    """Each way raises `ValueError` for what the standard does not allow."""

    encode: Callable[[Any], bytes]
    decode: Callable[[bytes], Any]


class Parameter(NamedTuple):
    type: int
    codec: Codec
    repeats: bool = False
    """Then the field is a tuple of values."""


def check_text(value: str, longest: int) -> str:
    if forbidden := _FORBIDDEN.search(value):
        raise ValueError(f"ECMA-85 cannot carry {forbidden[0]!r}")
    if len(value) > longest:
        raise ValueError(f"ECMA-85 cannot carry more than {longest} characters")
    return value


def text(longest: int) -> Codec:
    return Codec(
        lambda value: check_text(value, longest).encode(),
        lambda data: check_text(data.decode(), longest),
    )


def transparent(longest: int = _LONG - 1) -> Codec:
    def checked(data: bytes) -> bytes:
        if len(data) > longest:
            raise ValueError(f"more than {longest} octets")
        return data

    return Codec(checked, checked)


def number(longest: int, kind: Callable[[int], int] = int) -> Codec:
    checked = transparent(longest).encode
    return Codec(
        lambda value: checked(value.to_bytes(max(1, (value.bit_length() + 7) // 8))),
        lambda data: kind(int.from_bytes(checked(data))),
    )


def symbol(kind: Callable[[int], int]) -> Codec:
    """A symbolic value or a bit map, with its enumeration as `kind`."""
    return number(1, kind)


def aggregate(kind: type) -> Codec:
    return Codec(encode, lambda data: kind(**decode(kind, data)))


def _encode_date(value: datetime) -> bytes:
    value = value.astimezone(UTC)
    if not FIRST_YEAR <= value.year < FIRST_YEAR + 100:
        raise ValueError(f"two digits cannot stand for {value.year}")
    return value.strftime("%y%m%d%H%M%S").encode()


def _decode_date(data: bytes) -> datetime:
    if len(data) not in (6, 12) or not data.isdigit():
        raise ValueError("not YYMMDD or YYMMDDhhmmss")
    year, month, day, hour, minute, second = (int(data[at : at + 2] or 0) for at in range(0, 12, 2))
    year = FIRST_YEAR + (year - FIRST_YEAR) % 100
    return datetime(year, month, day, hour, minute, second, tzinfo=UTC)


def _encode_diagnostic(value: Diagnostic) -> bytes:
    supplements = (bytes([kind << 5 | len(data)]) + data for kind, data in value.supplements)
    return (value.severity << 12 | value.reason).to_bytes(2) + b"".join(supplements)


def _decode_diagnostic(data: bytes) -> Diagnostic:
    if len(data) < 2:
        raise ValueError("no reason")
    severity, reason = divmod(int.from_bytes(data[:2]), 1 << 12)
    supplements, at = [], 2
    while at < len(data):
        kind, length = Supplement(data[at] >> 5), data[at] & 0x1F
        value, at = data[at + 1 : at + 1 + length], at + 1 + length
        if len(value) < length:
            raise ValueError("a supplement is cut short")
        if kind is Supplement.TEXT:
            check_text(value.decode(), length)
        supplements.append((kind, value))
    return Diagnostic(reason, Severity(severity), tuple(supplements))


DATE = Codec(_encode_date, _decode_date)
DIAGNOSTIC = Codec(_encode_diagnostic, _decode_diagnostic)


def encode(holder: Any) -> bytes:
    """Parameters in the order of their fields. One that has its default is left out."""
    encoded = bytearray()
    for field, parameter in _parameters(holder.__class__).values():
        value = getattr(holder, field.name)
        if value != field.default:
            for data in map(parameter.codec.encode, value if parameter.repeats else [value]):
                size = len(transparent().encode(data))
                length = bytes([size]) if size < 0x80 else (_LONG | size).to_bytes(2)
                encoded += bytes([parameter.type]) + length + data
    return bytes(encoded)


def decode(kind: type, data: bytes) -> dict[str, Any]:
    """The values for the fields of `kind`. Raises `Malformed`."""
    values: dict[str, Any] = {}
    for code, raw in _split(data):
        if code not in _parameters(kind):
            raise Malformed(Reason.ILLEGAL_PARAMETER_TYPE, code)
        field, parameter = _parameters(kind)[code]
        try:
            value = parameter.codec.decode(raw)
        except Malformed as inner:
            raise Malformed(inner.reason, code, *inner.parameter) from None
        except ValueError:
            raise Malformed(Reason.ILLEGAL_PARAMETER_VALUE, code) from None
        if parameter.repeats:
            values.setdefault(field.name, []).append(value)
        elif field.name in values:
            raise Malformed(Reason.ILLEGALLY_DUPLICATED_PARAMETER, code)
        else:
            values[field.name] = value
    return {name: tuple(each) if isinstance(each, list) else each for name, each in values.items()}


def _split(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        start = at + (3 if data[at + 1 : at + 2] >= b"\x80" else 2)
        end = start + int.from_bytes(data[at + 1 : start]) % _LONG
        if end > len(data):
            raise Malformed(Reason.ILLEGAL_PARAMETER_VALUE, data[at])
        yield data[at], data[start:end]
        at = end


@functools.cache
def _parameters(kind: type) -> dict[int, tuple[dataclasses.Field[Any], Parameter]]:
    return {
        parameter.type: (field, parameter)
        for field in dataclasses.fields(kind)
        for parameter in getattr(field.type, "__metadata__", ())
    }
