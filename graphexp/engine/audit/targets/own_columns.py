"""The columns of the user's tables that an audit reads: to group by, and to slice by."""

from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import (
    LABEL_HISTORY_TABLE,
    NODE_TABLE,
    SCORE_COLUMN,
    WEIGHT_COLUMN,
    WEIGHTS_TABLE,
)

DEGREE_COLUMNS = ("reviewer_degree", "product_degree")
NODE_DEGREE_COLUMN = "degree"
SCORE, WEIGHT = "detector_score", "label_weight"

_LINK_ID_COLUMNS = ("reviewer_id", "product_id")


def sliceable_columns(snapshot: Snapshot) -> list[str]:
    """Returns the table's columns that can define a slice: rating, time and the user's own."""
    excluded = ("review_id", *_LINK_ID_COLUMNS, *DEGREE_COLUMNS, *link_value_columns(snapshot))
    return [
        column
        for column in snapshot.table_columns(table_name(snapshot))
        if not (snapshot.is_review_network and column in excluded) and not column.startswith("_")
    ]


def link_value_columns(snapshot: Snapshot) -> list[str]:
    """Returns those of the further links. They hold personal data, so an audit must ask for one."""
    return [f"{kind}_id" for kind in snapshot.link_columns]


def role_columns(snapshot: Snapshot) -> list[str]:
    """Returns the columns that rates may be given by, but whose slices would say nothing.

    Errors follow the score by construction, and the weights follow the verdicts.
    """
    stored = snapshot.table_columns(table_name(snapshot))
    has_weights = WEIGHT_COLUMN in stored or any(
        map(snapshot.table_columns, (WEIGHTS_TABLE, LABEL_HISTORY_TABLE))
    )
    present = {SCORE: SCORE_COLUMN in stored, WEIGHT: has_weights}
    return [name for name, is_present in present.items() if is_present and name not in stored]


def degree_columns(snapshot: Snapshot) -> tuple[str, ...]:
    """Returns the kinds of degree that rates are given by. Miss rates are compared by the first."""
    return DEGREE_COLUMNS if snapshot.is_review_network else (NODE_DEGREE_COLUMN,)


def groupable_columns(snapshot: Snapshot) -> list[str]:
    """Returns what `AuditOptions.by` may name, but for the `link_value_columns`."""
    ids = _LINK_ID_COLUMNS if snapshot.is_review_network else ()
    return [*ids, *degree_columns(snapshot), *sliceable_columns(snapshot), *role_columns(snapshot)]


def table_name(snapshot: Snapshot) -> str:
    return "reviews" if snapshot.is_review_network else NODE_TABLE
