"""The files of a snapshot and the manifest that lists them. See docs/formats.md."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

from graphexp.engine.graph.arrays import SLOTS_PER_EDGE
from graphexp.engine.graph.shape import Shape

FORMAT = "graphexp-snapshot"
FORMAT_VERSION = 3
LAST_VERSION_WITH_BLANK_FLAGS = 2
"""Later ones store the empty cells of a list of flags as false."""
LAST_VERSION_WITH_BLANK_ROWS = 2
"""Up to this one, some arrays end in rows that belong to no node and no edge."""
MANIFEST = "manifest.json"
SIGNALS_FILE = "signals.json"
"""What campaigns are merged from. A review network has it, from version 3."""
SNAPSHOT_ID = r"[0-9a-f]{16}"

UNCONVERGED_TABLE = "unconverged"
"""The nodes on which BP did not converge: `kind`, `id` and `node`, which is the number."""
WEIGHTS_TABLE = "labelweights"
"""The sampled labels among those that tables gave: `review_id` and `weight`."""
REVIEWER_WEIGHTS_TABLE = "reviewerweights"
"""The same for labels by reviewer: `reviewer_id` and `weight`."""
ARRIVALS_TABLE = "arrivals"
"""The reviews that came to a live graph: `review`, `position`, and their verdicts on arrival.

It and the next three are sorted by the digest of the review's id, and do not hold that id.
"""
LABEL_HISTORY_TABLE = "labelhistory"
"""Every label of each review that an event was about, as `label_records`."""
REMOVED_REVIEWS_TABLE = "removedreviews"
"""Each removed review's last verdict, with the rest of its row."""
FIRST_FLAGS_TABLE = "firstflags"
"""The reviews that were flagged when a team drew its own sample of the built ones: `review`."""
DECISIONS_TABLE = "decisions"
"""Every decision so far, in order, as `DecisionRow`."""
DECISION_LABELS_TABLE = "decisionlabels"
"""The reviews whose only label is a decision from a table: `review`, sorted."""
LINK_USES_TABLE = "linkuses"
"""Each use of a further link: its `kind`, the digests `link` and `account`, and the number of that
account's `reviews` on it. Removals may have left that at 0."""
OVERRIDES_TABLE = "overrides"
"""The priors that decisions bear on: `node`, sorted, its `own` prior, and the `Override`."""
FAIR_BELIEFS_TABLE = "fairbeliefs"
"""Each review's `log_belief` without its own decision or any later one, if decisions stand."""
SCORES_TABLE = "scores"
"""What the team's own detectors have said by events and by tables, as `score_tables.SCHEMA`."""
OWN_THRESHOLD_TABLE = "ownthreshold"
"""One `threshold`: the score from which "own" flags a review that it gives no verdict on."""
OWN_JUDGED_TABLE = "ownjudged"
"""Whether "own" has a verdict on each review: `is_judged`. It is left out if it has one on all."""
SHADOW_SCORES_TABLE = "shadowscores"
"""The shadows' scores. Only an audit's copy has them, since they would change a served id."""
NODE_TABLE = "nodes"
"""In a graph without reviews, the user's own columns, with a row for each node in node order."""
FLAGGED_COLUMN = "_flagged"
"""The column of the table "reviews" that holds the verdicts of the user's own detector."""
SCORE_COLUMN = "_detector_score"
"""The column of the table "reviews" that holds the user's own detector's score."""
CELL_COLUMNS = (SCORE_COLUMN, FLAGGED_COLUMN)
"""Both, which hold what the detector "own" says."""
WEIGHT_COLUMN = "_label_weight"
"""The column of `NODE_TABLE` that holds the weight of each node's label."""
SAMPLED_COLUMN = "_sampled"
"""The one that is true if the labels are a random sample, whatever their weights."""

_KEYS_OUTSIDE_ID = ("id", "built_at", "notes")

Manifest = dict[str, Any]


class ArraySpec(NamedTuple):
    dtype: str
    shape: tuple[int, ...]


def array_specs(manifest: Manifest) -> dict[str, ArraySpec]:
    """Return the type and shape of each `<name>.bin`, which follow from the manifest's counts."""
    classes, kinds = len(manifest["classes"]), manifest["kinds"]
    nodes, slots = sum(kinds.values()), SLOTS_PER_EDGE * manifest["edges"]
    verdicts = kinds[Shape(tuple(kinds)).scored_kind] if manifest["has_flagged"] else 0
    features = max(map(len, manifest["features"].values()), default=0)
    return {
        "offsets": ArraySpec("<u4", (nodes + 1,)),
        "neighbors": ArraySpec("<u4", (slots,)),
        "types": ArraySpec("u1", (slots,)),
        "runs": ArraySpec("<i4", (slots,)),
        "leaf_odds": ArraySpec("<f8", (slots if classes == 2 else 0,)),
        "messages": ArraySpec("<f8", (slots, classes)),
        "priors": ArraySpec("<f8", (nodes, classes)),
        "log_beliefs": ArraySpec("<f8", (nodes, classes)),
        "potentials": ArraySpec("<f8", (len(manifest["edge_types"]), classes, classes)),
        "labels": ArraySpec("<i2", (nodes,)),
        "observed": ArraySpec("?", (nodes,)),
        "flagged": ArraySpec("?", (verdicts,)),
        "feature_values": ArraySpec("<f4", (nodes, features)),
        "feature_tails": ArraySpec("<f4", (nodes, features)),
        "id_offsets": ArraySpec("<i8", (nodes + 1,)),
        "id_bytes": ArraySpec("u1", (manifest["id_bytes"],)),
    }


def content_id(manifest: Mapping[str, Any]) -> str:
    """Return a snapshot's id: a digest of all that can affect an answer, checksums included."""
    content = {key: value for key, value in manifest.items() if key not in _KEYS_OUTSIDE_ID}
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]


def removed_link_column(kind: str) -> str:
    """Name the column of the `REMOVED_REVIEWS_TABLE` that has the digest of a further link's id."""
    return f"_link_{kind}"
