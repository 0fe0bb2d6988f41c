"""The hand-written regression and AUC agree with scikit-learn, and the statistics with SciPy.

Run with `-rP` to see the largest difference in each case.
"""

import numpy as np
import polars as pl
import pytest
import scipy

from graphexp import build_reviews, datasets, open_audit, run_audit
from graphexp.engine.audit.slices.search import (
    FALSE_DISCOVERY_RATE,
    MOST_REPORTED_SLICES,
    adjust_p_values,
    candidate_slices,
    find_slices,
)
from graphexp.engine.audit.statistics.logistic import fit_logistic, standardised
from graphexp.engine.audit.statistics.uncertainty import student_quantile
from tests.engine.audit.simulation import simulate
from tests.support import scikit_learn

# Weights are rounded to five decimals, which alone moves them by up to 5e-6.
WEIGHT_TOLERANCE = 6e-6
# A report gives p-values to four significant digits.
REPORTED_P_TOLERANCE = 5e-4


def assert_same_weights(ours: list[float], theirs: list[float]) -> None:
    print(f"largest difference {np.abs(np.subtract(ours, theirs)).max():.2e}")
    assert ours == pytest.approx(theirs, rel=0, abs=WEIGHT_TOLERANCE)


def assert_same_p_values(ours: np.ndarray, theirs: np.ndarray, tolerance: float = 1e-12) -> None:
    assert len(ours) == len(theirs)
    positive = theirs > 0
    differences = np.abs(ours[positive] / theirs[positive] - 1)
    print(f"largest relative difference {differences.max(initial=0):.2e}")
    assert ours == pytest.approx(theirs, rel=tolerance, abs=0)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "case",
    ["overlapping", "separated", "partly separated", "constant feature", "twin features", "rare"],
)
def test_the_regression_agrees_with_scikit_learn(case, seed):
    rng = np.random.default_rng(seed)
    pattern_count = 300
    in_tree = rng.integers(2, size=(2, pattern_count))
    log_degrees = np.log(rng.integers(1, 500, size=(2, pattern_count)))
    features = np.vstack([in_tree, log_degrees])
    totals = rng.integers(1, 30, pattern_count)
    rates = scipy.special.expit(
        rng.normal(size=4) @ (features - features.mean(axis=1, keepdims=True))
    )
    if case == "separated":
        rates = np.where(features[2] > 5, 1.0, 0.0)
    elif case == "partly separated":
        rates = np.where(features[2] > 5, 1.0, rates)
    elif case == "constant feature":
        features[3] = np.log(7)
    elif case == "twin features":
        features[1] = features[0]
    elif case == "rare":
        rates = rates / 200
    events = rng.binomial(totals, rates)

    ours = fit_logistic(standardised(features, totals), events, totals)

    outcomes = np.concatenate(
        [np.arange(total) < count for count, total in zip(events, totals, strict=True)]
    )
    assert_same_weights(
        ours, scikit_learn.logistic_fit(np.repeat(features.T, totals, axis=0), outcomes)
    )


@pytest.fixture(scope="module")
def partly_labelled(tmp_path_factory):
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40, seed=4)
    label = pl.when(pl.int_range(pl.len()) % 3 > 0).then("label")
    return build_reviews(
        tables.reviews.with_columns(label=label),
        reviewers=tables.reviewers,
        products=tables.products,
        random_labels=True,
        out=tmp_path_factory.mktemp("partly_labelled") / "snapshot",
    )


@pytest.mark.parametrize(
    ("snapshot_name", "options"),
    [
        ("yelpchi", {}),
        ("reviews", {"top": 0.3}),
        # Trees this small often lack the reviewer or the product, so all four features vary.
        ("partly_labelled", {"size": 2}),
    ],
)
def test_a_reports_weights_are_scikit_learns_on_the_audits_rows(
    request, tmp_path, snapshot_name, options
):
    report = run_audit(request.getfixturevalue(snapshot_name), out=tmp_path, **options)
    stands_for = (pl.len() / pl.col("label").count()).over("flagged")
    rows = open_audit(tmp_path).rows.with_columns(weight=stands_for).drop_nulls("label")
    rows = rows.with_columns(
        pl.col("weight") / pl.col("weight").mean(),
        pl.col("reviewer_degree", "product_degree").cast(pl.Float64).log(),
        pl.col("reviewer_in_tree", "product_in_tree").cast(pl.Float64),
        false_negative=(pl.col("label") == "spam") & ~pl.col("flagged"),
        false_positive=(pl.col("label") == "genuine") & pl.col("flagged"),
        misclassified=(pl.col("label") == "spam") != pl.col("flagged"),
    )
    assert len(report.regressions) == 5
    for regression in report.regressions:
        fitted = rows
        if regression.population != "all":
            fitted = rows.filter(label=regression.population)
        features = fitted.select(weight.feature for weight in regression.weights)
        outcomes = fitted[regression.outcome]
        assert (regression.events, regression.reviews) == (outcomes.sum(), len(outcomes))
        for weight in regression.weights:
            assert weight.constant == (features[weight.feature].n_unique() == 1)
        assert_same_weights(
            [regression.intercept, *(weight.weight for weight in regression.weights)],
            scikit_learn.logistic_fit(
                features.to_numpy(), outcomes.to_numpy(), fitted["weight"].to_numpy()
            ),
        )


