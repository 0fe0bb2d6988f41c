"""What a decision's `by` says: who decided, who sent that, and whether it is an undo."""

VIA = " via "
UNNAMED = "someone"
_IN_AN_UNDO = " in an undo"


def with_sender(author: str, sender: str) -> str:
    """Add the name of the caller that passes a decision on, as in "maria via backoffice"."""
    if sender in ("", author):
        return author
    return f"{author or UNNAMED}{VIA}{sender}"


def author_in(by: str) -> str:
    """Leave out the sender. A decision that another caller sends again is still a repeat."""
    author = by.partition(VIA)[0]
    return "" if author == UNNAMED else author


def undoing(author: str) -> str:
    return author + _IN_AN_UNDO


def is_undoing(by: str) -> bool:
    return by.endswith(_IN_AN_UNDO)
