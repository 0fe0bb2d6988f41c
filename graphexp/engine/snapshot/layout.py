"""The files of a snapshot and the manifest that vouches for them. See docs/formats.md."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

from graphexp.common.options import MAX_ID_BYTES

FORMAT = "graphexp-snapshot"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"

# The arrays end in blank rows, where a private mapping holds one fresh review and its two accounts.
SPARE_NODES = 3
SPARE_SLOTS = 2
SPARE_ID_BYTES = SPARE_NODES * (MAX_ID_BYTES + 1)

_OUTSIDE_ID = ("id", "built_at", "notes")

Manifest = dict[str, Any]
ArraySpec = tuple[str, tuple[int, ...]]


def array_specs(manifest: Manifest) -> dict[str, ArraySpec]:
    """The type and shape of each `<name>.bin`. They follow from the counts and are not stored."""
    classes = len(manifest["classes"])
    stored = sum(manifest["kinds"].values())
    nodes, slots = stored + SPARE_NODES, 2 * manifest["edges"] + SPARE_SLOTS
    features = max(map(len, manifest["features"].values()), default=0)
    return {
        "offsets": ("<u4", (nodes + 1,)),
        "neighbors": ("<u4", (slots,)),
        "types": ("u1", (slots,)),
        "runs": ("<i4", (slots,)),
        "leaf_odds": ("<f8", (slots if classes == 2 else 0,)),
        "messages": ("<f8", (slots, classes)),
        "priors": ("<f8", (nodes, classes)),
        "log_beliefs": ("<f8", (nodes, classes)),
        "potentials": ("<f8", (len(manifest["edge_types"]), classes, classes)),
        "labels": ("<i2", (stored,)),
        "observed": ("?", (stored,)),
        "flagged": ("?", (manifest["kinds"]["review"] if manifest["has_flagged"] else 0,)),
        "feature_values": ("<f4", (stored, features)),
        "feature_tails": ("<f4", (stored, features)),
        "id_offsets": ("<i8", (nodes + 1,)),
        "id_bytes": ("u1", (manifest["id_bytes"] + SPARE_ID_BYTES,)),
    }


def content_id(manifest: Mapping[str, Any]) -> str:
    """A digest of everything that can affect an answer, the files' checksums included."""
    content = {key: value for key, value in manifest.items() if key not in _OUTSIDE_ID}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
