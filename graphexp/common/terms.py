"""The terms of a review's log-odds, by their names in the API and in sentences."""

from graphexp.common.formatting import printable

PRIOR = "prior"
REVIEW = "review"
REVIEWER = "reviewer"
PRODUCT = "product"
REVIEWER_PRIOR = "reviewer_prior"
REVIEWER_HISTORY = "reviewer_history"
NO_TERM = "none"

OTHER_GROUP = "(other)"
MISSING_GROUP = "(missing)"
"""The names of the groups of a column's rarer values, and of its empty cells."""

TERM_NAMES = {
    PRIOR: "the review's prior",
    REVIEWER: "the account's message",
    REVIEWER_PRIOR: "the account's prior",
    REVIEWER_HISTORY: "the account's history",
    PRODUCT: "the product's message",
    NO_TERM: "no term",
}

# Features of a learned prior, beside those that computed priors have too.
RATING = "rating"
GIVEN_PRIOR = "given_prior"
REVIEW_COUNT = "review_count"
HINDSIGHT = "hindsight"
COLUMN_PREFIX = "column:"
"""It precedes the name of one of the user's own columns."""

LEAST_NOTABLE_LEAD = 0.25  # This changes the odds by about a quarter.
LEAST_NOTABLE_ADDED = 0.1
"""What a feature must add to a learned prior, in log-odds, to be named as a reason."""
_WIDEST_HISTORY_RANK = 0.75


def is_unusual(lead: float, from_median: float, rank: float, is_history: bool) -> bool:
    """Whether a term differs clearly from its mean, and on the same side from its median.

    A few extreme reviews move the mean, which would give a lead to the value that most others have.
    The history is an exception. Where half of the reviews have none, that still decides verdicts.
    A kernel compiles this too.
    """
    if abs(lead) < LEAST_NOTABLE_LEAD:
        return False
    if is_history and rank <= _WIDEST_HISTORY_RANK:
        return True
    return (from_median if lead > 0 else -from_median) >= LEAST_NOTABLE_LEAD


def link_noun(kind: str) -> str:
    """Returns what a sentence calls a node of this kind that a review links to."""
    return "account" if kind == REVIEWER else printable(kind)


def link_accounts_column(kind: str) -> str:
    """Returns what an audit's conditions call the number of accounts on a review's further link."""
    return f"accounts on the {kind}"


def term_name(kind: str) -> str:
    """Returns a term's name in a sentence. A kind that is not listed is a further kind of link."""
    return TERM_NAMES.get(kind) or f"the {link_noun(kind)}'s message"
