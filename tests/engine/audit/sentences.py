"""A check for each kind of sentence in the findings, against the report's own numbers.

A few key words tell the kind. Its check asserts what the words claim, and returns the figures that
the sentence must give, in their order. So no figure in a finding goes unchecked.
"""

import ast
import re
import shlex
from typing import NamedTuple

import pytest

from graphexp.common.comparison_words import paired_rate
from graphexp.common.convergence import convergence_warning
from graphexp.common.shares import degree_groups, has_weighted_rates, net_counts, share_of
from graphexp.common.terms import term_name
from graphexp.v1 import audit_pb2 as pb

CHECKS = {}
_FIGURE = re.compile(r"(?<![\w.])([<>]?)(-?\d+(?:,\d{3})*(?:\.\d+)?)(%?)")
_CONDITION = re.compile(
    r"the (account|product|node|device|review) has (\S+) (?:reviews?|neighbours|accounts?|device)"
    r"|(\w+) is ('[^']*'|empty)"
)
_DEGREES = {"account": "reviewer_degree", "product": "product_degree", "node": "degree"}
_DEGREES |= dict.fromkeys(("device", "review"), "accounts on the device")


class Sentence(NamedTuple):
    text: str
    report: pb.AuditReport
    told: list[pb.Slice]
    """The slices that the findings have been about so far."""

    @property
    def conditions(self):
        found = []
        for owner, degree, column, value in _CONDITION.findall(self.text):
            if owner:
                found.append(
                    pb.Condition(column=_DEGREES[owner], value=degree.replace("no", "none"))
                )
            else:
                name = "(missing)" if value == "empty" else ast.literal_eval(value)
                found.append(pb.Condition(column=column, value=name))
        return found

    @property
    def error(self):
        return "false_negative" if " misses " in self.text else "false_positive"

    @property
    def terms(self):
        """The summaries of the terms that it names."""
        return [each for each in self.report.terms if term_name(each.term) in self.text.lower()]

    def share(self, share):
        assert ("an estimated" in self.text) == has_weighted_rates(self.report)
        counts = [] if has_weighted_rates(self.report) else [share.count, share.total]
        return [*counts, share.rate, share.interval.low, share.interval.high]

    def contrast(self, found):
        assert found.error == self.error and found.inside.rate > found.outside.rate
        return [*self.share(found.inside), found.outside.rate]

    def slice(self):
        wanted = self.error, self.conditions
        (found,) = [one for one in self.report.slices if (one.error, one.conditions) == wanted]
        return found


def check_findings(report):
    """Checks each sentence of the findings, and returns the names of the checks that it took."""
    opaque = (report.label_coverage.note, report.no_gap_reason)
    used, told = set(), []
    for finding in report.findings:
        if finding in opaque or finding == convergence_warning(report.snapshot):
            continue
        if "the detector" in finding.lower() or "The beliefs" in finding:
            assert not report.HasField("own_detector"), finding
        if "your detector" in finding.lower():
            assert report.HasField("own_detector"), finding
        for text in re.split(r"(?<=\.) (?=[A-Z])", finding):
            checks = [check for check, key in CHECKS.items() if re.search(key, text)]
            assert len(checks) == 1, f"{len(checks)} checks fit the sentence: {text}"
            _assert_figures(text, checks[0](Sentence(text, report, told)) or [])
            used.add(checks[0].__name__)
    assert report.HasField("blind_spot") == (report.blind_spot in told)
    return used


def _assert_figures(text, expected):
    figures = _FIGURE.findall(_CONDITION.sub("", text).replace("95% interval", ""))
    assert len(figures) == len(expected), (text, expected)
    for (bound, digits, percent), value in zip(figures, expected, strict=True):
        shown, value = float(digits.replace(",", "")), value * (100 if percent else 1)
        rounding = 0.5 * 10 ** -len(digits.partition(".")[2]) + 1e-9
        fits = {"<": value < shown, ">": value > shown, "": abs(value - shown) <= rounding}
        assert fits[bound], (text, expected)


