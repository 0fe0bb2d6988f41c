"""`tune` from end to end, on seeded reviews."""

import json
import shlex
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import build_reviews, run_audit, tune
from graphexp.cli.audit import audit
from graphexp.cli.build import build
from graphexp.cli.compare import compare
from graphexp.cli.tune import tune as tune_command
from graphexp.engine.audit.labels.training import account_draws
from graphexp.errors import InputError
from graphexp.tuning.corpus import TRAINING_SHARE
from tests.support.commands import invoke
from tests.support.detectors import labelled_reviews
from tests.support.messages import mentions

TABLE = labelled_reviews()
IS_HELD_OUT = pl.Series(account_draws(TABLE["reviewer_id"], 0) >= TRAINING_SHARE)
UNDATED = TABLE.drop("time")


@pytest.fixture(scope="module")
def snapshot(tmp_path_factory):
    return build_reviews(TABLE, out=tmp_path_factory.mktemp("plain"))


@pytest.fixture(scope="module")
def tuned(snapshot, tmp_path_factory):
    folder = tmp_path_factory.mktemp("tuned")
    return tune(snapshot, out=folder), folder


def tune_table(table, folder, random_labels=False, **options):
    snapshot = build_reviews(table, random_labels=random_labels, out=folder / "snapshot")
    return snapshot, tune(snapshot, out=folder, **options)


def check_audit_has(figures, cleared, snapshot, folder, **options):
    ids = pl.read_parquet(folder / "held-out.parquet")["review_id"].to_list()
    report = run_audit(snapshot, ids=ids, **options)
    assert report.overall.flagged == figures.flags
    audited = report.auc, 1 - report.overall.rate, report.overall.false_positive_rate
    assert audited == pytest.approx((figures.auc, figures.spam_caught, figures.genuine_flagged))
    for ours, group in zip(figures.by_reviewer_degree, report.by_reviewer_degree, strict=True):
        assert (ours.spam_missed, ours.genuine_flagged) == (
            group.false_negatives,
            group.false_positives,
        )
    assert cleared in ([], [share.rate for share in report.fragility.cleared])
    return report


def test_building_with_a_file_and_auditing_the_held_out_accounts_gives_its_figures(
    snapshot, tuned, tmp_path
):
    report, folder = tuned
    before = check_audit_has(report.current.figures, report.current.cleared, snapshot, folder)
    assert "run `graphexp tune" in before.findings[0]
    assert set(report.choices) == {"most-caught", "even"}
    for goal, choice in report.choices.items():
        built = build_reviews(TABLE, detector=folder / f"{goal}.json", out=tmp_path / goal)
        after = check_audit_has(choice.figures, choice.cleared, built, folder)
        assert after.overall.flagged == before.overall.flagged
        assert choice.differences.spam_caught.low > 0 and "links" in choice.columns
        assert mentions(after.findings[-1], "none", "audited accounts")
    assert report.choices["even"].figures.gap < report.current.figures.gap / 3
    assert report.choices["even"].more_established_flags > 0


def test_an_audit_says_if_its_labels_trained_the_detector(tuned, tmp_path):
    detector = tuned[1] / "even.json"
    report = run_audit(build_reviews(TABLE, detector=detector, out=tmp_path))
    assert (report.trained_on.count, report.trained_on.total) == ((~IS_HELD_OUT).sum(), len(TABLE))
    assert mentions(report.findings[0], "trained", "flatter")
    others = TABLE.with_columns(product_id="other" + pl.col("product_id"))
    assert not run_audit(build_reviews(others, detector=detector, out=tmp_path)).HasField(
        "trained_on"
    )


def test_the_same_seed_gives_the_same_files_and_the_printed_commands_work(
    snapshot, tuned, tmp_path
):
    result = invoke(tune_command, "--snapshot", snapshot.path, "--out", tmp_path)
    for path in tuned[1].iterdir():
        assert (tmp_path / path.name).read_bytes() == path.read_bytes()
    assert "Trying learned priors" in result.stderr
    assert "Who pays" in result.stdout
    commands = {"build": build, "audit": audit, "compare": compare}
    printed = [line for line in result.stdout.splitlines() if line.startswith("  graphexp ")]
    for line in printed:
        _, name, *words = shlex.split(line)
        last = invoke(commands[name], *words)
    for goal in ("most-caught", "even"):
        assert graphexp.open_audit(tmp_path / f"{goal}-after").report.snapshot.detector.name == goal
    assert "better" in last.stdout


