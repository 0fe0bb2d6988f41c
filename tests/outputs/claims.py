"""Every sentence that an explanation can make, with what its numbers must be for it to be true.

A *claim* is a pattern with a check. The checks read the `Explanation` alone, and share no code with
the sentences. A sentence that matches no claim fails, so a new one needs its check here.
"""

import math
import re

SENTENCES, GISTS, DETAILS = {}, {}, {}
"""Whole sentences; what follows "mainly because"; and what comes before a lead's figures."""
NUMBER = r"[-+<>]?(?:∞|\d[\d,]*(?:\.\d+)?(?:e-?\d+)?)"
NOTABLE, VISIBLE, TIE = 0.25, 0.005, 1e-9


class Facts:
    """An explanation's numbers, under the names that the checks use."""

    def __init__(self, explanation, classes):
        self.explanation, self.classes, self.seen = explanation, list(classes), set()
        self.tree = explanation.trees[0]
        self.target = self.tree.nodes[0]
        self.prior, *self.messages = explanation.attribution
        self.verdict = explanation.verdict
        if self.target.kind == "review":
            by_kind = {term.kind: term for term in self.messages}
            self.account, self.history = by_kind["reviewer"].parts
            self.account_prior, self.product = by_kind["reviewer"].inputs[0], by_kind["product"]
            self.terms = [self.prior, self.account, self.history, self.product]
            self.others = explanation.features.reviewer_degree - 1
            self.reaches = explanation.belief[1] >= self.verdict.threshold * (1 - 1e-12)

    def check(self, claims, text):
        """Returns what the check of the claim that the text makes returns."""
        for pattern, check in claims.items():
            if match := re.fullmatch(pattern.replace("#", f"({NUMBER})"), text):
                self.seen.add(pattern)
                result = check(self, *match.groups())
                assert result, f"false of {self.target.id}: {text}"
                return result
        raise AssertionError(f"no check for: {text}")

    def belief_in(self, name):
        return self.explanation.belief[self.classes.index(name)]

    def towards(self, name, log_odds):
        """Turns the explanation's log-odds into those of this class, against the other one."""
        compared = self.explanation.favoured_class, self.explanation.rival_class
        return (1, -1)[compared.index(self.classes.index(name))] * log_odds

    def winner(self, belief):
        *_, second, first = sorted(belief)
        return None if first - second < TIE * first else self.classes[list(belief).index(first)]

    def history_decides(self):
        without = self.explanation.what_if.without_other_reviews
        return self.others and (without.belief >= self.verdict.threshold) != self.reaches

    def margin(self):
        threshold = self.verdict.threshold
        return self.explanation.log_odds - math.log(threshold / (1 - threshold))


def claim(claims, pattern):
    def register(check):
        claims[pattern] = check
        return check

    return register


def shows(text, value):
    """Whether a printed figure is this value, rounded to the digits that it has."""
    text = text.replace(",", "")
    if "∞" in text:
        return abs(value) > 1e29 and (value < 0) == text.startswith("-")
    if text[0] in "<>":
        return value < float(text[1:]) if text[0] == "<" else value > float(text[1:])
    mantissa, _, exponent = text.partition("e")
    step = 10.0 ** (int(exponent or 0) - len(mantissa.partition(".")[2]))
    return abs(float(text) - value) <= 0.5001 * step


def shows_rank(text, rank):
    return shows(text, 100 * max(rank, 0.001))


def sentences_of(text):
    return [each for each in re.split(r"(?<=\.) (?=[A-Z])", text) if each]


# The opening sentence


@claim(SENTENCES, r"Review \S+ is (flagged|not flagged)(, (?!according).*)?\.")
def _verdict(facts, verdict, ending):
    is_true = (verdict == "flagged") == facts.verdict.flagged == facts.reaches
    return is_true and not facts.verdict.from_detector and _ending_holds(facts, ending)


@claim(SENTENCES, r"Review \S+ is (flagged|not flagged), according to the detector's own verdict\.")
def _own_verdict(facts, verdict):
    return facts.verdict.from_detector and (verdict == "flagged") == facts.verdict.flagged


@claim(SENTENCES, r"Our belief agrees(, .*)?\.")
def _agrees(facts, ending):
    return facts.reaches == facts.verdict.flagged and _ending_holds(facts, ending)


@claim(SENTENCES, r"Our belief disagrees, so what follows is not the detector's reason\.")
def _disagrees(facts):
    return facts.reaches != facts.verdict.flagged


def _ending_holds(facts, ending):
    return facts.check(SENTENCES, ending)


