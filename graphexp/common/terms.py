"""The terms of a review's log-odds, by their names in the API and in sentences."""

from graphexp.common.formatting import printable

PRIOR = "prior"
REVIEWER = "reviewer"
PRODUCT = "product"
REVIEWER_PRIOR = "reviewer_prior"
REVIEWER_HISTORY = "reviewer_history"
NO_TERM = "none"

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
COLUMN_PREFIX = "column:"
"""It precedes the name of one of the user's own columns."""


def link_noun(kind: str) -> str:
    """Returns what a sentence calls a node of this kind that a review links to."""
    return "account" if kind == REVIEWER else printable(kind)


def term_name(kind: str) -> str:
    """Returns a term's name in a sentence. A kind that is not listed is a further kind of link."""
    return TERM_NAMES.get(kind) or f"the {link_noun(kind)}'s message"