def kind(key):
    def register(check):
        CHECKS[check] = key
        return check

    return register


def own_errors(found):
    return found.inside.total * (found.inside.rate - found.outside.rate)


def sides(report):
    """Returns the groups by degree that lie in the blind spot, and the others."""
    least, _, most = report.blind_spot.conditions[0].value.removesuffix("+").partition("-")
    groups = degree_groups(report)
    inside = [one for one in groups if int(least) <= one.min_degree <= float(most or "inf")]
    return inside, [one for one in groups if one not in inside]


# What comes before the errors.


@kind("^The graph ranks spam worse")
def loss(said):
    beliefs, prior = said.report.rankers[0], said.report.rankers[-1]
    assert said.report.findings[0].startswith(said.text) and prior.caught > beliefs.caught
    return [prior.caught, beliefs.caught, prior.auc, beliefs.auc]


@kind("--centred")
def remedy_for_the_loss(said):
    assert not said.report.snapshot.centred
    assert ("--no-detector" in said.text) == said.report.snapshot.HasField("detector")


@kind("^To let your score decide")
def remedy_for_a_centred_loss(said):
    assert said.report.snapshot.centred


@kind("is no catch")
def moved(said):
    return [said.report.moved_by_decisions]


@kind("leave such reviews out")
def moved_are_left_out(said):
    cases = (case for case in said.report.worst_cases if case.reason != "unfaithful")
    assert not any(case.explanation.verdict.decided for case in cases)


@kind("tie at the threshold")
def ties(said):
    assert said.report.overall.flag_rate > said.report.options.top
    return [said.report.overall.flag_rate, said.report.options.top]


@kind("^A higher threshold")
def remedy_for_ties(said):
    assert said.report.options.top


@kind("may flatter it")
def trained(said):
    assert said.report.trained_on.count
    return [said.report.trained_on.count, said.report.targets - said.report.overall.unlabelled]


@kind("--ids-from")
def remedy_for_training(said):
    assert said.report.trained_on.count


@kind("none of those of the audited accounts")
def held_out(said):
    assert said.report.trained_on.total and not said.report.trained_on.count


@kind("nothing to report")
def empty(said):
    assert not said.report.targets


# The totals.


@kind(
    r"^(Overall, (\w+ detector|'\w+')|It) (misses|flags) (?!.* where ).* (spam|genuine|\S*fraud) "
)
def error_rate(said):
    return said.share(share_of(said.report.overall, said.error))


@kind("^Of what it flags")
def precision(said):
    return [said.report.overall.precision]


@kind("^The precision of")
def precision_alone(said):
    share = share_of(said.report.overall, "precision")
    counts = [] if "an estimated" in said.text else [share.count, share.total]
    assert not counts or share.rate == share.count / share.total
    return [*counts, share.rate, share.interval.low, share.interval.high]


@kind("cannot tell what .* misses")
def flagged_only(said):
    assert said.report.options.flagged_only and not said.report.overall.HasField("rate")
    return [said.report.overall.flagged]


@kind("^To get miss rates")
def remedy_for_flagged_only(said):
    assert said.report.options.flagged_only


@kind("^No audited .* has a label|^To get error rates")
def unlabelled(said):
    assert said.report.overall.unlabelled == said.report.targets


@kind(r"^Overall, .* flags [\d,]+ of [\d,]+ (review|node)")
def flag_rate(said):
    return said.share(share_of(said.report.overall, "flagged"))


@kind("^It flags .* where ")
def flag_rates_by_degree(said):
    rates = {group.name: group.flag_rate for group in degree_groups(said.report)}
    return [rates[condition.value] for condition in said.conditions]


@kind("^Our beliefs agree")
def agreement(said):
    return [said.report.own_detector.agreement.rate]


