"""Links to the team's own tool. The service holds no review's text, so it is read there."""

import re
from urllib.parse import quote

from graphexp.errors import InputError, quoted

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_IDS = ("review_id", "reviewer_id", "product_id")
# No id may stand in the host's name, where it could lead the analyst to another site.
_FIXED_START = re.compile(r"https?://[^/?#{}\s]+[/?#]", re.IGNORECASE)


class ReviewLinks:
    """Fills in the template of --review-url. Making one checks the template."""

    def __init__(self, template: str) -> None:
        names = _PLACEHOLDER.findall(template)
        if not (_FIXED_START.match(template) and names and set(names) <= set(_IDS)):
            raise InputError(
                f"--review-url is {quoted(template)}. Give an http or https URL that has "
                "{review_id}, {reviewer_id} or {product_id} after the host, and nothing else in "
                "braces, such as 'https://tools.example.com/reviews/{review_id}'."
            )
        self.template = template

    def url_of(self, review_id: str, reviewer_id: str, product_id: str) -> str:
        ids = dict(zip(_IDS, (review_id, reviewer_id, product_id), strict=True))
        return _PLACEHOLDER.sub(lambda found: quote(ids[found[1]], safe=""), self.template)
