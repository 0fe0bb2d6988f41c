"""Makes links of the counts of reviews in an explanation's sentences, where a page has links."""

import re
from collections.abc import Callable

from markupsafe import Markup, escape

from graphexp.common.formatting import printable
from graphexp.common.terms import REVIEWER, link_noun
from graphexp.outputs.explanation.sentences import Story

_COUNT = re.compile(r"(?<![^\s(])([0-9][0-9,]* (?:other )?reviews?)\b")


def with_count_links(text: str, story: Story, node_url: Callable[[str, str], str]) -> Markup:
    """A count is of the account's reviews, unless it follows words like "the product, with"."""
    urls = {term.kind: node_url(term.kind, term.id) for term in story.message_terms if term.id}
    pieces = _COUNT.split(printable(text))
    marked = [escape(piece) for piece in pieces]
    for place in range(1, len(pieces), 2):
        named = (kind for kind in urls if pieces[place - 1].endswith(f"{link_noun(kind)}, with "))
        if url := urls.get(next(named, REVIEWER)):
            marked[place] = Markup('<a href="{}">{}</a>').format(url, pieces[place])
    return Markup().join(marked)
