"""Says in plain words what a sample of two detectors' disagreements has shown."""

from graphexp.common.formatting import counted, format_number
from graphexp.engine.audit.disagreements import Difference, labels_to_settle
from graphexp.engine.audit.statistics.estimator import Bounded
from graphexp.errors import quoted
from graphexp.runtime.labelling.samples import Sample

_LEAST_LABELS_TO_FORECAST = 10


def headline(sample: Sample) -> str:
    """A sentence that says which is better, if that is settled."""
    difference = sample.difference
    caught, false_flags = difference.signs if difference else (None, None)
    if caught is None or false_flags is None:
        return "It is not settled yet."
    if caught == false_flags:
        return "Neither is better on both counts." if caught else "They do equally well."
    return f"{quoted(sample.detector if caught > false_flags else sample.against)} is better."


def conclusion(sample: Sample) -> str:
    """The `headline`, the figures that are settled, and what it takes to settle the rest."""
    difference = sample.difference
    if difference is None:
        return "Nothing can be told until the flags of each detector have a label."
    sentences = [headline(sample), _settled_figures(sample, difference)]
    if not difference.is_settled:
        sentences += [_about_a_lead(difference), _outlook(sample)]
    elif difference.signs in ((1, 1), (-1, -1)):
        price = format_number(difference.false_flags.value / difference.spam_caught.value, 2)
        sentences.append(f"For each further spam review, that is about {price} in false flags.")
    return " ".join(filter(None, sentences))


def _settled_figures(sample: Sample, difference: Difference) -> str:
    """Tells them from the side of the detector that catches more, or else flags less falsely."""
    caught, false_flags = difference.signs
    side = caught or -(false_flags or 0)
    if not side:
        return ""
    parts = []
    if caught is not None:
        parts.append(f"catches {_more_or_fewer(difference.spam_caught, side, 'spam review')}")
    if false_flags is not None:
        parts.append(f"raises {_more_or_fewer(difference.false_flags, side, 'false flag')}")
    names = (sample.detector, sample.against)[::side]
    return f"Against {quoted(names[1])}, {quoted(names[0])} {' and '.join(parts)}."


def _more_or_fewer(count: Bounded, side: int, noun: str) -> str:
    reviews = round(side * count.value)
    if not reviews:
        return f"as many {noun}s"
    about = "about " if round(count.low) != round(count.high) else ""
    return about + counted(abs(reviews), f"{'more' if reviews > 0 else 'fewer'} {noun}")


def _about_a_lead(difference: Difference) -> str:
    counts = zip((difference.spam_caught, difference.false_flags), difference.signs, strict=True)
    if any(sign is None and count.low * count.high > 0 for count, sign in counts):
        return "An interval can leave out 0 by chance when one looks after every label."
    return ""


def _outlook(sample: Sample) -> str:
    if sample.waiting and len(sample.labels) < _LEAST_LABELS_TO_FORECAST:
        return f"After {_LEAST_LABELS_TO_FORECAST} labels, this says how many more it takes."
    needed = labels_to_settle(sample.strata, sample.found())
    if needed is not None and needed <= len(sample.waiting):
        return (
            f"If the shares of spam hold, settling it takes about {counted(needed, 'more label')}."
        )
    if sample.waiting:
        return "If the shares of spam hold, the two are too close for this queue to settle it."
    return "Its queue is finished. A further sample would count these labels too."
