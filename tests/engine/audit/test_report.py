import numpy as np
import polars as pl
import pytest

from graphexp import build_graph, build_reviews, datasets, explain, open_audit, run_audit
from graphexp.errors import InputError, NotFoundError
from tests.support.messages import any_mentions, mentions


def build_synthetic(tmp_path, change=lambda table: table, **options):
    tables = datasets.synthetic(**{"reviews": 6000, "reviewers": 3000, "products": 40, **options})
    return build_reviews(
        change(tables.reviews),
        reviewers=tables.reviewers,
        products=tables.products,
        out=tmp_path / "s",
    )


def degree_weight(report, outcome, population):
    (fit,) = (r for r in report.regressions if (r.outcome, r.population) == (outcome, population))
    return {w.feature: w.weight for w in fit.weights}["reviewer_degree"]


def test_yelpchi_gives_the_reference_values(yelpchi):
    report = run_audit(yelpchi, threshold=0.0134, beam=1)
    missed = [(g.min_degree, g.false_negatives, g.spam) for g in report.by_reviewer_degree]
    assert missed == [(1, 4494, 6781), (2, 1332, 1332), (3, 642, 642), (6, 130, 130), (11, 34, 34)]
    assert (report.auc, report.average_precision) == pytest.approx((0.7658, 0.3017), abs=5e-5)
    assert report.misses.by_account_history == 282
    assert [w.feature for w in report.regressions[0].weights if w.constant] == ["reviewer_in_tree"]
    assert degree_weight(report, "false_negative", "all") < 0
    assert degree_weight(report, "false_negative", "spam") > 1
    assert (report.blind_spot.inside.count, report.blind_spot.inside.total) == (2138, 2138)
    assert "prolific reviewers" in report.findings[0] and "2,138 of 2,138" in report.findings[0]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("blind_spot", [True, False])
def test_the_blind_spot_is_reported_only_where_there_is_one(tmp_path, blind_spot, seed):
    report = run_audit(
        build_synthetic(
            tmp_path, reviews=30_000, reviewers=14_000, blind_spot=blind_spot, seed=seed
        )
    )
    assert sum(group.spam for group in report.by_reviewer_degree[2:]) > 100
    assert report.HasField("blind_spot") == blind_spot
    assert any("prolific" in finding for finding in report.findings) == blind_spot


def test_the_report_agrees_with_its_rows_and_with_explain(reviews, tmp_path):
    report = run_audit(reviews, top=0.2, out=tmp_path)
    rows = open_audit(tmp_path).rows
    assert rows["flagged"].sum() == 1200 == (rows["belief"] >= report.threshold * (1 - 1e-12)).sum()
    assert report.mean_distance == pytest.approx(rows["distance"].mean())
    assert sum(b.count for b in report.distances.bins) == report.targets == len(rows)
    for column in ("reviewer_degree", "product_degree"):
        for group in getattr(report, f"by_{column}"):
            members = rows.filter(pl.col(column).is_between(group.min_degree, group.max_degree))
            spam = members.filter(label="spam")["flagged"]
            genuine = members.filter(label="genuine")["flagged"]
            assert group.targets == len(members)
            assert (group.spam, group.false_negatives) == (len(spam), (~spam).sum())
            assert (group.genuine, group.false_positives) == (len(genuine), genuine.sum())
            assert group.HasField("rate") == group.HasField("interval") == (len(spam) > 0)
    for point in report.by_threshold:
        below = rows.filter(pl.col("belief") < point.threshold * (1 - 1e-12), label="spam")
        assert point.overall.false_negatives == len(below)
    sample = rows[::97]
    explanations = explain(reviews, sample["review_id"], threshold=report.threshold)
    for row, explanation in zip(sample.to_dicts(), explanations, strict=True):
        assert row["tree"] == [
            {"id": node.id, "kind": node.kind, "parent": node.parent}
            for node in explanation.trees[0].nodes
        ]
        for name in set(explanation.features.DESCRIPTOR.fields_by_name) - {"links"}:
            assert row[name] == getattr(explanation.features, name)
        assert row["flagged"] == explanation.verdict.flagged
    worst = next(case for case in report.worst_cases if case.reason == "false_negative")
    assert worst.explanation.belief[1] == pytest.approx(rows.filter(label="spam")["belief"].min())


