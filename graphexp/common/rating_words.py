"""How a review's rating, date and label are written, in the terminal and on the pages alike."""

from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from graphexp.common.formatting import printable
from graphexp.v1 import audit_pb2 as pb

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_FEWEST_STARS, _MOST_STARS = 3, 10
_MOST_DRAWN_STARS = 5


def is_of_stars(scale: tuple[float, float]) -> bool:
    """A scale such as 0 to 1, 0 to 100 or -10 to 10 is not."""
    lowest, highest = scale
    return lowest >= 0 and _FEWEST_STARS <= highest <= _MOST_STARS


def rating_text(rating: float, scale: tuple[float, float]) -> str:
    """Writes a rating on the user's own scale, as in "4 of 5 stars" or "rated -3 (-10 to 10)"."""
    lowest, highest = scale
    if is_of_stars(scale):
        return f"{rating:g} of {highest:g} stars"
    return f"rated {rating:g} ({lowest:g} to {highest:g})"


def rating_sign(rating: float, scale: tuple[float, float]) -> str:
    """Writes a rating for a narrow place: as "★★★★☆", as "7/10 ★", or as its number."""
    if not is_of_stars(scale):
        return f"{rating:g}"
    highest = scale[1]
    if highest == _MOST_DRAWN_STARS and rating in range(_MOST_DRAWN_STARS + 1):
        return ("★" * int(rating)).ljust(_MOST_DRAWN_STARS, "☆")
    return f"{rating:g}/{highest:g} ★"


def date_text(seconds: float) -> str:
    return (_EPOCH + timedelta(seconds=seconds)).date().isoformat()


def shown_reviews(explanations: Iterable[pb.Explanation]) -> list[str]:
    """Returns the id of each review in their trees, once."""
    trees = (tree for each in explanations for tree in (*each.trees, *each.by_size))
    ids = (node.id for tree in trees for node in tree.nodes if node.kind == "review")
    return list(dict.fromkeys(ids))


def by_id(details: Iterable[pb.ReviewDetails]) -> dict[str, pb.ReviewDetails]:
    return {each.review_id: each for each in details}


def details_text(details: pb.ReviewDetails) -> list[str]:
    """Returns what is known of a review's rating, its date and its label."""
    parts = []
    if details.HasField("rating"):
        scale = details.lowest_rating, details.highest_rating
        parts.append(rating_text(details.rating, scale))
    if details.HasField("time"):
        parts.append(date_text(details.time))
    if details.label:
        parts.append(f"labelled {printable(details.label)}")
    return parts
