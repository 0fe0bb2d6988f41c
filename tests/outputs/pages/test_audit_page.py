import re

import polars as pl
import pytest

import graphexp
from graphexp import datasets
from graphexp.outputs.pages.render import audit_page
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import (
    HOSTILE,
    SPELLED_OUT,
    collisions,
    texts,
    three_digits,
    two_decimals,
    value,
)
from tests.support.audited import fraud_graph, team_reviews
from tests.support.messages import mentions


@pytest.fixture(scope="module")
def report(reviews):
    return graphexp.run_audit(reviews, top=0.2, size=4)


def percents(shown):
    return [value(text) / 100 for text in shown if text != "n/a"]


def one_decimal(shares):
    """As percentages are shown; the slack is that of "<0.1%"."""
    return pytest.approx(shares, abs=0.001)


def test_the_findings_come_first_and_the_totals_are_the_reports(show, report):
    page = show(audit_page(report))
    assert texts(page, "section:first-of-type .finding") == list(report.findings)
    spot = report.blind_spot
    assert percents(texts(page, ".spot .value")) == one_decimal(
        [spot.inside.rate, spot.outside.rate]
    )
    *shown, auc = texts(page, "#findings .tiles .big")
    overall = report.overall
    assert percents(shown) == one_decimal(
        [overall.rate, overall.false_positive_rate, overall.precision, overall.flag_rate]
    )
    assert value(auc) == three_digits(report.auc)
    counts = report.confusion
    assert [value(text) for text in texts(page, ".confusion td.figure")] == [
        counts.true_positives,
        counts.false_negatives,
        counts.false_positives,
        counts.true_negatives,
    ]
    misses = [value(text) for text in texts(page, ".misses td.figure")[::2]]
    assert misses == [each.misses.count for each in report.misses.by_term] != []
    assert texts(page, ".command") == [
        "graphexp audit --snapshot DIR --top 0.2 --method ge-g --size 4 --beam 3"
    ]
    assert report.snapshot_id in page.inner_text("#reproduce")


def test_intervals_are_dimmed_in_todays_wording_and_in_that_of_a_stored_report(show, report):
    stored = pb.AuditReport.FromString(report.SerializeToString())
    stored.findings[1:] = ["It misses 2 of 8 (25.0%, 95% interval 7.1% to 59.1%) spam reviews."]
    page = show(audit_page(stored))
    assert texts(page, ".finding") == list(stored.findings)
    assert len(texts(page, ".headline .finding .muted")) == 2
    assert texts(page, ".findings .muted") == ["(25.0%, 95% interval 7.1% to 59.1%)"]


def test_each_rate_has_its_counts_and_interval_and_an_empty_group_has_none(show, report):
    page = show(audit_page(report))
    cells = page.locator('#rates [data-label="spam missed"]').all()
    groups = [*report.by_reviewer_degree, *report.by_product_degree]
    assert not all(group.spam for group in groups)
    for cell, group in zip(cells, groups, strict=True):
        rate, counts, bounds = texts(cell, ".value, .counts, .bounds")
        assert counts == f"{group.false_negatives:,} of {group.spam:,}"
        if group.HasField("rate"):
            expected = [group.rate, group.interval.low, group.interval.high]
            assert percents([rate, *bounds.split(" to ")]) == one_decimal(expected)
        else:
            assert (rate, bounds) == ("n/a", "")


def test_slices_weights_thresholds_and_distances_are_the_reports(show, report):
    page = show(audit_page(report))
    assert report.slices
    distinct = [found for found in (report.blind_spot, *report.slices) if not found.folded_into]
    distinct.sort(key=lambda found: -found.excess_errors)
    folded = [found for found in report.slices if found.folded_into]
    assert folded and page.is_hidden(".folded table")
    expected = [
        share.rate for found in distinct + folded for share in (found.inside, found.outside)
    ]
    assert percents(texts(page, ".slices .value")) == one_decimal(expected)

    fit = next(fit for fit in report.regressions if fit.population == "spam")
    table = page.locator(".weights", has_text="Spam missed, among spam")
    weights = dict(zip(texts(table, "th"), map(value, texts(table, ".figure")), strict=True))
    assert weights == two_decimals({w.feature.replace("_", " "): w.weight for w in fit.weights})

    page.get_by_text("The figures", exact=True).click()
    for row, point in zip(
        page.locator(".by-threshold tbody tr").all(), report.by_threshold, strict=True
    ):
        threshold, *shown = row.locator("th, td").all_inner_texts()
        assert value(threshold) == three_digits(point.threshold)
        assert percents(shown[3:]) == one_decimal(
            [group.rate for group in point.by_reviewer_degree]
        )
    heights = page.locator(".chart .series-0 svg").evaluate_all(
        "all => all.map(e => e.getAttribute('y'))"
    )
    assert percents(heights) == one_decimal(
        [1 - p.by_reviewer_degree[0].rate for p in report.by_threshold]
    )

    trees = [value(text) for text in texts(page, ".histogram td.figure")[::2]]
    assert [n for n in trees if n] == [each.count for each in report.distances.bins if each.count]


def test_a_worst_case_opens_its_own_tree_from_the_keyboard(show, report):
    page = show(audit_page(report))
    page.get_by_role("link", name="Worst cases").press("Enter")
    page.keyboard.press("Tab")
    page.keyboard.press("Enter")
    assert page.locator(".case").count() == len(report.worst_cases)
    page.locator(".case > summary").last.click()
    for at in (0, -1):
        case, explanation = page.locator(".case").nth(at), report.worst_cases[at].explanation
        tree = explanation.trees[0]
        assert value(case.locator(".here .big").inner_text()) == three_digits(tree.belief[1])
        assert sorted(texts(case, ".card .id")) == sorted(node.id for node in tree.nodes)
        for box in case.get_by_role("checkbox").all():
            box.press("Space")
        assert value(case.locator(".here .big").inner_text()) == three_digits(
            tree.nodes[0].prior[1]
        )
    assert all(page.is_visible(link.get_attribute("href")) for link in page.locator("nav a").all())