def test_the_report_does_not_depend_on_the_threads(reviews):
    assert run_audit(reviews, threads=1, beam=32) == run_audit(reviews, threads=3, beam=32)


def test_ties_at_the_top_share_are_all_flagged(tmp_path):
    table = pl.DataFrame(
        {
            "reviewer": list("abcdefghij"),
            "product": list("abcdefghij"),
            "prior": [0.9] * 3 + [0.1] * 7,
        }
    )
    report = run_audit(build_reviews(table, out=tmp_path / "s"))
    assert report.overall.flagged == 3
    assert mentions(report.rule, "top 10%", "ties", "3 of 10")
    assert mentions(report.findings[0], "tie", "30.0%")


def test_a_flagged_column_decides_whatever_the_threshold(tmp_path):
    snapshot = build_synthetic(
        tmp_path, lambda table: table.with_columns(flagged=pl.col("label") == "spam")
    )
    report = run_audit(snapshot, threshold=0.5)
    assert (report.confusion.false_negatives, report.confusion.false_positives) == (0, 0)
    assert "flagged column" in report.rule
    assert explain(snapshot, "r0")[0].verdict.from_detector


def test_without_labels_it_gives_flag_rates_and_says_what_it_cannot_tell(tmp_path):
    report = run_audit(build_synthetic(tmp_path, lambda table: table.drop("label")))
    assert not (
        report.HasField("confusion") or report.regressions or report.overall.HasField("rate")
    )
    assert report.overall.flag_rate == pytest.approx(0.1)
    assert "cannot tell" in report.findings[0]


def test_a_few_unlabelled_reviews_are_counted_and_left_out_of_the_rates(tmp_path):
    most = pl.when(pl.int_range(pl.len()) >= 3).then("label")
    report = run_audit(build_synthetic(tmp_path, lambda table: table.with_columns(label=most)))
    assert report.overall.unlabelled == 3 and report.overall.HasField("rate")
    assert any_mentions(report.findings, "3 reviews", "no label", "left out")


def test_flagged_reviews_alone_give_counts_but_no_rates(reviews):
    report = run_audit(reviews, flagged_only=True)
    assert (
        report.targets == report.confusion.true_positives + report.confusion.false_positives == 600
    )
    assert not report.overall.HasField("rate") and not report.slices
    empty = run_audit(reviews, flagged_only=True, threshold=1, by=["product_id"])
    assert "nothing to report" in empty.findings[0]


def test_rates_by_any_column(tmp_path):
    number = pl.int_range(pl.len())
    extras = {
        "city": pl.when(number % 3 > 0).then(pl.format("=city {}", number % 3)),
        "price": number * 1.5,
        "time": pl.date(2020, number % 12 + 1, number % 25 + 1),
        "joined": pl.date(2000 + number % 10, number % 12 + 1, number % 28 + 1),
        "code": pl.format("c{}", number % 150),
    }
    report = run_audit(
        build_synthetic(tmp_path, lambda table: table.with_columns(**extras)), by=list(extras)
    )
    city, price, time, joined, code = (
        {g.name: g.targets for g in b.groups} for b in report.by_column
    )
    assert city == {"=city 1": 2000, "=city 2": 2000, "(missing)": 2000}
    assert (next(iter(price)), set(price.values())) == ("0 to 1123.5", {750})
    assert time == {f"2020-{month:02}": 500 for month in range(1, 13)}
    assert joined == {str(year): 600 for year in range(2000, 2010)}
    assert (len(code), code["(other)"]) == (101, 2000)


