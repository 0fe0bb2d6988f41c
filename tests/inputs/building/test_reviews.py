from datetime import date

import numpy as np
import polars as pl
import pytest
import xxhash

from graphexp import datasets
from graphexp.errors import InputError
from graphexp.inputs.building import build_reviews, summary_of
from graphexp.inputs.building.columns.numbering import number_ids
from tests.support.networks import read_review_network

REVIEWS = pl.DataFrame(
    {
        "review_id": ["1", "2", "3"],
        "reviewer_id": ["1", "1", "b"],
        "product_id": ["1", "q", "q"],
        "prior": [0.1, 0.2, 0.3],
    }
)


@pytest.fixture(scope="module")
def raw():
    return datasets.synthetic(reviews=3000, reviewers=1400, products=30, raw=True).reviews


def auc(snapshot):
    count = snapshot.kinds["review"]
    ranks, spam = pl.Series(snapshot.beliefs()[:count, 1]).rank(), snapshot.labels[:count] == 1
    return (ranks.filter(spam).mean() - (spam.sum() + 1) / 2) / (~spam).sum()


@pytest.mark.parametrize("prefix", ["", "é", "a-long-and-shared-start-", "x" * 200])
def test_ids_are_numbered_shorter_first_then_by_bytes(prefix):
    ids = [prefix + end for end in ("b", "10", "é", "9", "b", "B", "a" * 20, "a" * 19 + "0")]
    distinct, numbers = number_ids(pl.Series(ids))
    expected = sorted(set(ids), key=lambda text: (len(text.encode()), text.encode()))
    assert distinct.to_list() == expected
    assert distinct.gather(numbers).to_list() == ids


def test_the_hotels_reach_the_auc_of_speagle_without_their_votes(shared_data, tmp_path):
    snapshot = build_reviews(shared_data / "raw/yelpchi_hotels.txt", layout="yelpchi", out=tmp_path)
    assert snapshot.kinds == {"review": 5854, "reviewer": 5026, "product": 72}
    assert summary_of(snapshot).counts["spam reviews"] == 778
    assert snapshot.table("reviews").columns[3:] == ["rating", "time", "_label"]
    assert auc(snapshot) >= 0.69


def test_the_other_public_files_give_their_counts(shared_data):
    folder = shared_data / "raw"
    amazon, _ = read_review_network(folder / "amazon_2018_ratings.csv", layout="amazon-2018")
    assert amazon.kinds == {"review": 546, "reviewer": 535, "product": 22}
    bitcoin, summary = read_review_network(
        folder / "bitcoin_otc_network.csv", labels=folder / "bitcoin_otc_gt.csv", layout="bitcoin"
    )
    assert bitcoin.kinds == {"review": 35592, "reviewer": 4814, "product": 5858}
    assert summary.counts["labelled reviewers"] + summary.rules["unknown_reviewer_labels"] == 316


def test_row_order_does_not_change_the_snapshot(raw, tmp_path):
    rows = pl.concat([raw, raw.head(20).with_columns(label=pl.lit("spam"))]).drop("review_id")
    shuffled = rows.sample(fraction=1, shuffle=True, seed=0)
    assert (
        build_reviews(rows, out=tmp_path / "a").id == build_reviews(shuffled, out=tmp_path / "b").id
    )


def test_labels_enter_neither_priors_nor_beliefs(raw, tmp_path):
    labelled = build_reviews(raw, out=tmp_path / "a")
    blind = build_reviews(raw.drop("label"), out=tmp_path / "b")
    np.testing.assert_array_equal(labelled.log_beliefs, blind.log_beliefs)
    assert auc(labelled) > 0.7


def test_any_rating_scale_gives_the_same_priors(raw):
    stars, _ = read_review_network(raw)
    for rating in (pl.col("rating") * 5 - 15, pl.col("rating") / 10):
        rescaled, _ = read_review_network(raw.with_columns(rating))
        np.testing.assert_array_equal(rescaled.priors, stars.priors)
    with pytest.raises(InputError, match="outside --rating-scale 1 4"):
        read_review_network(raw, rating_scale=(1, 4))


def test_given_priors_are_kept_and_only_the_rest_computed(raw):
    rows = raw.with_columns(prior=pl.when(pl.col("review_id") == "r0").then(0.75))
    network, summary = read_review_network(rows)
    assert network.priors[0, 1] == 0.75
    assert np.isnan(network.features.values[0]).all()
    tails = network.features.scores[1, : len(network.features.names["review"])]
    assert network.priors[1, 1] == pytest.approx(1 - np.sqrt(np.mean(tails**2)), abs=1e-6)
    assert summary.rules["computed_review_priors"] == 2999
    assert "burstiness" in summary.features["reviewer"]


def test_reviews_with_nothing_to_judge_by_get_a_warning():
    _, summary = read_review_network(REVIEWS.drop("prior"))
    assert "no prior, rating or date" in summary.warnings[0]


def test_a_derived_id_outlasts_added_rows_and_releases():
    row = {"user": "u", "item": "p", "rating": 5, "date": date(2020, 1, 1)}
    alone, _ = read_review_network(pl.DataFrame([row]))
    assert alone.ids[0] == xxhash.xxh3_64_hexdigest(b"u\0p\0%d\0%d\0" % (5e6, 1577836800e6))
    more, summary = read_review_network(pl.DataFrame([row | {"rating": 1}, row, row]))
    assert {alone.ids[0], alone.ids[0] + "-2"} < set(more.ids)
    assert summary.rules["second_reviews"] == 2