@claim(SENTENCES, r", because its prior is ([01])")
def _certain_prior(facts, prior):
    return facts.target.prior[1] == int(prior) == facts.reaches


@claim(SENTENCES, r", because the threshold is ([01])")
def _extreme_threshold(facts, threshold):
    return facts.verdict.threshold == int(threshold) != facts.reaches


@claim(SENTENCES, r", mainly because (.*)")
def _main_reason(facts, gist):
    term = facts.check(GISTS, gist)
    if term is facts.history and not facts.reaches and facts.history_decides():
        return True
    side = 1 if facts.reaches else -1
    for_verdict = sum(max(side * each.versus_typical, 0) for each in facts.terms)
    outweighs = side * (facts.explanation.log_odds - facts.explanation.typical_log_odds) > 0
    is_decisive = outweighs or for_verdict > abs(facts.margin())
    return side * term.versus_typical >= NOTABLE and is_decisive


@claim(
    SENTENCES, r", because its (own|learned) prior, #, (reaches|is below) the # that it takes .*"
)
def _needed_prior(facts, name, prior, side, needed):
    needed_prior = 1 / (1 + math.exp(facts.margin() - facts.prior.log_odds))
    return (
        (name == "learned") == facts.explanation.HasField("learned_prior")
        and shows(prior, facts.prior.probability)
        and shows(needed, needed_prior)
        and (side == "reaches") == facts.reaches
    )


@claim(SENTENCES, r", and little sets it apart from a typical review")
def _ordinary(facts):
    gaps = [(term.versus_typical, term.log_odds - term.median) for term in facts.terms]
    return all(min(gap) < NOTABLE and max(gap) > -NOTABLE for gap in gaps)


@claim(SENTENCES, r"(?:Reviewer|Product) \S+ has a spam belief of #\.")
def _linked_belief(facts, belief):
    return shows(belief, facts.belief_in("spam"))


@claim(SENTENCES, r"Node \S+ is most likely (\S+): its belief is #, against # for (\S+)\.")
def _top_class(facts, top, belief, rival_belief, rival):
    *_, second, _ = sorted(facts.explanation.belief)
    return (
        facts.winner(facts.explanation.belief) == top
        and facts.belief_in(rival) == second
        and belief != rival_belief
        and shows(belief, facts.belief_in(top))
        and shows(rival_belief, second)
    )


@claim(SENTENCES, r"Node \S+ is undecided: (\S+) and (\S+) both have belief #\.")
def _undecided(facts, first, second, belief):
    are_equal = all(shows(belief, facts.belief_in(name)) for name in (first, second))
    return are_equal and facts.winner(facts.explanation.belief) is None


@claim(SENTENCES, r"That comes mainly from its (?:own prior|# (?:review|neighbour)s?)\.")
def _source(facts, count):
    side = math.copysign(1, facts.explanation.log_odds)
    prior, messages = facts.prior.log_odds, sum(term.log_odds for term in facts.messages)
    if count is None:
        return side * (prior - messages) > -1e-6
    return shows(count, facts.target.degree) and side * (messages - prior) > -1e-6


# Reasons. Each check returns the term that the words are about, if they are true of it.


def _own(facts, owner):
    """Returns the term, and the prior behind it."""
    return (facts.account, facts.account_prior) if "account" in owner else (facts.prior,) * 2


def _is_high(term):
    return term.log_odds > term.median and term.versus_typical > 0


def _is_low(term):
    return term.log_odds < term.median and term.versus_typical < 0


def _usual_one(term, role):
    is_neutral = abs(term.log_odds) < VISIBLE
    return is_neutral and (term.median < 0 if "vouch" in role else term.median > 0) and term


@claim(GISTS, r"(the review|its account) itself looks (suspicious|harmless|less suspicious .*)")
def _looks(facts, owner, looks):
    term, prior = _own(facts, owner)
    if looks == "suspicious":
        return _is_high(term) and prior.probability != 0.5 and term
    return _is_low(term) and (looks == "harmless") == (prior.probability < 0.5) and term


@claim(GISTS, r"(the review|its account) has a neutral prior, where the usual one (.*) a review")
@claim(
    DETAILS,
    r"the (\w+)'s own prior, 0\.\d+, is neutral, where the usual one (.*) a review",
)
def _neutral(facts, owner, role):
    term, prior = _own(facts, owner)
    return shows("0.50", prior.probability) and _usual_one(term, role)