@kind("^Our explanation is about the graph")
def whose_reasons(said):
    assert said.report.comparison.against == "graph" and said.report.own_detector.agreement.rate < 1


@kind("where they differ")
def disagreement(said):
    return [said.report.overall.targets - said.report.own_detector.agreement.count]


@kind("has no verdict on")
def unscored(said):
    return [said.report.unscored, *filter(None, [said.report.unscored_spam])]


@kind("^Such reviews are unscored")
def meaning_of_unscored(said):
    assert said.report.unscored == sum(group.unscored for group in said.report.by_reviewer_degree)


# Two detectors.


def paired(said, name):
    return paired_rate(said.report.comparison.overall, name)


@kind("are flagged by both")
def gained_and_lost(said):
    both = said.report.comparison.overall
    gained, lost = ([s.rate] * s.HasField("rate") for s in (both.gained_spam, both.lost_spam))
    return [both.targets, both.flagged_by_both, both.gained, *gained, both.lost, *lost]


@kind("^They differ most")
def most_disputed(said):
    (where,), comparison = said.conditions, said.report.comparison
    (group,) = [g for g in comparison.groups if (g.column, g.name) == (where.column, where.value)]
    return [(each.gained + each.lost) / each.targets for each in (group, comparison.overall)]


@kind("^On the same reviews")
def better_detector(said):
    misses, false_flags = (paired(said, name) for name in ("false_negative", "false_positive"))
    for rate, fewer, more in (
        (misses, "is better|catches more", "is worse|catches less"),
        (false_flags, "is better|flags fewer", "is worse|flags more"),
    ):
        assert not re.search(fewer, said.text) or rate.interval.high < 0
        assert not re.search(more, said.text) or rate.interval.low > 0


@kind("^Its miss rate is")
def paired_rates(said):
    figures = []
    for rate in (paired(said, "false_negative"), paired(said, "false_positive")):
        points = (100 * each for each in (rate.difference, rate.interval.low, rate.interval.high))
        figures += [rate.audited.rate, rate.other.rate, *points]
    return figures


@kind("of the spam that .* misses\\.$")
def rescued(said):
    return [said.report.comparison.rescued.rate]


@kind("^By the labels of the reviews on which they differ")
def net_change(said):
    both = said.report.comparison.overall
    gained, lost = (
        (s.rate, s.interval.low, s.interval.high) for s in (both.gained_spam, both.lost_spam)
    )
    (spam, *of_spam), (false_flags, *of_flags) = net_counts(both.gained, gained, both.lost, lost)
    assert spam == pytest.approx(both.gained * gained[0] - both.lost * lost[0])
    assert spam + false_flags == pytest.approx(both.gained - both.lost)
    return [spam, *of_spam, false_flags, *of_flags]


@kind("^Acting on both")
def both_together(said):
    either, lost = said.report.comparison.either, said.report.comparison.overall.lost
    misses, precision = (paired(said, name).audited for name in ("false_negative", "precision"))
    return [misses.rate, either.rate, lost, either.precision, precision.rate]


@kind("cannot tell which is better|^A sample of the reviews on which")
def undecided_pair(said):
    assert not paired(said, "false_negative").direction


# Nodes without a positive class.


def named_class(report):
    (finding,) = [one for one in report.findings if "which nodes it misses" in one]
    (name,) = shlex.split(finding.partition("--positive ")[2].removesuffix("."))
    return next(group for group in report.by_class if group.name == name)


@kind("^The detector misses")
def worst_class(said):
    worst = named_class(said.report)
    assert worst.name[:20] in said.text
    return said.share(share_of(worst, "misclassified"))


@kind("^No class fares worse")
def no_class_is_worse(said):
    highest = max(group.error_rate for group in said.report.by_class)
    assert named_class(said.report).error_rate == highest


@kind("^No class with")
def no_large_class_is_worse(said):
    highest = max(group.error_rate for group in said.report.by_class if group.targets >= 30)
    assert named_class(said.report).error_rate == highest
    return [30]