def test_a_repeated_review_is_kept_once_and_counted():
    network, summary = read_review_network(pl.concat([REVIEWS, REVIEWS.head(2)]))
    assert network.kinds["review"] == 3
    assert summary.rules["repeated_review_ids"] == 2


def test_a_review_given_two_ways_stops_until_a_flag_chooses():
    rows = pl.concat([REVIEWS, REVIEWS.head(1).with_columns(prior=0.9)])
    with pytest.raises(InputError, match=r"review '1' .*'0.1'.*row 1.*'0.9'.*row 4.*--repeats"):
        read_review_network(rows)
    for repeats, prior in (("first", 0.1), ("last", 0.9)):
        network, summary = read_review_network(rows, repeats=repeats)
        assert (network.priors[0, 1], summary.rules["conflicting_review_ids"]) == (prior, 1)


def test_priors_for_unknown_ids_are_counted_and_missing_ones_neutral():
    network, summary = read_review_network(REVIEWS, reviewers={"id": ["b", "z"], "prior": [0.2, 1]})
    assert network.priors[3:5, 1].tolist() == [0.5, 0.2]
    assert summary.rules["unknown_reviewer_priors"] == summary.rules["neutral_reviewer_priors"] == 1


def test_a_table_that_matches_no_id_is_refused():
    with pytest.raises(InputError, match=r"none of its ids.*product.*'01'"):
        read_review_network(REVIEWS, products={"product_id": ["01"], "prior": [0.2]})


@pytest.mark.parametrize(
    ("labels", "options", "expected"),
    [
        ({"review_id": [1, 3], "label": ["Fake", "real"]}, {}, [1, -1, 0]),
        ({"user_id": [1], "is_spam": [True]}, {}, [1, 1, -1]),
        ({"user": [1], "item": ["q"], "label": [1.0]}, {}, [-1, 1, -1]),
        ({"id": ["b"], "label": [0]}, {}, [-1, -1, 0]),
        ({"id": [1], "label": ["+1"]}, {"labels_by": "reviewer", "spam_label": -1}, [0, 0, -1]),
        (
            {"review": [1, 2, 3], "label": [-1, 0, 1]},
            {"spam_label": 1, "genuine_label": -1},
            [0, -1, 1],
        ),
    ],
)
def test_labels_may_come_apart_and_be_partial(labels, options, expected):
    assert read_review_network(REVIEWS, labels=labels, **options)[0].labels[:3].tolist() == expected


def test_label_ids_that_fit_reviews_and_reviewers_stop():
    with pytest.raises(InputError, match="--labels-by"):
        read_review_network(REVIEWS, labels={"id": ["1"], "label": ["spam"]})


def test_a_detectors_verdicts_are_kept():
    network, summary = read_review_network(
        REVIEWS.with_columns(flagged=pl.Series(["Y", None, "0"]))
    )
    assert network.flagged.tolist() == [True, False, False]
    assert summary.rules["unscored_reviews"] == 1


def test_further_columns_are_kept_typed_and_long_text_left_out():
    own = {
        "votes": ["1", "NA", "3.0"],
        "price": ["1,5", "2", "3"],
        "zip": ["01234", "5", "6"],
        "_id": ["x", "y", "z"],
        "^a.*$": [None] * 3,
        "essay": ["word " * 60, "", ""],
    }
    network, summary = read_review_network(REVIEWS.hstack(pl.DataFrame(own)))
    kept = network.tables["reviews"][:, 4:]
    assert kept.schema == {
        "own_id": pl.String,
        "price": pl.Float64,
        "votes": pl.Int64,
        "zip": pl.String,
    }
    assert any("left out: 'essay'" in note for note in summary.notes)


@pytest.mark.parametrize(
    ("name", "cells", "stays_text"),
    [
        ("os", ["1.1", "1.10", "2"], True),
        ("os", ["1.9", "1.10", "2.0"], True),
        ("appVersion", ["1.10", "1.11", "1.20"], True),
        ("conversion", ["1.10", "1.11", "1.20"], False),
        ("price", ["4.5", "4.50", "4.05"], False),
        ("price", ["4.5", "4.25", "4.0"], False),
    ],
)
def test_versions_stay_text_and_measurements_become_numbers(name, cells, stays_text):
    network, _ = read_review_network(REVIEWS.hstack(pl.DataFrame({name: cells})))
    expected = cells if stays_text else list(map(float, cells))
    assert sorted(network.tables["reviews"][name]) == sorted(expected)


def test_potentials_take_epsilons_or_matrices():
    network, _ = read_review_network(
        REVIEWS, reviewer_epsilon=0.25, potentials={"product": [[3, 1], [2, 4]]}
    )
    assert network.detector.potentials["reviewer"].tolist() == [[0.75, 0.25], [0.25, 0.75]]
    assert network.detector.potentials["product"].tolist() == [[3, 1], [2, 4]]
    with pytest.raises(InputError, match="--product-epsilon is 2"):
        read_review_network(REVIEWS, product_epsilon=2)


def test_a_failed_build_leaves_the_earlier_snapshot_whole(tmp_path):
    build_reviews(REVIEWS, out=tmp_path / "out")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(InputError):
        build_reviews(REVIEWS.with_columns(prior=2), out=tmp_path / "out")
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