@claim(DETAILS, r"(the review's own|the account's own|its learned) prior, #, is ([a-z ]+)")
def _level(facts, owner, value, level):
    term, prior = _own(facts, owner)
    is_true = {
        "high": _is_high(term) and term.rank <= 0.25 and prior.probability != 0.5,
        "low": _is_low(term) and term.rank <= 0.25 and prior.probability != 0.5,
        "above average": _is_high(term),
        "below average": _is_low(term),
        "neutral": abs(term.log_odds) < VISIBLE,
    }[level]
    return is_true and shows(value, prior.probability) and term


@claim(GISTS, r"of (.*)")
def _learned_gist(facts, named):
    is_shared = (
        "the account's number of reviews" in named and facts.verdict.max_reviewer_degree == 1
    )
    is_true = named == "its learned prior" or _features_hold(facts, facts.prior, named)
    return is_true and not is_shared and facts.explanation.HasField("learned_prior") and facts.prior


@claim(GISTS, r"its account has no history")
def _no_history(facts):
    all_have_none = facts.verdict.max_reviewer_degree == 1
    return not facts.others and not all_have_none and facts.history


@claim(DETAILS, r"the account has no other review to (vouch for|count against) it")
def _no_other_review(facts, role):
    usually_vouches = facts.history.versus_typical > 0
    return not facts.others and usually_vouches == (role == "vouch for") and facts.history


@claim(GISTS, r"its account(?:'s history| has) (?!no history|a neutral)(.*)")
def _history(facts, says):
    term = facts.history
    if re.fullmatch("vouch(es)? for it", says):
        is_true = term.log_odds < 0
    elif re.fullmatch("looks? like spam", says):
        is_true = term.log_odds > 0
    elif re.fullmatch("little history to vouch for it|vouch(es)? for it, but less .*", says):
        is_true = term.log_odds <= -VISIBLE and term.versus_typical > 0
    elif re.fullmatch("looks? less like spam than .*", says):
        is_true = term.log_odds > 0 > term.versus_typical
    else:
        is_true = re.fullmatch("do(es)? not .* it", says) and abs(term.log_odds) < VISIBLE
    return is_true and facts.others and term


@claim(DETAILS, r"the account's # other reviews? (.*)")
def _other_reviews(facts, count, says):
    return shows(count, facts.others) and _history(facts, says)


@claim(GISTS, r"its product (.*)")
def _product(facts, says):
    term = facts.product
    if says in ("looks suspicious", "looks like a target of spam"):
        return term.log_odds > 0 and _is_high(term) and term
    if says == "looks more trustworthy than most":
        return _is_low(term) and term
    if says.startswith("vouches for it less than"):
        return term.log_odds <= -VISIBLE and _is_high(term) and term
    return says.endswith("unlike the usual one") and _usual_one(term, says)


@claim(DETAILS, r"the product, with (no|[\d,]+) other reviews?, (.*)")
def _product_detail(facts, count, says):
    others = facts.explanation.features.product_degree - 1
    return shows(count.replace("no", "0"), others) and _product(facts, says)


@claim(
    SENTENCES,
    r"(In its favour, |Against it, )?((?i:the (?!sum)|its learned )[^(]*) "
    r"\(#(?: in log-odds beside a typical review)?(?:, (top|bottom) #%)?\)(?:, because of (.*))?\.",
)
def _reason(facts, turn, detail, lead, end, rank, behind):
    term = facts.check(DETAILS, detail[0].lower() + detail[1:])
    is_against = term.versus_typical > 0
    return (
        shows(lead, term.versus_typical)
        and (not turn or is_against == (turn == "Against it, ") != facts.reaches)
        and (not end or (is_against == (end == "top") and shows_rank(rank, term.rank)))
        and (not behind or _features_hold(facts, term, behind))
    )


_BEHAVIOURS = {
    "a rating far from the product's mean": "rating_deviation",
    "a rating very far from the product's mean": "thresholded_deviation",
    "a rating at an end of the scale": "extreme_rating",
    "being among the product's early reviews": "early_time_frame",
    "being the account's only review": "sole_review",
    "a high share of positive ratings": "positive_share",
    "a high share of negative ratings": "negative_share",
    "ratings far from the products' means": "mean_rating_deviation",
    "little variety in ratings": "rating_entropy",
    "a single rating, which counts as no variety": "rating_entropy",
    "N reviews in one day": "most_reviews_in_a_day",
    "reviews within a short time": "burstiness",
    "a single review, which counts as a burst": "burstiness",
    "little variety in the time between reviews": "time_gap_entropy",
    "a single review, which counts as regular timing": "time_gap_entropy",
}
_NEED_SEVERAL = ("little variety", "reviews within", "N reviews")
_OWNERS = {"its": "review", "the account's": "reviewer", "the product's": "product"}