@kind("which nodes it misses")
def remedy_for_a_class(said):
    assert named_class(said.report).misclassified


@kind("^Over all classes")
def misclassified(said):
    return said.share(share_of(said.report.overall, "misclassified"))


@kind("classes tie")
def undecided(said):
    return [said.report.undecided]


@kind("counts as wrong")
def undecided_is_wrong(said):
    report = said.report
    assert report.overall.misclassified >= report.undecided - report.overall.unlabelled


# Where the errors lie.


@kind("^Where ")
def a_slice(said):
    blind_spot = said.report.blind_spot
    is_blind_spot = (said.error, said.conditions) == (blind_spot.error, blind_spot.conditions)
    said.told.append(blind_spot if is_blind_spot else said.slice())
    assert bool(said.told[-1].folded_into) == is_blind_spot
    return said.contrast(said.told[-1])


@kind("^Blind spot: spam")
def prolific_reviewers(said):
    inside, outside = sides(said.report)
    assert min(one.min_degree for one in inside) > max(one.min_degree for one in outside)


@kind("^From accounts with|^Blind spot: where")
def blind_spot(said):
    found, (inside, _) = said.report.blind_spot, sides(said.report)
    assert found.inside.count == sum(group.false_negatives for group in inside)
    assert not found.folded_into and said.conditions in ([], found.conditions)
    said.told.append(found)
    return ([] if said.conditions else [inside[0].min_degree]) + said.contrast(found)


@kind("^False flags follow")
def false_flags_follow(said):
    found = said.slice()
    assert found.folded_into == said.report.blind_spot.conditions
    is_on_its_side = {}
    for side in sides(said.report):
        rate = sum(one.false_positives for one in side) / sum(one.genuine for one in side)
        is_on_its_side[rate] = found.conditions[0].value in [one.name for one in side]
    assert is_on_its_side[max(is_on_its_side)]
    said.told.insert(-1, found)
    return said.contrast(found)


def errors_accounted_for(said):
    """The findings come by their errors, and none claims more than its own rates give."""
    *earlier, found = said.told
    assert all(found.excess_errors <= one.excess_errors for one in earlier if not one.folded_into)
    return [float(f"{found.excess_errors:.2g}")]


@kind("^This accounts for")
def all_its_errors(said):
    *earlier, found = said.told
    following = [one.excess_errors for one in earlier if one.folded_into]
    if not has_weighted_rates(said.report):
        assert found.excess_errors == pytest.approx(own_errors(found) + sum(following), abs=0.1)
    return errors_accounted_for(said)


@kind("^Allowing for the above")
def its_further_errors(said):
    *earlier, found = said.told
    assert earlier and found.excess_errors > 0
    assert has_weighted_rates(said.report) or found.excess_errors <= own_errors(found) + 0.1
    return errors_accounted_for(said)


@kind("^Under a quarter of that difference")
def explained_blind_spot(said):
    found = said.told[-1]
    assert found == said.report.blind_spot and said.conditions == found.folded_into
    assert found.conditions[0].column not in [each.column for each in said.conditions]
    assert found.excess_errors < own_errors(found) / 4


@kind("closes the gap")
def remedy_for_the_blind_spot(said):
    groups = re.search(r"--groups ([\d,]+)", said.text)
    starts = list(map(int, groups[1].split(","))) if groups else []
    assert sides(said.report)[0][0].min_degree in (starts or [1, 2])
    return starts


@kind("give --decisions")
def decisions_as_a_remedy(said):
    assert not said.report.snapshot.decisions


@kind("miss rates differ")
def gap(said):
    rates = [group.rate for group in degree_groups(said.report) if group.HasField("rate")]
    assert said.report.miss_rate_gap <= max(rates) - min(rates) + 1e-9
    return [100 * said.report.miss_rate_gap]


@kind("^No split")
def no_blind_spot(said):
    assert not said.report.HasField("blind_spot")
    return [5]


