"""Whether a graph has the links and the features that a detector needs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.engine.detector.centring import with_links
from graphexp.engine.detector.detector import Detector
from graphexp.engine.detector.learned import LearnedPrior, Term
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.errors import InputError, quoted


def for_links(detector: Detector, kinds: Sequence[str]) -> Detector:
    """Return it with a potential for each of the graph's links, in the graph's order."""
    links = [*REQUIRED_LINKS, *kinds]
    if absent := [kind for kind in detector.potentials if kind not in links]:
        raise InputError(
            f"The detector has a potential for the link {quoted(absent[0])}, which this graph "
            f"lacks. Give its column with --link {absent[0]}=COLUMN, or run `graphexp tune` on "
            "this graph."
        )
    potentials = with_links(detector, kinds).potentials
    return replace(detector, potentials={kind: potentials[kind] for kind in links})


def check_features(prior: LearnedPrior, available: Mapping[str, Collection[str]]) -> None:
    """Raise InputError unless the graph has each feature. `available` has them by kind of node."""
    for term in prior.terms:
        if term.feature not in available[term.kind]:
            raise InputError(
                f"The detector's priors need {_what_is_lacking(term)} Or run `graphexp tune` on "
                "tables like these."
            )


def _what_is_lacking(term: Term) -> str:
    if term.feature.startswith(COLUMN_PREFIX):
        name = quoted(term.feature.removeprefix(COLUMN_PREFIX))
        return f"the column {name}, which the reviews lack or which is not numeric. Add it."
    if term.feature == GIVEN_PRIOR:
        return f"given priors of the {term.kind}s, and the tables have none. Add them."
    return (
        f"the feature {term.feature}, for which the reviews lack ratings or times. Add them, or "
        "name their columns with --column."
    )
