import pytest

from graphexp.engine.snapshot.review_lists import ListedReview, RatingCount, RatingsOverTime
from graphexp_service.http_adapter.console.rating_chart import rating_chart


@pytest.mark.parametrize("days", [20, 200, 2000, 20_000])
def test_a_burst_towers_over_a_review_a_day_at_any_length_of_history(days):
    burst = days // 3
    counts = [RatingCount(day, 5, 8 if day in (burst, burst + 1) else 1) for day in range(days)]
    marked = [ListedReview("r", "u", "p", 1, 0, False, "", 5, burst * 86_400.0)] * 7
    lane, *others = rating_chart(RatingsOverTime(counts, (1, 5)), marked).lanes
    assert lane.reviews == days + 14 and [each.bars for each in others] == [[]] * 4
    assert lane.peak.choice.since <= burst < lane.peak.choice.until
    usual = sorted(bar.height for bar in lane.bars)[-3]
    assert len(lane.bars) <= 100 and lane.peak.height == 100 > 5 * usual
    (highlight,) = lane.highlights
    assert highlight.reviews == 7 and abs(highlight.x - lane.peak.x) < 1.1


@pytest.mark.parametrize(
    ("ratings", "scale", "names"),
    [
        ([0, 1], (0, 1), ["1", "0"]),
        ([1, 4.5, 5], (1, 5), ["4.5 to 5 ★", "1 ★"]),
        ([-10, -9, 10], (-10, 10), ["10", "-10 to -9"]),
        ([None], None, ["all"]),
    ],
)
def test_the_lanes_follow_the_users_scale(ratings, scale, names):
    chart = rating_chart(RatingsOverTime([RatingCount(-3, each, 2) for each in ratings], scale))
    assert [lane.name for lane in chart.lanes] == names
    assert sum(lane.reviews for lane in chart.lanes) == 2 * len(ratings)
