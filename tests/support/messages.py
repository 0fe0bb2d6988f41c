"""A test checks the values and names that a message gives, and leaves its wording free."""

import re


def mentions(text, *parts):
    """Whether the text has these parts in this order. "3" is not found in "30" or in "0.3"."""
    return re.search(".*".join(map(_whole, map(str, parts))), text, re.DOTALL) is not None


def any_mentions(texts, *parts):
    return any(mentions(text, *parts) for text in texts)


def _whole(part):
    start = r"(?<!\w)(?<!\d[.,])" if part[0].isalnum() else ""
    end = r"(?!\w|[.,]\d)" if part[-1].isalnum() else ""
    return start + re.escape(part) + end
