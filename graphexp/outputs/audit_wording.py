"""What the parts of an audit are called, and its summaries, in the terminal and on the page."""

import shlex

from graphexp.common.formatting import UNDEFINED, counted, format_number, printable
from graphexp.common.options import SearchOptions
from graphexp.outputs.rates import audited_kind
from graphexp.v1 import audit_pb2 as pb

CASE_HEADINGS = {
    "false_negative": "Spam that was missed",
    "false_positive": "Genuine reviews that were flagged",
    "misclassified": "Misclassified nodes",
    "flagged": "Flagged reviews",
    "unfaithful": "The least faithful trees",
}
FEATURE_NAMES = {
    "reviewer_degree": "reviewer degree",
    "product_degree": "product degree",
    "reviewer_in_tree": "reviewer in tree",
    "product_in_tree": "product in tree",
}
_ERROR_NAMES = {
    "false_negative": "spam missed",
    "false_positive": "genuine flagged",
    "misclassified": "misclassified",
    "flagged": "flagged",
}
_ALWAYS_SHOWN_OPTIONS = ("method", "size", "beam")


def title(report: pb.AuditReport) -> str:
    """Returns a title such as "Audit of 600 flagged reviews"."""
    noun = audited_kind(report)
    if report.options.flagged_only:
        noun = f"flagged {noun}"
    return f"Audit of {counted(report.targets, noun)}"


def error_name(error: str) -> str:
    """Returns an analyst's name for a kind of error, such as "spam missed"."""
    return _ERROR_NAMES.get(error, printable(error))


def group_name(column: str, value: str) -> str:
    """Returns a name such as "reviewer degree 3-5"."""
    return f"{FEATURE_NAMES.get(column, printable(column))} {printable(value)}"


def slice_name(found: pb.Slice) -> str:
    """Returns a name such as "reviewer degree 1 and rating 5"."""
    return " and ".join(
        group_name(condition.column, condition.value) for condition in found.conditions
    )


def p_value_text(found: pb.Slice) -> str:
    """Returns the slice's adjusted p-value."""
    return "<0.0001" if found.adjusted_p < 0.0001 else format_number(found.adjusted_p, digits=2)


def regression_name(regression: pb.Regression) -> str:
    """Returns a name such as "spam missed, among all reviews"."""
    return f"{error_name(regression.outcome)}, among {printable(regression.population)} reviews"


def regressions_in_order(report: pb.AuditReport) -> list[pb.Regression]:
    """Puts those among spam or genuine reviews first, since only they describe the detector.

    Within each of the two sets, the regression of the misses comes first.
    """
    return sorted(
        report.regressions,
        key=lambda fit: (fit.population == "all", fit.outcome != "false_negative"),
    )


def weights_by_name(regression: pb.Regression) -> dict[str, float | None]:
    """Returns the weights in the order of `FEATURE_NAMES`. A constant feature gets None."""
    varying = {
        weight.feature: weight.weight for weight in regression.weights if not weight.constant
    }
    return {name: varying.get(feature) for feature, name in FEATURE_NAMES.items()}


def ranking_scores(report: pb.AuditReport) -> dict[str, str]:
    """Returns how well the belief ranks spam, whatever the threshold. It is empty if unknown."""
    if not report.HasField("auc"):
        return {}
    precision = UNDEFINED
    if report.HasField("average_precision"):
        precision = f"{report.average_precision:.3f}"
    return {"AUC": f"{report.auc:.3f}", "average precision": precision}


def miss_rate_gap_summary(report: pb.AuditReport) -> str:
    """Returns a sentence on the gap between the miss rates, or an empty string without one."""
    if not report.HasField("miss_rate_gap"):
        return ""
    return (
        f"The miss rates by reviewer degree differ by up to {100 * report.miss_rate_gap:.1f} "
        "percentage points, leaving out groups with too little spam to compare."
    )


def faithfulness_summary(report: pb.AuditReport) -> str:
    """Returns two sentences on the trees' distances and sizes."""
    distances = report.distances
    proven = (
        f"; {distances.proven_optimal:,} are proven optimal" if distances.proven_optimal else ""
    )
    return (
        "The distance between a tree's belief and the whole graph's is "
        f"{format_number(report.mean_distance)} on average (median "
        f"{format_number(distances.median)}, 90th percentile {format_number(distances.p90)}, "
        f"99th percentile {format_number(distances.p99)}, greatest "
        f"{format_number(distances.max)}). The trees have {distances.mean_size:.1f} nodes on "
        f"average{proven}."
    )


def repeating_command(report: pb.AuditReport) -> str:
    """Returns the command that repeats the audit, with DIR in place of the snapshot's folder."""
    options = report.options
    words = ["graphexp", "audit", "--snapshot", "DIR"]
    if rule := options.WhichOneof("rule"):
        words += [f"--{rule}", repr(getattr(options, rule))]
    search, defaults = SearchOptions.from_proto(options.search), SearchOptions()
    for name in SearchOptions.__slots__:
        value = getattr(search, name)
        if name in _ALWAYS_SHOWN_OPTIONS or value != getattr(defaults, name):
            words += [f"--{name}", str(value)]
    for column in options.by:
        words += ["--by", column]
    if options.flagged_only:
        words.append("--flagged")
    if report.from_ids:
        words += ["--ids-from", "FILE"]
    return printable(shlex.join(words))
