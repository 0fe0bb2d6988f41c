"""Reviewer ids that stand for nobody, such as "A Google user".

Taken for an id, such a word makes one account of many people's reviews. BP believes a prolific
account to be genuine, so none of those reviews would ever be flagged.
"""

from collections.abc import Iterable

NULL_SPELLINGS = ["NA", "N/A", "n/a", "#N/A", "<NA>", "None", "NULL", "null", "\\N", "NaT"]
MISSING_SPELLINGS = [*NULL_SPELLINGS, "NaN", "nan", "NAN"]
"""How programs write a missing value. These count only as they are written: Nan is a name."""

PLACEHOLDERS = (
    *("anonymous", "anon", "anonymous user", "anonym", "anonyme", "anónimo", "anonimo"),
    *("匿名", "匿名用户", "guest", "unknown", "undefined", "(null)", "-", "?"),
    *("[deleted]", "[removed]", "deleted", "deleted user", "deleted account"),
    *("a google user", "google user", "ein google-nutzer"),
    *("un utilisateur de google", "un usuario de google"),
    *("amazon customer", "kindle customer", "a tripadvisor member", "verified buyer"),
    "00000000-0000-0000-0000-000000000000",
)
"""In any case."""

ACCOUNT_PREFIX = "anonymous:"
"""With the review's id, it makes the id of the review's own account. Snapshots hold such ids."""

NO_BREAK_SPACE = "\xa0"  # Scrapers take it over from web pages.


class Placeholders:
    """The known ones, with those that a team has added and without those that it calls real."""

    def __init__(self, anonymous: Iterable[str] = (), not_anonymous: Iterable[str] = ()) -> None:
        self.anonymous, self.not_anonymous = list(anonymous), list(not_anonymous)
        self.words = {"", *PLACEHOLDERS, *map(folded, self.anonymous)}
        self.real_words = set(map(folded, self.not_anonymous)) - {""}

    def is_nobody(self, reviewer_id: str) -> bool:
        word = folded(reviewer_id)
        is_placeholder = word in self.words or reviewer_id in MISSING_SPELLINGS
        return is_placeholder and word not in self.real_words


def folded(reviewer_id: str) -> str:
    """The form in which an id is compared with the placeholders."""
    return reviewer_id.lower().replace(NO_BREAK_SPACE, " ")