def test_weighted_labels_give_scikit_learns_weighted_figures(tmp_path):
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40, seed=4)
    weights = np.random.default_rng(0).choice([1.0, 2.5, 9.0], 6000)
    reviews = tables.reviews.with_columns(label_weight=pl.Series(weights))
    snapshot = build_reviews(reviews, reviewers=tables.reviewers, out=tmp_path / "s")
    report = run_audit(snapshot, out=tmp_path / "a")
    rows = open_audit(tmp_path / "a").rows.join(reviews, on="review_id")
    rows = rows.with_columns(spam=pl.col("label") == "spam")
    for ours, score in (
        (report.auc, scikit_learn.roc_auc),
        (report.average_precision, scikit_learn.average_precision),
    ):
        theirs = score(rows["spam"], rows["belief"], rows["label_weight"])
        assert ours == pytest.approx(theirs, abs=1e-6)

    (fit,) = (each for each in report.regressions if each.population == "spam")
    spam = rows.filter("spam").with_columns(pl.col("reviewer_degree", "product_degree").log())
    features = spam.select(weight.feature for weight in fit.weights).cast(pl.Float64).to_numpy()
    scaled = spam["label_weight"].to_numpy() / weights.mean()
    _, *theirs = scikit_learn.logistic_fit(features, ~spam["flagged"].to_numpy(), scaled)
    assert_same_weights([weight.weight for weight in fit.weights], theirs)


def test_students_quantile_is_scipys_or_slightly_more():
    degrees_of_freedom = np.array([2, 3, 6, 19, 100, 1023])
    ratios = student_quantile(degrees_of_freedom) / scipy.stats.t.ppf(0.975, degrees_of_freedom)
    assert ratios.min() > 0.999 and ratios.max() < 1.05


def ascending_p_values(case: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    no_effect = rng.random(400)
    some_effects = np.append(no_effect, 10 ** rng.uniform(-12, -1, 60))
    cases = {
        "no effect": no_effect,
        "some effects": some_effects,
        "tied": rng.choice(some_effects[::10], 500),
        "all tied": np.full(50, 0.01 * rng.random()),
        "zeros and ones": np.append(some_effects, [0, 0, 1, 1]),
        "single": 0.1 * rng.random(1),
    }
    return np.sort(cases[case])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    "case", ["no effect", "some effects", "tied", "all tied", "zeros and ones", "single"]
)
def test_the_correction_agrees_with_scipy(case, seed):
    p_values = ascending_p_values(case, seed)
    theirs = scipy.stats.false_discovery_control(p_values, method="by")
    assert_same_p_values(adjust_p_values(p_values, len(p_values)), theirs)

    # The search keeps only the p-values that could be discoveries, which must not change those.
    ours = adjust_p_values(p_values[p_values <= FALSE_DISCOVERY_RATE], len(p_values))
    assert_same_p_values(ours[ours <= FALSE_DISCOVERY_RATE], theirs[theirs <= FALSE_DISCOVERY_RATE])


@pytest.mark.parametrize("seed", range(5))
def test_the_reported_slices_are_scipys_discoveries_among_all_candidates(seed):
    run = simulate(seed, shared_fate=0.5, extra_misses_in_city_d=0.3, reviewer_count=8000)
    # A second copy of a column ties each of its p-values.
    dimensions = [*run.dimensions, run.cities._replace(column="town")]
    p_values = [
        candidate.p_value
        for population in run.populations
        for candidate in candidate_slices(population, dimensions)
    ]
    theirs = np.sort(scipy.stats.false_discovery_control(p_values, method="by"))
    discoveries = theirs[theirs <= FALSE_DISCOVERY_RATE][:MOST_REPORTED_SLICES]

    slices, comparisons = find_slices(run.populations, dimensions)

    assert comparisons == len(p_values)
    assert len(slices) >= 2
    ours = np.array([found.message.adjusted_p for found in slices])
    assert_same_p_values(ours, discoveries, REPORTED_P_TOLERANCE)
