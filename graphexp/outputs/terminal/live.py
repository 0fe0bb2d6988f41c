"""The lines that `graphexp ingest` and `graphexp watch` print."""

from graphexp.common.formatting import format_probability, printable
from graphexp.v1 import audit_pb2 as pb


def receipt_line(accepted: int, repeated: int, rejected: int, position: int) -> str:
    """The position has no thousands separators, so that it can be pasted after a flag."""
    counts = f"{accepted:,} accepted, {repeated:,} repeated, {rejected:,} rejected"
    return f"{counts}; position {position}"


def change_line(change: pb.VerdictUpdate) -> str:
    """One line, however long, so that it can be searched and its ids can be copied."""
    verdict = "now flagged" if change.flagged else "no longer flagged"
    return (
        f"{change.position}  {printable(change.review_id)} is {verdict} "
        f"(belief {format_probability(change.belief)}) after {_cause(change)}"
    )


def _cause(change: pb.VerdictUpdate) -> str:
    if change.cause in ("compaction", "promotion"):
        return "a compaction" if change.cause == "compaction" else "a change of detector"
    if change.cause == "decision":
        kind = change.cause_kind or "review"
        if kind == "review" and change.cause_id == change.review_id:
            return "a decision on it"
        noun = "account" if kind == "reviewer" else printable(kind)
        return f"a decision on the {noun} {printable(change.cause_id)}"
    event = "arrival" if change.cause == "review" else printable(change.cause)
    if change.cause_id == change.review_id:
        return f"its own {event}"
    return f"the {event} of {printable(change.cause_id)}"