def _features_hold(facts, term, text):
    if facts.explanation.HasField("learned_prior") and term is facts.prior:
        named = re.findall(r"(its|the account's|the product's) ([^(]+) \(([^)]+)\)", text)
        return named and all(_learned_feature_holds(facts, term, *each) for each in named)
    kind = "review" if term is facts.prior else "reviewer"
    by_name = {each.name: each for each in facts.explanation.prior_features if each.kind == kind}
    for named in text.split(" and "):
        words = re.sub(r"^\d+", "N", named.removesuffix(" (out of date)"))
        feature = by_name[_BEHAVIOURS[words]]
        assert feature.tail < 0.5
        assert named.endswith("(out of date)") == (kind in facts.explanation.outdated_features)
        assert not words.startswith("N") or shows(named.split()[0], feature.value)
        assert not words.startswith(_NEED_SEVERAL) or facts.others
        assert not re.search("single|only", words) or not facts.others
    return True


def _learned_feature_holds(facts, term, owner, noun, value):
    """Some feature of that node has the value, and moves the prior to the term's side."""
    kind = _OWNERS[owner]
    is_outdated = kind in facts.explanation.outdated_features and noun != "given prior"
    assert value.endswith(", out of date") == is_outdated
    value = value.removesuffix(", out of date")
    if noun == "number of reviews" and not is_outdated:
        assert shows(value, getattr(facts.explanation.features, f"{kind}_degree"))
    words = {"the highest": "1.000", "the lowest": "0.000", "early": "1.000", "not early": "0.000"}
    figure, percent, _ = words.get(value, value).partition("% of the scale")
    for feature in facts.explanation.learned_prior.features:
        if feature.kind == kind and feature.added * term.versus_typical > 0:
            if value == "not known" or not feature.HasField("value"):
                if value == "not known" and not feature.HasField("value"):
                    return True
            elif shows(figure, feature.value * (100 if percent else 1)):
                return True
    return False


# The rest of the first paragraph


@claim(
    SENTENCES,
    r"Its spam belief, #, (reaches|is below) the threshold of #(?: for accounts with ([^,;]+))?"
    r"(?:, and ranks in the top #% of all reviews|; #% of all reviews have one at least as high)\.",
)
def _standing(facts, belief, side, threshold, group, top, share):
    if group:
        least, *most = map(int, re.findall(r"\d+", group))
        assert least <= facts.others + 1 <= (math.inf if "more" in group else max([least, *most]))
    return (
        shows(belief, facts.explanation.belief[1])
        and shows(threshold, facts.verdict.threshold)
        and (side == "reaches") == facts.reaches
        and (facts.reaches or belief != threshold)
        and bool(group) == bool(facts.verdict.min_reviewer_degree)
        and shows_rank(top or share, facts.explanation.rank)
    )


@claim(
    SENTENCES,
    r"Without (the messages of )?the account's other reviews, "
    r"the belief would (reach|fall below) th(?:e|is) threshold\.",
)
def _without_history(facts, only_messages, change):
    # Without the reviews themselves, such a detector would use another threshold or another prior.
    uses_more = facts.verdict.min_reviewer_degree or facts.explanation.HasField("learned_prior")
    is_right_way = (change == "fall below") == facts.reaches
    return facts.history_decides() and is_right_way and bool(only_messages) == bool(uses_more)


@claim(SENTENCES, r"Its prior is certain that it is (\S+), and no message can change that\.")
def _certain(facts, name):
    return facts.target.prior[facts.classes.index(name)] == 1


@claim(SENTENCES, r"Its prior rules out (\S+) for certain, and no message can change that\.")
def _ruled_out(facts, name):
    return facts.target.prior[facts.classes.index(name)] == 0


def _favours(facts, says, log_odds):
    if match := re.fullmatch(r"favours (\S+) by (\S+) in log-odds", says):
        return shows(match[2], facts.towards(match[1], log_odds))
    return abs(log_odds) < {"favours neither": TIE, "is almost even": VISIBLE}[says]


@claim(SENTENCES, r"Its prior (.*?)(?: \S+ nor \S+?)?(, and it has no neighbours)?\.")
def _node_prior(facts, says, is_alone):
    is_counted = bool(is_alone) == (facts.target.degree == 0)
    return is_counted and _favours(facts, says, facts.prior.log_odds)