def test_values_that_differ_get_groups_of_different_names(tmp_path):
    def rows(first, versions):
        accounts = np.arange(first, first + len(versions))
        close = 1 + accounts * 1e-14
        return {"user": accounts, "item": accounts, "prior": close / 2, "os": versions, "x": close}

    base = build_reviews(rows(0, ["1.1", "1.10", "1.2"]), out=tmp_path / "base")
    snapshot = build_reviews(rows(3, ["1.20"]), base=base, out=tmp_path / "s")
    versions, close = run_audit(snapshot, by=["os", "x"]).by_column
    assert [group.name for group in versions.groups] == ["1.1", "1.10", "1.2", "1.20"]
    assert len({group.name for group in close.groups}) == 4


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"threshold": 0.1, "top": 0.1}, "choose one"),
        ({"threshold": np.nan}, "threshold"),
        ({"top": 1.5}, "top"),
        ({"by": ["_prior"]}, "no column"),
        ({"by": "city"}, "list of strings"),
        ({"ids": []}, "empty"),
        ({"threads": 0}, "threads"),
        ({"out": __file__}, "Cannot write"),
    ],
)
def test_a_wrong_option_is_named(reviews, wrong, words):
    with pytest.raises(InputError, match=words):
        run_audit(reviews, **wrong)


def test_listed_ids_are_audited_once_each_and_an_unknown_one_is_named(reviews):
    ids = [f"r{n}" for n in range(5500)]
    assert run_audit(reviews, ids=pl.Series(ids[::-1] + ids[:9])).targets == 5500
    with pytest.raises(NotFoundError, match="'nobody'"):
        run_audit(reviews, ids=[*ids, "nobody"])


def test_any_other_graph_is_audited_by_its_top_class(tmp_path):
    nodes = pl.DataFrame(
        {
            "node_id": list("abcd"),
            "observed": ["x", None, None, None],
            "label": ["x", "x", "y", None],
        }
    )
    snapshot = build_graph(
        pl.DataFrame({"source": list("aaa"), "target": list("bcd")}),
        nodes=nodes,
        out=tmp_path / "s",
    )
    report = run_audit(snapshot, out=tmp_path / "a")
    assert (report.targets, report.overall.unlabelled, report.overall.misclassified) == (3, 1, 1)
    assert open_audit(tmp_path / "a").rows["predicted"].to_list() == ["x"] * 3
    with pytest.raises(InputError, match="not a review network"):
        run_audit(snapshot, top=0.1)


@pytest.mark.parametrize(
    ("name", "options", "spam"),
    [
        ("yelpchi_hotels.txt", {"layout": "yelpchi"}, 778),
        ("bitcoin_otc_network.csv", {"layout": "bitcoin"}, None),
    ],
)
def test_the_labelled_raw_files_can_be_audited(shared_data, tmp_path, name, options, spam):
    labels = None if spam else shared_data / "raw" / "bitcoin_otc_gt.csv"
    snapshot = build_reviews(
        shared_data / "raw" / name, labels=labels, out=tmp_path / "s", **options
    )
    report = run_audit(snapshot, by=["rating", "time"], out=tmp_path / "a")
    if spam:
        assert report.overall.spam == spam and report.auc >= 0.69
    else:
        assert report.overall.unlabelled > 0 and report.overall.spam > 0
    (explanation,) = explain(snapshot, snapshot.index.id_of(0))
    for kind in ("review", "reviewer", "product"):
        tails = [feature.tail for feature in explanation.prior_features if feature.kind == kind]
        assert tails == sorted(tails) != []
    own = [feature.tail for feature in explanation.prior_features if feature.kind == "review"]
    assert explanation.trees[0].nodes[0].prior[1] == pytest.approx(
        1 - np.sqrt(np.mean(np.square(own))), abs=1e-5
    )


def test_a_node_whose_top_classes_tie_has_no_prediction(tmp_path):
    nodes = pl.DataFrame({"node_id": ["a", "b"], "label": ["x", "y"]})
    snapshot = build_graph({"source": ["a"], "target": ["b"]}, nodes=nodes, out=tmp_path / "s")
    report = run_audit(snapshot.path, out=tmp_path / "a")
    assert (report.undecided, report.overall.misclassified) == (2, 2)
    assert open_audit(tmp_path / "a").rows["predicted"].to_list() == [None, None]
