"""Whether there are enough labels, and how many more it would take."""

import math

import numpy as np

from graphexp.common.formatting import account_groups
from graphexp.engine.audit.rates.populations import MIN_REVIEWERS
from graphexp.engine.audit.statistics.estimator import MIN_REVIEWS
from graphexp.engine.graph.arrays import Flags
from graphexp.tuning.corpus import CHOOSING_SHARE, Corpus

# The smallest of the three parts must hold as many labels as an audit needs for a rate.
NEEDED_LABELS = round(MIN_REVIEWS / CHOOSING_SHARE)
NEEDED_ACCOUNTS = round(MIN_REVIEWERS / CHOOSING_SHARE)
NEED = f"{NEEDED_LABELS} spam labels and as many genuine ones, each from {NEEDED_ACCOUNTS} accounts"


def overall_shortage(corpus: Corpus) -> str:
    """Returns sentences on the labels that any tuning lacks; empty if it lacks none."""
    is_spam = corpus.labels.is_spam
    return _shortage(corpus, is_spam, "spam labels") or _shortage(
        corpus, ~is_spam, "genuine labels"
    )


def group_shortage(corpus: Corpus) -> str:
    """The same for thresholds by group, each of which rests on its group's spam."""
    for code, name in enumerate(account_groups(corpus.setup.group_starts)):
        wanted = corpus.labels.is_spam & (corpus.groups == code)
        if shortage := _shortage(corpus, wanted, f"spam labels of {name}"):
            return shortage
    return ""


def _shortage(corpus: Corpus, wanted: Flags, noun: str) -> str:
    labels = corpus.labels
    rows = wanted & labels.labelled
    weights, accounts = labels.weights[rows], len(np.unique(corpus.accounts[rows]))
    # Kish's effective size: a few labels with great weights tell as little as a few plain ones.
    worth = round(weights.sum() ** 2 / (weights**2).sum()) if len(weights) else 0
    factor = max(NEEDED_LABELS / max(worth, 1), NEEDED_ACCOUNTS / max(accounts, 1))
    weighed = (
        f", which with their weights tell as much as {worth:,}" if worth < len(weights) else ""
    )
    text = (
        f"It takes {NEEDED_LABELS} {noun}, from {NEEDED_ACCOUNTS} accounts. There are "
        f"{len(weights):,}, from {accounts:,}{weighed}."
    )
    if factor > 1:
        more = math.ceil((factor - 1) * labels.labelled.sum())
        if not len(weights) or more > (~labels.labelled).sum():
            return f"{text} Give more reviews, with labels."
        return f"{text} Label about {more:,} more reviews, drawn like the others."
    if not all((rows & part).any() for part in (labels.fitting, labels.choosing, labels.held_out)):
        return f"By chance, one part of the accounts has no {noun}. Give another --seed."
    return ""
