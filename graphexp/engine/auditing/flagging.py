"""The rule by which an audit decides whether a review is flagged."""

import numpy as np

from graphexp.common.options import AuditOptions
from graphexp.engine.model.arrays import Flags, Indices
from graphexp.engine.model.shape import REVIEW_NETWORK, SPAM
from graphexp.engine.model.threshold import DEFAULT_TOP, log_cutoff, top_threshold
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError


def threshold_for(snapshot: Snapshot, options: AuditOptions) -> float:
    """Returns the spam belief from which a review is flagged, or 0 in any other graph."""
    if snapshot.threshold is None:
        if options.threshold is not None or options.top or options.flagged_only or options.by:
            raise InputError(
                "This snapshot is not a review network, so nothing in it is flagged. "
                "Leave out the options threshold, top, flagged and by."
            )
        return 0.0
    if options.threshold is not None:
        return float(options.threshold)
    if options.top is None or (options.top == DEFAULT_TOP and not snapshot.position):
        return snapshot.threshold
    review_count = snapshot.kinds[REVIEW_NETWORK.scored_kind]
    spam_beliefs = np.exp(snapshot.log_beliefs[:review_count, SPAM])
    return top_threshold(spam_beliefs, options.top or DEFAULT_TOP)


def top_share(snapshot: Snapshot, options: AuditOptions) -> float | None:
    """Returns the share of the reviews that the threshold is set to flag, if it is set that way.

    A live graph keeps its threshold while reviews come and go, so it flags no set share.
    """
    if not snapshot.is_review_network or options.threshold is not None:
        return None
    return options.top or (None if snapshot.position else DEFAULT_TOP)


def are_flagged(snapshot: Snapshot, threshold: float, reviews: Indices) -> Flags:
    """Returns each review's verdict. The detector's own verdicts overrule the threshold."""
    if snapshot.flagged is not None:
        return snapshot.flagged.take(reviews)
    return snapshot.log_beliefs[reviews, SPAM] >= log_cutoff(threshold)


def describe_rule(snapshot: Snapshot, options: AuditOptions, threshold: float) -> str:
    """Says how the audit's reviews were flagged, or how its nodes got their predictions."""
    if not snapshot.is_review_network:
        return "A node is predicted to have the class with the highest belief."
    # Six digits could round a threshold just below 1 up to 1.
    threshold_text = repr(threshold) if 0.999 < threshold < 1 else f"{threshold:.6g}"
    if snapshot.flagged is not None:
        return (
            "The detector's own flagged column decides which reviews are flagged. "
            f"The threshold, {threshold_text}, is used only for the what-if results."
        )
    rule = f"A review is flagged when its spam belief is at least {threshold_text}."
    if options.threshold is not None:
        return rule
    reviews = snapshot.default_targets()
    flagged_count = np.count_nonzero(are_flagged(snapshot, threshold, reviews))
    flags = f"it flags {flagged_count:,} of {len(reviews):,} reviews"
    share = top_share(snapshot, options)
    if share is None:
        return (
            f"{rule} That is the live graph's threshold; at position {snapshot.position} {flags}."
        )
    return f"{rule} That threshold is set to flag the top {100 * share:g}%; counting ties, {flags}."