@claim(SENTENCES, r"Its only message, from \w+ (\S+), (.*)\.")
def _only_message(facts, sender, says):
    (message,) = facts.messages
    return message.id == sender and _favours(facts, says, message.log_odds)


@claim(
    SENTENCES,
    r"The sum of the messages from its # neighbours ([^;]*)"
    r"(?:; the strongest comes from \w+ (\S+) \(#\))?\.",
)
def _sum_of_messages(facts, count, says, sender, strength):
    sizes = {term.id: abs(term.log_odds) for term in facts.messages if term.id}
    if sender:
        assert sizes[sender] >= max(VISIBLE, max(sizes.values()) - TIE)
        assert _message_shows(facts, sender, strength)
    total = sum(term.log_odds for term in facts.messages)
    return shows(count, facts.target.degree) and _favours(facts, says, total)


def _message_shows(facts, sender, figure):
    """Outside a review network, + favours the class that the opening sentence names."""
    (term,) = (term for term in facts.messages if term.id == sender)
    is_turned = facts.target.kind == "node" and facts.explanation.log_odds <= -TIE
    return shows(figure, -term.log_odds if is_turned else term.log_odds)


# Notices


@claim(SENTENCES, r"This tree leaves out strong evidence from (.*)\.")
def _omission(facts, names):
    in_tree = {(node.kind, node.id) for node in facts.tree.nodes if node.parent == 0}
    pattern = rf"(review|reviewer|product|node) (\S+) \(({NUMBER})( beside a typical review)?\)"
    named = re.findall(pattern, names)
    for kind, sender, figure, is_lead in named:
        assert (kind, sender) not in in_tree and abs(float(figure)) >= 1
        if is_lead:
            (term,) = (term for term in facts.messages if term.kind == kind)
            assert shows(figure, term.versus_typical)
        else:
            assert _message_shows(facts, sender, figure)
    return named or "smaller message" in names


@claim(SENTENCES, r"Read the attribution to see what moved the belief\.")
def _advice(facts):
    return True


@claim(SENTENCES, r"The best tree holds no evidence: none of its priors favours a class\.")
def _no_evidence(facts):
    return all(len(set(node.prior)) == 1 for node in facts.tree.nodes)


@claim(
    SENTENCES,
    r"The best tree disagrees with the whole graph: "
    r"on the tree (.*), but on the whole graph (.*)\.",
)
def _disagreement(facts, on_tree, on_graph):
    if facts.target.kind == "review":
        tree_reaches = facts.tree.belief[1] >= facts.verdict.threshold
        return ("reaches" in on_tree) == tree_reaches != facts.reaches == ("reaches" in on_graph)
    winners = map(facts.winner, (facts.tree.belief, facts.explanation.belief))
    expected = [
        f"{name} is most likely" if name else "the top classes are tied" for name in winners
    ]
    return on_tree != on_graph and [on_tree, on_graph] == expected


@claim(SENTENCES, r"The smallest size at which the default search agrees is #\.")
@claim(SENTENCES, r"To see that tree, explain with --size # and no other search option\.")
def _agreeing_size(facts, size):
    return int(size) == facts.explanation.agreeing_size > 0


@claim(SENTENCES, r"The default search agrees at no size up to 16\.")
@claim(SENTENCES, r"The widest search is --method exact --size 16\.")
def _no_agreeing_size(facts):
    return facts.explanation.HasField("agreeing_size") and facts.explanation.agreeing_size == 0


@claim(SENTENCES, r"(The .*) features are out of date: .*")
def _outdated(facts, owners):
    named = {kind for owner, kind in _OWNERS.items() if owner in owners.lower()}
    return named and named <= set(facts.explanation.outdated_features)


@claim(SENTENCES, r"The priors rest on the values shown\.")
def _rest_on_values(facts):
    if not facts.explanation.HasField("learned_prior"):
        kind = facts.target.kind
        tails = [each.tail for each in facts.explanation.prior_features if each.kind == kind]
        computed = 1 - math.sqrt(sum(tail**2 for tail in tails) / len(tails)) if tails else None
        return not tails or abs(min(max(computed, 1e-3), 0.999) - facts.prior.probability) < 1e-5
    learned = facts.explanation.learned_prior
    total = learned.base + sum(feature.added for feature in learned.features)
    return abs(total - facts.prior.log_odds) < 1e-5


@claim(SENTENCES, r"A distance from a mean rating is from the mean at the time when it was .*")
def _mean_may_have_moved(facts):
    return facts.explanation.position > 0


@claim(SENTENCES, r"Provisional: .*|The graph does not keep it, .*")
def _provisional(facts):
    return facts.explanation.provisional
