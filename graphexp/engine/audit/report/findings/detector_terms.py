"""The findings about how the detector works: its terms, its rivals, and how firm its flags are."""

from collections.abc import Iterator

from graphexp.common import terms
from graphexp.common.detectors import OWN
from graphexp.common.formatting import capitalise, counted, format_percent, join_with_and
from graphexp.engine.audit.report.findings.phrases import Phrases
from graphexp.v1 import audit_pb2 as pb

_LEAST_NAMED_SHARE = 0.05
_SATURATED_SHARE = 0.9
_IDLE_VARIANCE_SHARE = 0.01
_PARTS_OF_A_TERM = (terms.REVIEWER_PRIOR, terms.REVIEWER_HISTORY)


def about_beliefs(words: Phrases) -> Iterator[str]:
    """Yields three findings, of which any may be empty."""
    yield _about_misses(words)
    yield " ".join(filter(None, [_about_terms(words), _about_rankers(words)]))
    yield _about_fragility(words)


def _about_misses(words: Phrases) -> str:
    shares = [
        f"{format_percent(each.misses.rate)} in {terms.term_name(each.term)}"
        for each in words.report.misses.by_term
        if each.misses.rate >= _LEAST_NAMED_SHARE
    ]
    # Our terms say why our beliefs are low, and nothing of why another detector missed.
    if not shares or words.has_own_detector:
        return ""
    return f"Compared with caught spam, the misses fall furthest short: {join_with_and(shares)}."


def _about_terms(words: Phrases) -> str:
    summaries = {summary.term: summary for summary in words.report.terms}
    if not summaries:
        return ""
    beliefs = "Our beliefs" if words.has_own_detector else "The beliefs"
    if not summaries[terms.PRIOR].HasField("variance_share"):
        certain = "" if summaries[terms.PRIOR].constant else " whose prior is not 0 or 1"
        return f"{beliefs} are the same for every audited review{certain}."
    sources = [summary for term, summary in summaries.items() if term != terms.REVIEWER]
    main = max(sources, key=lambda summary: summary.variance_share)
    name, share = terms.term_name(main.term), f"{main.variance_share:.0%}"
    how = f"mostly on {name}" if main.variance_share > 0.5 else f"on no term more than on {name}"
    sentences = [f"{beliefs} run {how}, which makes up {share} of the variance of their log-odds."]
    if main.term == terms.PRIOR and words.report.snapshot.detector.learned_priors:
        sentences.append("It is learned, and can rest on the account and the product too.")
    whole_terms = (term for term in summaries if term not in _PARTS_OF_A_TERM)
    constant = [terms.term_name(term) for term in whole_terms if summaries[term].constant]
    if constant:
        verb = "is" if len(constant) == 1 else "are"
        sentences.append(f"{capitalise(join_with_and(constant))} {verb} constant.")
    for summary in summaries.values():
        if summary.saturated_share >= _SATURATED_SHARE and not summary.constant:
            sentences.append(_about_saturation(summary))
    return " ".join(sentences)


def _about_saturation(summary: pb.TermSummary) -> str:
    name = capitalise(terms.term_name(summary.term))
    text = f"{name} is saturated: it is at its cap for {format_percent(summary.saturated_share)}"
    if abs(summary.variance_share) < _IDLE_VARIANCE_SHARE:
        return f"{text} of the reviews, so it hardly tells one from another."
    return f"{text} of the reviews."


def _about_rankers(words: Phrases) -> str:
    if len(words.report.rankers) < 2:
        return ""
    main, *rivals = words.report.rankers
    owner = "The beliefs have"
    if main.name == "detector_score":
        owner = f"The score of {words.detector} has"
        if words.report.detector == OWN:
            owner = "Your detector_score has"
    elif words.has_own_detector:
        owner = f"Our beliefs, not {words.detector}, have"
    elif len(words.report.snapshot.detector.thresholds) > 1:
        owner = "Under one threshold for all accounts, the beliefs have"
    fewest = "reviews" if words.nouns.are_reviews else "neighbours"
    rule_names = {
        "belief": "our beliefs",
        "lowest_degree": f"fewest {fewest} first",
        "prior": "the prior alone",
    }
    figures = [
        f"{rival.auc:.3f} and {format_percent(rival.caught)} for {rule_names[rival.name]}"
        for rival in rivals
    ]
    return (
        f"{owner} an AUC of {main.auc:.3f}, and with this many flags a catch of "
        f"{format_percent(main.caught)}. That compares with {', and with '.join(figures)}."
    )


def _about_fragility(words: Phrases) -> str:
    cleared = words.report.fragility.cleared
    if not cleared or not cleared[0].total:
        return ""
    one, two, three = cleared
    flagged = counted(one.total, "flagged review")
    if words.has_own_detector:
        flagged = f"{counted(one.total, 'review')} that our beliefs flag"
    elif words.report.moved_by_decisions:
        flagged += " that no decision has moved since"
    elif words.report.removed:
        flagged += " still in the graph"
    text = (
        f"One more ordinary review by the account would clear {format_percent(one.rate)} of the "
        f"{flagged}"
    )
    if one.count == one.total:
        return f"{text}."
    by_two, by_three = format_percent(two.rate), format_percent(three.rate)
    return f"{text}; two would clear {by_two}, and three {by_three}."
