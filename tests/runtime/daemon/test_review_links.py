import pytest

from graphexp.errors import InputError
from graphexp.runtime.daemon.review_links import ReviewLinks


def test_ids_are_filled_in_as_text():
    links = ReviewLinks("https://tool.test/{product_id}?r={review_id}&by={reviewer_id}")
    url = links.url_of("a&b=c", "{review_id}", "../é")
    assert url == "https://tool.test/..%2F%C3%A9?r=a%26b%3Dc&by=%7Breview_id%7D"


@pytest.mark.parametrize(
    "template",
    [
        "tool.test/{review_id}",
        "javascript:alert({review_id})",
        "https://tool.test{review_id}/",
        "https://tool.test/{id}",
        "https://tool.test/reviews",
    ],
)
def test_a_template_that_cannot_lead_to_a_review_is_refused(template):
    with pytest.raises(InputError, match="--review-url"):
        ReviewLinks(template)
