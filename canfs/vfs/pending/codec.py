"""Nodes and changes as JSON values, for the spool's journal and snapshot."""

import json
import struct
from dataclasses import astuple
from typing import Any

from canfs.store import Entry
from canfs.vfs.metadata import Metadata
from canfs.vfs.pending.changes import Change, Extent, Kind, Node, Spot
from canfs.vfs.pending.overlay import Overlay

DATA = struct.Struct("<Qq")
"""Starts a DATA record: its change's serial, and the time."""

_PLAIN_FIELDS = {
    "time_ns": 0,
    "offset": None,
    "length": 0,
    "exclusive": False,
    "basis": None,
    "begun": None,
    "landed": 0,
    "obsolete": False,
    "serial": 0,
    "writes": 0,
}


def dumps(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


def encode_entry(entry: Entry | None) -> tuple[Any, ...] | None:
    return astuple(entry) if entry else None


def decode_entry(values: list[Any] | None) -> Entry | None:
    return Entry(*values) if values else None


def encode_node(node: Node) -> list[Any]:
    spots = (_encode_spot(node.spot), _encode_spot(node.stored))
    state = (node.linked, node.born, node.metadata.given, node.ctime_ns)
    return [node.id, node.is_dir, *spots, encode_entry(node.entry), *state]


def decode_nodes(overlay: Overlay, encoded: list[list[Any]]) -> None:
    """Make these nodes, or bring them up to date."""
    for number, is_dir, *_ in encoded:
        overlay.nodes.setdefault(number, Node(number, is_dir, None))
        overlay.last_id = max(overlay.last_id, number)
    for number, _, spot, stored, entry, linked, born, metadata, ctime_ns in encoded:
        node = overlay.nodes[number]
        node.spot, node.stored = _decode_spot(overlay, spot), _decode_spot(overlay, stored)
        node.linked, node.born, node.ctime_ns = linked, born, ctime_ns
        node.metadata = Metadata(**metadata)
        overlay.set_version(node, decode_entry(entry))


def encode_change(change: Change) -> dict[str, Any]:
    values: dict[str, Any] = {"kind": change.kind, "node": change.node.id}
    for name, default in _PLAIN_FIELDS.items():
        if (value := getattr(change, name)) != default:
            values[name] = value
    links = {
        "metadata": change.metadata.given,
        "target": _encode_spot(change.target),
        "victim": change.victim and change.victim.id,
        "extent": change.extent,
    }
    return values | {name: value for name, value in links.items() if value}


def decode_change(overlay: Overlay, values: dict[str, Any]) -> Change:
    return Change(
        Kind(values["kind"]),
        overlay.nodes[values["node"]],
        metadata=Metadata(**values.get("metadata", {})),
        target=_decode_spot(overlay, values.get("target")),
        victim=overlay.nodes[values["victim"]] if "victim" in values else None,
        extent=Extent(*values["extent"]) if "extent" in values else None,
        **{name: values[name] for name in _PLAIN_FIELDS if name in values},
    )


def _encode_spot(spot: Spot | None) -> tuple[int, str] | None:
    return spot and (spot.folder.id, spot.name)


def _decode_spot(overlay: Overlay, values: list[Any] | None) -> Spot | None:
    return Spot(overlay.nodes[values[0]], values[1]) if values else None