def test_held_out_labels_shape_no_detector(tuned, tmp_path):
    is_kept = ~IS_HELD_OUT | (pl.int_range(pl.len()) % 50 > 0)
    other_labels = pl.when(is_kept).then("label").otherwise(pl.lit("genuine"))
    tune_table(TABLE.with_columns(other_labels), tmp_path)
    for name in ("most-caught.json", "even.json"):
        assert (tmp_path / name).read_bytes() == (tuned[1] / name).read_bytes()


def test_later_reviews_are_judged_on_arrival_and_show_a_signal_that_has_faded(tuned, tmp_path):
    later = tuned[0].later
    assert [result.name for result in later.results] == ["current", "most-caught", "even"]
    current_flags, *flags = (result.figures.flags for result in later.results)
    assert all(0.9 * current_flags < count <= current_flags for count in flags)  # Some tie.
    assert later.results[1].differences.spam_caught.low > 0
    is_later = pl.col("time") > pl.lit(later.after).str.to_datetime().cast(TABLE["time"].dtype)
    on_arrival = TABLE.sort("time", pl.col("review_id").str.slice(1).cast(int)).with_columns(
        is_first=pl.col("reviewer_id").is_first_distinct()
    )
    held_out = TABLE.filter(IS_HELD_OUT)["review_id"].implode()
    first_reviews = on_arrival.filter(is_later, "is_first", pl.col("review_id").is_in(held_out))
    first_group = later.results[0].figures.groups[0]
    assert first_group.spam + first_group.genuine == len(first_reviews)
    shift = pl.when(is_later).then(-2).otherwise(0.7) * (pl.col("label") == "spam")
    faded = TABLE.with_columns(pl.col("links") + shift)
    _, report = tune_table(faded, tmp_path)
    assert report.later.results[1].figures.auc < later.results[1].figures.auc - 0.1
    assert "less on later reviews" in report.objections["most-caught"]
    assert not (tmp_path / "most-caught.json").exists()


