"""A campaign's reviews over time, among the other ratings of its products."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from graphexp.common.times import SECONDS_PER_DAY
from graphexp.engine.snapshot.review_lists import RatingCount, RatingsOverTime, ReviewList
from graphexp_service.http_adapter.console.rating_chart import RatingChart, rating_chart

_MOST_PRODUCTS = 4
_DAYS_AROUND = 182
_FEWEST_TO_STAND_OUT = 3


class Timeline(NamedTuple):
    product_id: str
    """Empty if it has all the campaign's reviews, and no others."""
    own_reviews: int
    other_reviews: int
    chart: RatingChart | None


def products_to_show(listed: ReviewList) -> list[str]:
    """Those with the most of the campaign's reviews."""
    dated = Counter(review.product_id for review in listed.reviews if review.time is not None)
    return [product_id for product_id, _ in dated.most_common(_MOST_PRODUCTS)]


def timelines_of(listed: ReviewList, products: Mapping[str, RatingsOverTime]) -> list[Timeline]:
    """The most telling comes first. There are none if no review has a time."""
    dated = [(int(r.time // SECONDS_PER_DAY), r) for r in listed.reviews if r.time is not None]
    if not dated:
        return []
    days = [day for day, _ in dated]
    shown_days = range(min(days) - _DAYS_AROUND, max(days) + _DAYS_AROUND + 1)

    def timeline(product_id: str, counts: Sequence[RatingCount]) -> Timeline:
        own = [review for _, review in dated if product_id in ("", review.product_id)]
        around = [count for count in counts if count.day in shown_days]
        if counts and counts[0].day < shown_days.start:  # A quiet half year is worth seeing.
            around.insert(0, RatingCount(shown_days.start, None, 0))
        chart = rating_chart(RatingsOverTime(around, listed.rating_scale), own)
        others = max(sum(count.reviews for count in around) - len(own), 0)
        return Timeline(product_id, len(own), others, chart)

    timelines = [timeline(product_id, ratings.counts) for product_id, ratings in products.items()]
    if len(timelines) == 1:
        return timelines
    own_counts = [RatingCount(day, review.rating, 1) for day, review in dated]
    of_all = timeline("", sorted(own_counts, key=lambda count: count.day))
    is_spread_thin = timelines[0].own_reviews < _FEWEST_TO_STAND_OUT
    return [of_all, *timelines] if is_spread_thin else [*timelines, of_all]