def test_without_labels_the_page_shows_flag_rates_only(show, build_reviews):
    table = datasets.synthetic(reviews=600, reviewers=300, products=8).reviews
    report = graphexp.run_audit(build_reviews(table.drop("label")))
    page = show(audit_page(report))
    shown = texts(page, '[data-breakdown="reviewer degree"] .value')
    expected = [group.flag_rate for group in report.by_reviewer_degree if group.targets]
    assert percents(shown) == one_decimal(expected)
    assert "spam missed" not in page.inner_text("main").lower()


def test_an_audit_of_flagged_reviews_shows_their_precision_and_no_miss_rate(show, reviews):
    report = graphexp.run_audit(reviews, flagged_only=True)
    page = show(audit_page(report))
    right = report.confusion.true_positives / report.targets
    assert percents(texts(page, "#findings .big")) == one_decimal([right])
    assert "spam missed" not in page.inner_text("main").lower()


def test_an_audit_of_nothing_is_still_a_page(show, reviews):
    report = graphexp.run_audit(reviews, flagged_only=True, threshold=1)
    page = show(audit_page(report))
    assert mentions(page.inner_text("h1"), "0 flagged reviews")
    assert texts(page, ".finding") == list(report.findings)


def test_any_other_graph_shows_error_rates_by_degree(show, tmp_path):
    names = [str(node) for node in range(60)]
    edges = pl.DataFrame({"source": names[1:], "target": [names[n // 3] for n in range(59)]})
    labels = ["abc"[node * node % 7 % 3] for node in range(60)]
    observed = [label if node % 2 else None for node, label in enumerate(labels)]
    nodes = pl.DataFrame({"node_id": names, "observed": observed, "label": labels})
    report = graphexp.run_audit(graphexp.build_graph(edges, nodes=nodes, out=tmp_path / "graph"))
    page = show(audit_page(report))
    shown = texts(page, "#rates .value")
    assert percents(shown) == one_decimal(
        [g.error_rate for g in (*report.by_class, *report.by_degree) if g.targets]
    )
    assert "review" not in page.inner_text("main")


def test_a_fraud_graph_is_shown_in_the_words_of_its_positive_class(show, tmp_path):
    report = graphexp.run_audit(
        fraud_graph(tmp_path, fraud=HOSTILE), positive=HOSTILE, by=["chain"]
    )
    page = show(audit_page(report))
    assert texts(page, "#findings .tiles dt")[0] == f"{SPELLED_OUT} missed"
    assert page.is_visible("#thresholds .chart") and page.is_visible("#slices table")
    assert not re.search("review|spam|genuine", page.inner_text("main"), re.IGNORECASE)
    assert not {"\x1b", "\u202e"} & set(page.content())


def test_the_terms_the_simple_rules_and_the_fragility_are_the_reports(show, report):
    page = show(audit_page(report))
    shares = {term.term: term.variance_share for term in report.terms}
    order = ["prior", "reviewer", "reviewer_prior", "reviewer_history"]
    shown = texts(page, "table.terms td.figure:nth-of-type(2)")
    assert percents(shown[:4]) == one_decimal([shares[term] for term in order])
    aucs = [value(text) for text in texts(page, ".rankers td.figure")[::2]]
    assert aucs == three_digits([ranker.auc for ranker in report.rankers])
    cleared = [value(text) for text in texts(page, ".fragility td.figure")[::2]]
    assert cleared == [share.count for share in report.fragility.cleared]


def test_weighted_rates_are_shown_and_untold_ones_are_not(show, build_reviews):
    sampled = build_reviews(team_reviews(every_unflagged=10), random_labels=True)
    page = show(audit_page(graphexp.run_audit(sampled)))
    assert texts(page, "#findings .big")[:3] == ["50.0%", "16.7%", "66.7%"]
    page = show(audit_page(graphexp.run_audit(build_reviews(team_reviews(every_unflagged=None)))))
    assert texts(page, "#findings .tiles dt")[:2] == ["Precision", "Flagged"]
    assert "spam missed" not in page.inner_text("main").lower()
    assert not page.locator(".confusion").count()


def test_hostile_values_stay_text_and_nothing_overlaps(show, hostile):
    report = graphexp.run_audit(hostile, by=["city"])
    report.findings.append(HOSTILE)
    report.slices.add(
        conditions=[pb.Condition(column=HOSTILE, value=HOSTILE)], error="false_negative"
    )
    page = show(audit_page(report))
    page.locator(".case > summary").first.click()
    page.wait_for_selector(".card")
    assert {SPELLED_OUT, "=1+1"} < set(texts(page, '[data-breakdown="city"] tbody th'))
    assert texts(page, ".finding")[-1] == SPELLED_OUT
    assert not {"\x1b", "\u202e"} & set(page.content())
    for width in (1280, 400):
        page.set_viewport_size({"width": width, "height": 900})
        assert collisions(page) == []


def test_the_yelpchi_page_is_small_and_no_larger_than_that_of_far_fewer_reviews(yelpchi):
    whole = len(audit_page(graphexp.run_audit(yelpchi)).encode())
    tenth = [f"r{number}" for number in range(0, 67_395, 10)]
    assert whole < 3_000_000
    assert whole < 1.1 * len(audit_page(graphexp.run_audit(yelpchi, ids=tenth)).encode())
