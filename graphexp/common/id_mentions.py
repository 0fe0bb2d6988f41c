"""Tells where a text stands for an id, and where it only happens to equal one.

An account may be called 5 or paris, as may a rating, a product or a city. Such a *plain* id counts
only where something says that an id is meant.
"""

import re
from functools import lru_cache

from graphexp.common.terms import PRODUCT, REVIEW, REVIEWER

_PLAIN = re.compile(r"[\d.]{1,9}|[^\W\d_]{1,15}")
_LONGEST_EVERYDAY = 4  # In a sentence, a longer number or word is seldom an id by chance.
_COLUMN_ENDINGS = {
    REVIEW: ("reviewid", "replyto", "repliesto", "replytoid", "duplicateof"),
    REVIEWER: ("reviewerid", "accountid", "userid", "authorid", "referrerid", "referredby"),
    PRODUCT: ("productid",),
}
_KINDS_BY_WORD = dict.fromkeys(("reviewer", "account", "user", "author", "@"), REVIEWER)
_KINDS_BY_WORD |= {"review": REVIEW, "product": PRODUCT}
_LAST_WORD = re.compile(r"@$|([a-z]+?)s?(?:[ _]?id)?[ :#=/_'\"]+$")


def is_plain(text: str) -> bool:
    """Whether it is a number or a word."""
    return bool(_PLAIN.fullmatch(text))


def is_everyday(text: str) -> bool:
    """Whether it is a number or a word that any sentence might have."""
    return len(text) <= _LONGEST_EVERYDAY and is_plain(text)


@lru_cache(maxsize=1024)
def kind_in_column(name: str) -> str:
    """Return the kind whose ids a user's column has, if its name says so."""
    letters = re.sub("[^a-z]", "", name.lower())
    return next((kind for kind, ends in _COLUMN_ENDINGS.items() if letters.endswith(ends)), "")


def kind_after(text: str) -> str:
    """Return the kind of id that the end of a text announces, as "like account #" does."""
    found = _LAST_WORD.search(text[-30:].lower())
    return _KINDS_BY_WORD.get(found[1] or "@", "") if found else ""
