"""An audit works block by block on mapped files. That changes no figure, and bounds its memory."""

import json
import tracemalloc
from contextlib import contextmanager

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from graphexp import build_reviews, datasets, open_audit, run_audit
from graphexp.common.answers import to_dict
from graphexp.common.audit_options import AuditOptions
from graphexp.engine.audit.grouping.value_groups import Values, by_values
from graphexp.engine.audit.targets.plan import plan_audit
from graphexp.engine.audit.targets.selections import Selection, list_selection
from graphexp.engine.graph import scratch
from graphexp.errors import InputError
from tests.support.audited import fraud_graph, with_campaigns
from tests.support.detectors import STEADY_FEATURES, detector, labelled_reviews


@pytest.fixture
def on_disk(monkeypatch, tmp_path):
    @contextmanager
    def in_blocks_of(rows):
        with monkeypatch.context() as patch, scratch.scratch_space(0, tmp_path):
            patch.setattr(scratch, "BLOCK", rows)
            patch.setattr(scratch, "_LEAST_MAPPED_BYTES", rows)
            yield

    return in_blocks_of


def approximately(value):
    """A report as a dictionary, whose floats may differ in their last digits."""
    if isinstance(value, dict):
        return {key: approximately(part) for key, part in value.items()}
    if isinstance(value, list):
        return list(map(approximately, value))
    return pytest.approx(value, rel=1e-8) if isinstance(value, float) else value


def snapshot_and_options(case, folder):
    if case == "nodes":
        return fraud_graph(folder), {"positive": "fraud", "top": 0.1, "by": ["chain", "degree"]}
    table, rng = labelled_reviews().head(2500), np.random.default_rng(0)
    if case == "campaigns":
        table = with_campaigns().tail(2500)
    is_drawn = pl.Series(rng.random(len(table)) < 0.6)
    built, options = {}, {}
    if case in ("weights", "campaigns"):
        weights = pl.Series(rng.choice([1.0, 2.5], len(table)))
        table = table.with_columns(label=pl.when(is_drawn).then("label"), label_weight=weights)
        options = {"by": ["label_weight", "reviewer_id", "noise"]} if case == "weights" else {}
    elif case == "own scores":
        scores = pl.Series(rng.normal(size=len(table)).round(1))
        label = pl.when(is_drawn | (scores > 1)).then("label")
        table = table.with_columns(label=label, detector_score=scores)
        built = {"random_labels": True}
    else:
        (folder / "detector.json").write_text(json.dumps(detector(STEADY_FEATURES)))
        built, options = (
            {"detector": folder / "detector.json"},
            {"flagged_only": True, "by": ["time"]},
        )
    return build_reviews(table, out=folder / "snapshot", **built), options


@pytest.mark.parametrize("case", ["weights", "campaigns", "own scores", "learned priors", "nodes"])
def test_small_blocks_on_disk_give_the_same_report_and_rows(case, on_disk, tmp_path):
    snapshot, options = snapshot_and_options(case, tmp_path)
    whole = run_audit(snapshot, size=3, out=tmp_path / "whole", **options)
    with on_disk(401):
        in_blocks = run_audit(snapshot, size=3, out=tmp_path / "blocks", **options)
    assert to_dict(in_blocks) == approximately(to_dict(whole))
    assert case != "campaigns" or whole.campaigns.missed_spam.rate > 0
    assert_frame_equal(open_audit(tmp_path / "blocks").rows, open_audit(tmp_path / "whole").rows)


def test_memory_does_not_grow_with_the_reviews(on_disk, tmp_path):
    def peak_bytes(count):
        tables = datasets.synthetic(reviews=count, reviewers=count // 2, products=40, seed=1)
        columns = tables.reviews.select("review_id", "reviewer_id", "product_id", "label", "prior")
        snapshot = build_reviews(columns, out=tmp_path / str(count))
        run_audit(snapshot, ids=["r1"], size=1)  # This loads what is loaded only once.
        with on_disk(4096):
            tracemalloc.start()
            try:
                run_audit(snapshot, size=1, threads=1)
                return tracemalloc.get_traced_memory()[1]
            finally:
                tracemalloc.stop()

    assert peak_bytes(120_000) - peak_bytes(40_000) < 4 * 80_000


def test_the_commonest_of_more_values_than_a_block_holds_are_found_exactly(on_disk):
    texts = pl.Series([f"v{number}" for number in [*range(900), 7, 7, 850, 850, 850, 400]] + [None])
    parts = [texts[start : start + 100] for start in range(0, len(texts), 100)]
    with on_disk(64):
        grouped = by_values(Values("text", len(texts), lambda: iter(parts)), most_groups=5)
    assert grouped.names == ["v0", "v1", "v400", "v7", "v850", "(other)", "(missing)"]
    assert np.bincount(grouped.codes).tolist() == [1, 1, 2, 3, 4, 895, 1]


def test_pages_of_a_selection_follow_each_other_through_ties(on_disk, tmp_path):
    number = pl.int_range(430, eager=True)
    prior = (number % 7).clip(upper_bound=4) / 10 + 0.1
    table = pl.DataFrame({"reviewer_id": number, "product_id": number, "prior": prior})
    snapshot = build_reviews(table, out=tmp_path / "snapshot")
    with on_disk(64):
        plan = plan_audit(snapshot, AuditOptions())
        pages = [list_selection(plan, Selection(), page).reviews for page in range(1, 11)]
    highest_first = np.argsort(-snapshot.log_beliefs[:430, 1], kind="stable")
    listed = [review.review_id for page in pages for review in page]
    assert listed == snapshot.ids_of(highest_first).to_list()


def test_a_folder_that_takes_no_temporary_files_is_named(reviews, on_disk, monkeypatch, tmp_path):
    monkeypatch.setenv(scratch.SCRATCH_VARIABLE, str(tmp_path / "absent"))
    with on_disk(401), pytest.raises(InputError, match=r"absent.*GRAPHEXP_SCRATCH"):
        run_audit(reviews)