# How the beliefs work.


@kind("fall furthest short")
def shortfalls(said):
    named = [each for each in said.report.misses.by_term if term_name(each.term) in said.text]
    assert named == said.report.misses.by_term[: len(named)]
    return [each.misses.rate for each in sorted(named, key=lambda one: -one.misses.rate)]


@kind(r"the same for every audited review\.")
def all_alike(said):
    assert all(term.constant for term in said.report.terms)


@kind("whose prior is not 0 or 1")
def alike_but_for_certain_priors(said):
    assert not any(term.HasField("variance_share") for term in said.report.terms)
    return [0, 1]


def share_of_main_term(said):
    (main,) = said.terms
    parts = [term for term in said.report.terms if term.term != "reviewer"]
    assert main.variance_share == max(term.variance_share for term in parts)
    return main.variance_share


@kind("run mostly on")
def main_term(said):
    assert share_of_main_term(said) > 0.5
    return [share_of_main_term(said)]


@kind("on no term more than")
def largest_term(said):
    return [share_of_main_term(said)]


@kind("^It is learned")
def learned(said):
    assert said.report.snapshot.detector.learned_priors


@kind(r"(is|are) constant\.")
def constant_terms(said):
    assert said.terms and all(term.constant for term in said.terms)


@kind("is saturated")
def saturated(said):
    (term,) = said.terms
    assert "hardly" not in said.text or abs(term.variance_share) < 0.01
    return [term.saturated_share]


@kind("an AUC of")
def ranking(said):
    report, caught = said.report, said.report.rankers[0].caught
    assert ("score" in said.text) == (report.ranked_by == "detector_score")
    if said.text.startswith("The beliefs have"):  # Then the catch is the audit's own.
        assert caught == pytest.approx(1 - report.overall.rate)
    return [report.auc, caught]


@kind("^That compares with")
def rivals(said):
    words = {"belief": "our beliefs", "lowest_degree": "fewest", "prior": "prior alone"}
    ranked = sorted(said.report.rankers[1:], key=lambda one: said.text.index(words[one.name]))
    return [figure for one in ranked for figure in (one.auc, one.caught)]


@kind("^One more ordinary review")
def fragility(said):
    one, two, three = said.report.fragility.cleared
    if "no decision has moved" in said.text:
        assert 0 <= said.report.overall.flagged - one.total <= said.report.moved_by_decisions
    elif "still in the graph" in said.text:
        assert 0 <= said.report.overall.flagged - one.total <= said.report.removed
    else:
        assert "our beliefs" in said.text or one.total == said.report.overall.flagged
    return [one.rate, one.total, *([two.rate, three.rate] if "; two" in said.text else [])]


@kind("^Campaigns hold .* missed spam")
def missed_in_campaigns(said):
    return said.share(said.report.campaigns.missed_spam)


@kind(r"^(Campaigns hold|In .* lie) [\d,]+ of the [\d,]+ (audited|flagged) review")
def extent_of_campaigns(said):
    shares = said.report.campaigns
    assert shares.reviews.total == said.report.overall.targets
    assert ("leaves" in said.text) != said.report.options.flagged_only
    unflagged = [shares.unflagged.count] if "leaves" in said.text else []
    number = [shares.campaigns] if said.text.startswith("In") else []
    return [*number, shares.reviews.count, shares.reviews.total, *unflagged]


@kind("^There, spam makes up")
def spam_in_campaigns(said):
    shares = said.report.campaigns
    elsewhere = [shares.spam_among_other_unflagged.rate] if "elsewhere" in said.text else []
    return [*said.share(shares.spam_among_unflagged), *elsewhere]


@kind("^The labels cannot tell how much spam is missed there")
def campaigns_without_labels(said):
    shares = said.report.campaigns
    assert not (shares.missed_spam.HasField("rate") or shares.spam_among_unflagged.HasField("rate"))