def test_a_detector_applies_without_the_fitting_library(snapshot, tuned, tmp_path):
    program = f"""
import sys
sys.modules["sklearn"] = sys.modules["scipy"] = None
import graphexp
base, folder = {str(snapshot.path)!r}, {str(tmp_path)!r}
detector = {str(tuned[1] / "even.json")!r}
print(graphexp.build_reviews(base=base, detector=detector, out=folder).info())
graphexp.tune(base, out=folder)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "learned_priors: true" in done.stdout
    assert "pip install '.[tune]'" in done.stderr


def test_with_shuffled_labels_nothing_is_recommended_and_old_files_go(tmp_path):
    """`python -m benchmarks tune` does this twenty times on YelpChi."""
    for seed in range(2):
        (tmp_path / "even.json").write_text("from an earlier run")
        shuffled = UNDATED.with_columns(pl.col("label").shuffle(seed))
        _, report = tune_table(shuffled, tmp_path, seed=seed)
        assert (report.choices, set(report.objections)) == ({}, {"most-caught", "even"})
        assert [path.name for path in tmp_path.glob("*.json")] == ["report.json"]
        assert json.loads((tmp_path / "report.json").read_text())["format_version"] == 1


@pytest.mark.parametrize("gives_weights", [True, False])
def test_labels_that_favour_the_flagged_reviews_are_weighed(gives_weights, tmp_path):
    table = labelled_reviews(24_000).drop("time")
    whole = build_reviews(table, out=tmp_path / "whole")
    flagged = whole.beliefs()[whole.find_all(table["review_id"]), 1] >= whole.threshold
    chances = np.where(flagged, 1, 0.3)
    is_drawn = pl.Series(np.random.default_rng(0).random(len(table)) < chances)
    sample = table.with_columns(pl.when(is_drawn).then("label"))
    if gives_weights:
        sample = sample.with_columns(label_weight=pl.when(is_drawn).then(pl.Series(1 / chances)))
    snapshot, report = tune_table(sample, tmp_path, random_labels=not gives_weights)
    assert (report.weighted, report.reweighted) == (True, not gives_weights)
    choice, detector = report.choices["most-caught"], tmp_path / "most-caught.json"
    built = build_reviews(base=snapshot, detector=detector, out=tmp_path / "built")
    check_audit_has(choice.figures, choice.cleared, built, tmp_path)
    ids = pl.read_parquet(tmp_path / "held-out.parquet")["review_id"].to_list()
    truth = run_audit(build_reviews(base=whole, detector=detector, out=tmp_path / "true"), ids=ids)
    assert choice.figures.spam_caught == pytest.approx(1 - truth.overall.rate, abs=0.04)


def test_a_teams_own_detector_is_the_one_to_beat_and_leaks_are_refused(tmp_path):
    is_spam = pl.col("label") == "spam"
    table = UNDATED.rename({"links": "detector_score"}).with_columns(
        votes=pl.when(is_spam).then(0).otherwise("noise"), removed=pl.when(is_spam).then(1)
    )
    snapshot, report = tune_table(table, tmp_path, top=0.2, ignore=["noise"], groups=[1, 3])
    assert {each.column: each.reason.split(",")[0] for each in report.refused_columns} == {
        "removed": "where it is missing",
        "votes": "where it is above 0.500",
    }
    assert report.current.is_own
    check_audit_has(report.current.figures, [], snapshot, tmp_path, top=0.2)
    assert report.choices["most-caught"].columns == ["detector_score"]
    assert [group.name for group in report.current.figures.groups] == ["1-2", "3+"]
    assert "The reviews have no times" in report.notes[0]
    trusting = tune(snapshot, out=tmp_path, trust=["removed"])
    assert "removed" in trusting.choices["most-caught"].columns


def test_too_few_labels_are_told_with_the_number_that_is_needed(tmp_path):
    def first_labels(count):
        return UNDATED.with_columns(
            pl.when(pl.int_range(pl.len()).shuffle(0) < count).then("label")
        )

    with pytest.raises(
        InputError, match=r"takes 150 spam labels.*Label about [\d,]+ more"
    ) as error:
        tune_table(first_labels(500), tmp_path, random_labels=True)
    more = int(str(error.value).split("about ")[1].split()[0].replace(",", ""))
    _, report = tune_table(first_labels(500 + 1.3 * more), tmp_path, random_labels=True)
    assert "150 spam labels of accounts with" in report.objections["even"]
    assert not any("by group" in candidate.name for candidate in report.candidates)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda table: table.drop("label"), {}, "no labels.*150 spam labels"),
        (
            lambda table: table.with_columns(
                pl.when(pl.col("noise") > 0).then("label"), flagged="noise"
            ),
            {},
            "label a random sample",
        ),
        (
            lambda table: table.with_columns(prior=(pl.col("label") == "spam").cast(int)),
            {},
            "given prior.*label away.*--trust prior",
        ),
        (None, {"ignore": ["link"]}, "--ignore names 'link'.*'links'"),
        (None, {"groups": [2, 3]}, "rise from 1"),
        (None, {"seed": -1}, "whole number from 0"),
        (None, {"top": 2}, "top is 2"),
    ],
)
def test_what_cannot_be_tuned_is_refused_with_a_remedy(
    change, options, message, snapshot, tmp_path
):
    if change:
        snapshot = build_reviews(change(UNDATED), out=tmp_path / "snapshot")
    with pytest.raises(InputError, match=message):
        tune(snapshot, out=tmp_path / "out", **options)


def test_neither_an_audits_folder_nor_another_graph_is_taken(snapshot, tmp_path):
    run_audit(snapshot, ids=["r0"], out=tmp_path / "audit")
    with pytest.raises(InputError, match="not a tuning's"):
        tune(snapshot, out=tmp_path / "audit")
    edges = {"source": ["a"], "target": ["b"]}
    graph = graphexp.build_graph(edges, classes=["x", "y"], out=tmp_path / "graph")
    with pytest.raises(InputError, match="not a review network"):
        tune(graph, out=tmp_path / "out")


def test_on_yelpchi_both_choices_meet_their_targets(shared_data, tmp_path):
    source = shared_data / "yelpchi" / "metadata.gz"
    snapshot = build_reviews(source, layout="yelp-metadata", out=tmp_path / "snapshot")
    report = tune(snapshot, out=tmp_path)
    before, most, even = report.current.figures, *(one.figures for one in report.choices.values())
    assert most.auc >= before.auc + 0.02 and most.spam_caught >= 1.08 * before.spam_caught
    assert even.gap <= 0.05 and even.spam_caught >= 0.97 * before.spam_caught
