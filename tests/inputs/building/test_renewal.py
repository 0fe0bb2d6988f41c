"""When a compaction sets the thresholds anew."""

import numpy as np
import pytest

from graphexp import NewReview, build_reviews
from graphexp.engine.live.journal import detector_digest
from graphexp.errors import InputError
from graphexp.inputs.building.folding import compact
from tests.support.detectors import detector
from tests.support.live import archive_events


def lone_reviews(first, priors):
    """Each has an account and a product of its own, so its belief is its prior."""
    return [
        NewReview(review_id=f"r{n}", reviewer_id=f"u{n}", product_id=f"p{n}", prior=prior)
        for n, prior in enumerate(priors, first)
    ]


def build(store, priors, **options):
    ids = [str(n) for n in range(len(priors))]
    table = {"review_id": ids, "reviewer_id": ids, "product_id": ids, "prior": priors}
    return build_reviews(table, out=store, store=True, **options)


def folded(store, first, priors):
    return compact(store, archive_events(store, lone_reviews(first, priors)))


def test_a_tiny_first_export_does_not_fix_the_threshold_for_good(tmp_path):
    first = build(tmp_path, np.linspace(0.01, 0.3, 20))
    assert folded(tmp_path, 0, np.linspace(0.01, 0.5, 200)).threshold == first.threshold
    grown = folded(tmp_path, 200, np.linspace(0.01, 0.5, 400))
    assert grown.reach_threshold(grown.default_targets()).mean() == pytest.approx(0.1, abs=0.005)
    # What counts is the size that it was set on, and not that of the last compaction.
    assert folded(tmp_path, 600, np.linspace(0.01, 0.9, 700)).threshold == grown.threshold
    assert folded(tmp_path, 1300, np.linspace(0.01, 0.9, 700)).threshold > grown.threshold


@pytest.mark.parametrize("share", [0.1, None])
def test_a_detectors_thresholds_hold_its_share_of_the_arrivals(share, tmp_path):
    content = detector(thresholds=((1, 0.45), (2, 0.3))) | {"version": 2, "share": share}
    first = build(tmp_path, [0.1], detector=content)
    assert first.info().detector.share == (share or 0)
    steady = folded(tmp_path, 0, np.linspace(0, 0.51, 600))  # Chance explains this much more.
    assert steady.detector.thresholds == first.detector.thresholds
    priors = np.linspace(0, 0.9, 600)
    drifted = folded(tmp_path, 600, priors)
    assert detector_digest(drifted) == detector_digest(first)
    if share is None:
        assert drifted.detector.thresholds == first.detector.thresholds
        return
    assert drifted.reach_threshold(drifted.default_targets()).sum() == 120
    odds = [belief / (1 - belief) for belief in drifted.detector.thresholds.beliefs]
    assert odds[0] / odds[1] == pytest.approx((0.45 / 0.55) / (0.3 / 0.7))


def test_the_beliefs_of_an_earlier_detector_set_no_threshold(tmp_path):
    build(tmp_path, [0.1])
    folded(tmp_path, 0, np.linspace(0, 0.9, 600))
    content = detector() | {"version": 2, "share": 0.1}
    swapped = build_reviews(base=tmp_path, detector=content, out=tmp_path)
    assert folded(tmp_path, 600, [0.5]).detector.thresholds == swapped.detector.thresholds


@pytest.mark.parametrize(
    "field",
    [{"share": 10}, {"calibrated": 1}, {"centring": "0.1"}, {"resting_priors": {"device": 0}}],
)
def test_a_wrong_field_of_version_2_is_named(field, tmp_path):
    with pytest.raises(InputError, match=f"damaged: {next(iter(field))}"):
        build(tmp_path, [0.1], detector=detector() | {"version": 2} | field)
