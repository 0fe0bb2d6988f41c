"""An explanation says if its tree gives another verdict, and which size gives the same."""

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import FreshReview
from graphexp.common.options import MAX_SIZE
from tests.support.audited import fraud_graph
from tests.support.graphs import random_network


def agrees(explanation):
    tree = explanation.trees[0]
    if tree.belief == pytest.approx(explanation.belief, rel=1e-6, abs=0):
        return True
    if explanation.HasField("verdict"):
        return (tree.belief[1] >= explanation.verdict.threshold) == explanation.verdict.flagged
    on_tree, on_graph = (
        np.flatnonzero(np.array(belief) > (1 - 1e-9) * max(belief)).tolist()
        for belief in (tree.belief, explanation.belief)
    )
    return on_tree == on_graph or min(len(on_tree), len(on_graph)) > 1


def checked_sizes(snapshot, targets, threshold=None, **options):
    """Returns the agreeing sizes, each of which is compared with a request for every size."""
    explanations = graphexp.explain(snapshot, targets, threshold=threshold, **options)
    assert [each.HasField("agreeing_size") for each in explanations] == [
        not agrees(each) for each in explanations
    ]
    marked = [at for at, each in enumerate(explanations) if each.HasField("agreeing_size")]
    expected = dict.fromkeys(marked, 0)
    for size in range(MAX_SIZE, 0, -1):
        again = graphexp.explain(
            snapshot, [targets[at] for at in marked], size=size, threshold=threshold
        )
        expected |= {at: size for at, each in zip(marked, again, strict=True) if agrees(each)}
    assert {at: explanations[at].agreeing_size for at in marked} == expected
    return set(expected.values())


def first_ids(snapshot, count):
    return snapshot.ids_of(snapshot.default_targets()[:count]).to_list()


@pytest.mark.parametrize(
    "options", [{}, {"method": "ge-l"}, {"method": "exact", "size": 3}, {"tolerance": 0.5}], ids=str
)
def test_the_size_is_the_smallest_at_which_a_reviews_tree_agrees(reviews, options):
    assert len(checked_sizes(reviews, first_ids(reviews, 300), **options)) > 1


def test_a_fresh_review_and_a_callers_threshold_are_searched_alike(reviews):
    fresh = [FreshReview(reviewer_id="new", product_id="p1", prior=n / 20) for n in range(1, 20)]
    assert checked_sizes(reviews, fresh, threshold=0.2, size=2)


def test_in_other_graphs_the_top_class_must_agree_and_sometimes_no_size_does(built, tmp_path):
    snapshot = fraud_graph(tmp_path)
    sizes = checked_sizes(snapshot, first_ids(snapshot, 1000))
    assert 0 in sizes and max(sizes) > 7
    snapshot, _, ids = built(random_network(0, classes=4))
    assert checked_sizes(snapshot, ids, size=1)


def test_a_review_right_on_the_threshold_is_not_moved_off_it_by_rounding(tmp_path):
    priors = np.linspace(0.1, 0.9, 40)
    table = pl.DataFrame({"reviewer": range(40), "product": np.arange(40) // 2, "prior": priors})
    snapshot = graphexp.build_reviews(table, out=tmp_path / "pairs")
    for whole in graphexp.explain(snapshot, first_ids(snapshot, 40)):
        (exact,) = graphexp.explain(snapshot, whole.target_id, threshold=whole.belief[1])
        assert exact.verdict.flagged and not exact.HasField("agreeing_size")
