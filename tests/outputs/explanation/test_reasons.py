"""The first reason that a review is given is what tells it from the others."""

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import datasets
from graphexp.outputs.explanation.reasons import reasons_of
from graphexp.outputs.explanation.sentences import Story
from tests.support.messages import mentions

GISTS = {
    "product": {"its product looks suspicious", "its product vouches for it less than most do"},
    "account": {"its account's history looks like spam", "its account itself looks suspicious"},
    "prior": {"the review itself looks suspicious"},
}


def stories(snapshot, ids, **options):
    info = snapshot.info()
    return [Story(one, info) for one in graphexp.explain(snapshot, ids, size=1, beam=1, **options)]


def first_reason(story):
    return story.verdict().removesuffix(".").partition(", mainly because ")[2]


def planted_network(cause, seed, folder):
    """Returns a network with Yelp's degrees and priors, and the ids of the reviews with the cause.

    So a third of the reviews have no history, which competes with the cause for the first place.
    """
    tables = datasets.synthetic(reviews=5000, reviewers=2500, products=300, seed=seed)
    reviews, reviewers, products = tables.reviews, tables.reviewers, tables.products

    def raised(table, id_column, ids, prior):
        is_planted = pl.col(id_column).is_in(ids.implode())
        return table.with_columns(prior=pl.when(is_planted).then(prior).otherwise("prior"))

    column = {"product": "product_id", "account": "reviewer_id", "prior": "review_id"}[cause]
    chosen = reviews[column].unique(maintain_order=True).sample(fraction=0.03, seed=seed)
    if cause == "product":
        products = raised(products, column, chosen, 1.0)
    elif cause == "account":
        reviewers = raised(reviewers, column, chosen, 0.99)
    else:
        reviews = raised(reviews, column, chosen, 0.95)
    snapshot = graphexp.build_reviews(
        reviews, reviewers=reviewers, products=products, out=folder / f"{cause}{seed}"
    )
    return snapshot, reviews.filter(pl.col(column).is_in(chosen.implode()))["review_id"]


@pytest.mark.parametrize("cause", GISTS)
def test_the_first_reason_is_the_planted_cause(cause, tmp_path):
    reasons = []
    for seed in range(5):
        told = stories(*planted_network(cause, seed, tmp_path))
        reasons += [first_reason(story) for story in told if story.explanation.verdict.flagged]
    share = np.mean([reason in GISTS[cause] for reason in reasons])
    print(f"the cause comes first for {share:.1%} of {len(reasons)} flagged reviews")
    assert len(reasons) > 100 and share >= 0.95


def test_yelpchis_flags_are_put_down_to_a_lack_of_history_and_never_to_the_usual_product(yelpchi):
    flagged = np.flatnonzero(yelpchi.beliefs()[:67_395, 1] >= 0.0134)
    told = stories(yelpchi, yelpchi.ids_of(flagged), threshold=0.0134)
    share = np.mean([first_reason(story) == "its account has no history" for story in told])
    print(f"lack of history comes first for {share:.2%} of {len(told)} flagged reviews")
    assert len(told) == 6803 and share >= 0.99
    for story in told:
        (product,) = (term for term in story.message_terms if term.kind == "product")
        if product.log_odds == pytest.approx(-2.197, abs=0.01):
            words = story.verdict() + story.reason() + story.omission_warning(story.tree)
            assert "product" not in words


def test_the_usual_product_is_no_reason_even_where_bad_ones_move_the_mean(build_reviews):
    number = pl.int_range(2000, eager=True)
    table = pl.DataFrame({"review_id": number, "reviewer": number, "product": number % 10})
    snapshot = build_reviews(
        table.with_columns(prior=pl.when(number % 10 < 2).then(0.8).otherwise(0.2))
    )
    (story,) = stories(snapshot, ["5"], threshold=0.5)
    (product,) = (term for term in story.message_terms if term.kind == "product")
    assert product.versus_typical < -0.8
    assert mentions(story.verdict(), 5, "not flagged", "little", "typical")
    assert not first_reason(story)


def test_an_unflagged_review_is_not_put_down_to_a_lead_that_would_not_change_its_verdict(reviews):
    seen = set()
    for story in stories(reviews, [f"r{number}" for number in range(1500)]):
        explanation, reason = story.explanation, first_reason(story)
        if explanation.verdict.flagged or explanation.log_odds < explanation.typical_log_odds:
            continue
        in_favour = sum(one.term.versus_typical for one in reasons_of(explanation, against=False))
        if explanation.log_odds - in_favour > story.threshold_log_odds():
            seen.add("decisive lead")
            assert reason.endswith(("looks harmless", "vouches for it", "trustworthy than most"))
        elif explanation.what_if.without_other_reviews.flagged:
            seen.add("thin history")
            assert mentions(reason, "account's history", "vouches")
        else:
            seen.add("neither")
            assert reason == ""
    assert len(seen) == 3


def test_a_computed_prior_is_given_with_the_behaviour_behind_it(build_reviews):
    table = datasets.synthetic(reviews=3000, reviewers=1500, products=20, raw=True).reviews
    snapshot = build_reviews(table)
    highest = snapshot.ids_of(np.argsort(-snapshot.priors[:3000, 1])[:20])
    for story in stories(snapshot, highest):
        reasons = reasons_of(story.explanation, against=True)
        (reason,) = (reason for reason in reasons if reason.term.kind == "prior")
        assert "a rating" in reason.sentence().partition(", because of ")[2]
        assert (
            reason.term.rank < 0.02
            and f"is high ({reason.term.versus_typical:+.2f}" in story.reason()
        )
