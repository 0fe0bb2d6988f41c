import re
import subprocess
import sys

import pytest
from rich.cells import cell_len

import graphexp
from graphexp.outputs.terminal.audit import report_text
from graphexp.outputs.terminal.comparison import comparison_text
from graphexp.outputs.terminal.explanation import explanation_text
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import HOSTILE, SPELLED_OUT, flat, three_digits, two_decimals, value

STYLE = re.compile(r"\x1b\[[\d;]+m")


def explanation_and_text(snapshot, target, *, width=120, color=False, **options):
    [explanation] = graphexp.explain(snapshot, [target], **options)
    return explanation, explanation_text(explanation, snapshot.info(), color=color, width=width)


def section(text, heading):
    """Returns the lines under a heading."""
    return text[text.index(heading) :].split("\n\n")[0].splitlines()[1:]


@pytest.fixture(scope="module")
def audits(hostile, tmp_path_factory):
    folders = [tmp_path_factory.mktemp("audits") / "audit" for _ in range(2)]
    report = graphexp.run_audit(hostile, top=0.1, by=["city"], out=folders[0])
    graphexp.run_audit(hostile, top=0.4, by=["city"], out=folders[1])
    return report, graphexp.compare_audits(*folders)


def test_the_drawn_tree_has_each_node_under_its_parent_with_its_figures(reviews):
    explanation, text = explanation_and_text(reviews, "r7", size=8)
    tree = explanation.trees[0]
    drawn, path = {}, []
    for line in section(text, "Best tree")[1 : 1 + len(tree.nodes)]:
        found = re.match(r"  ([│├└─ ]*)(\w+) (\w+)(?: \(.*\))? +(\S+) +(\S+)", line)
        path[len(found[1]) // 3 :] = [found[3]]
        drawn[found[3]] = (path[-2:-1], found[2], value(found[4]), value(found[5]))
    assert drawn == {
        node.id: (
            [tree.nodes[node.parent].id] if node.parent >= 0 else [],
            node.kind,
            three_digits(node.prior[1]),
            three_digits(node.belief[1]),
        )
        for node in tree.nodes
    }
    assert value(re.search(r"distance (\S+)", text)[1]) == three_digits(tree.distance)


def test_the_attribution_and_the_what_if_results_are_the_explanations(reviews):
    explanation, text = explanation_and_text(reviews, "r7")
    rows = [line.split() for line in section(text, "Attribution")[1:] if re.search(r"  \S+$", line)]
    terms = [term.log_odds for term in explanation.attribution]
    assert [value(row[-2]) for row in rows] == two_decimals([*terms, explanation.log_odds])
    beliefs = [value(re.split(r"  +", line)[2]) for line in section(text, "What if")[1:]]
    assert beliefs == three_digits(
        [outcome.belief for _, outcome in explanation.what_if.ListFields()]
    )


def test_the_leads_are_the_explanations(reviews):
    explanation, text = explanation_and_text(reviews, "r7")
    rows = [
        re.split(r"  +", line.strip()) for line in section(text, "Beside a typical review,")[1:]
    ]
    by_kind = {term.kind: term for term in explanation.attribution}
    terms = [by_kind["prior"], *by_kind["reviewer"].parts, by_kind["product"]]
    for row, term in zip(rows, terms, strict=False):
        typical = term.log_odds - term.versus_typical
        assert list(map(value, row[1:4])) == two_decimals(
            [term.log_odds, typical, term.versus_typical]
        )
    assert value(rows[4][2]) == two_decimals(explanation.typical_log_odds)


def test_a_hubs_opened_term_is_brief_and_counts_all_its_reviews(reviews):
    explanation, text = explanation_and_text(reviews, "r7")
    others = explanation.features.product_degree - 1
    assert f"· {others - 2:,} other messages" in text


def test_proven_provisional_and_unconverged_answers_are_marked(reviews):
    explanation, plain = explanation_and_text(reviews, "r7")
    assert not re.search("proven|Provisional|WARNING", plain)
    assert "proven optimal" in explanation_and_text(reviews, "r7", method="exact", size=3)[1]
    fresh = graphexp.FreshReview(reviewer_id="new", product_id="p1", prior=0.4)
    assert "Provisional" in explanation_and_text(reviews, fresh)[1]
    assert "Unsettled" not in plain and "position" not in plain
    explanation.unsettled, explanation.position = True, 1234
    live = explanation_text(explanation, reviews.info(), color=False, width=80)
    assert "Unsettled" in live and "As of position 1234" in live
    info = pb.SnapshotInfo(classes=["genuine", "spam"], sweeps=3, residual=0.7)
    text = explanation_text(explanation, info, color=False, width=80)
    assert text.startswith("!! WARNING: BP did not converge")


def test_a_computed_prior_comes_with_its_most_suspicious_behaviour(hostile, reviews):
    explanation, text = explanation_and_text(hostile, f"{HOSTILE}r0")
    tail = min(feature.tail for feature in explanation.prior_features)
    assert f"top {tail:.1%}" in flat("".join(section(text, "Behaviour")))
    assert "Behaviour" not in explanation_and_text(reviews, "r7")[1]


def test_a_certain_prior_is_not_printed_as_a_huge_number(certain):
    for target in ("sure", "never", "open"):
        text = explanation_and_text(certain, target)[1]
        assert not re.search(r"e\+?30\b|000,000|nan|inf", text)
    assert "its prior (certain) +∞ 1" in flat(explanation_and_text(certain, "sure")[1])


@pytest.mark.parametrize("width", [30, 60, 80, 200])
def test_every_view_fits_the_width_and_colour_adds_nothing_but_styles(
    hostile, many_classes, chain, audits, width
):
    def views(**style):
        return [
            explanation_and_text(hostile, f"{HOSTILE}r0", **style)[1],
            explanation_and_text(many_classes, "0", size=16, **style)[1],
            explanation_and_text(chain, "0", size=16, **style)[1],
            report_text(audits[0], **style),
            comparison_text(audits[1], **style),
        ]

    coloured = views(color=True, width=width)
    for plain, styled in zip(views(color=False, width=width), coloured, strict=True):
        assert plain != styled
        assert STYLE.sub("", styled) == plain
        assert all(line.isprintable() and cell_len(line) <= width for line in plain.split("\n"))


def test_hostile_ids_values_classes_and_findings_stay_text(hostile, audits):
    report = pb.AuditReport(findings=[HOSTILE], rule=HOSTILE)
    info = pb.SnapshotInfo(classes=[HOSTILE, HOSTILE], converged=True)
    [explanation] = graphexp.explain(hostile, [f"{HOSTILE}r0"])
    for text in (
        explanation_text(explanation, info, color=False, width=300),
        report_text(report, color=False, width=300),
        report_text(audits[0], color=False, width=300),
        comparison_text(audits[1], color=False, width=300),
    ):
        assert SPELLED_OUT in text
        assert text.replace("\n", "").isprintable()


def test_a_report_gives_its_findings_first_and_each_rate_with_its_counts(reviews):
    report = graphexp.run_audit(reviews)
    text = report_text(report, color=False, width=80)
    assert all(finding in flat(text.split("\nOverall\n")[0]) for finding in report.findings)
    lines = section(text, "By reviewer degree")[1:]
    for line, group in zip(lines, report.by_reviewer_degree, strict=True):
        name, rate, counts, *_ = re.split(r"  +", line.strip())
        assert (name, counts) == (group.name, f"{group.false_negatives:,} of {group.spam:,}")
        assert value(rate) == pytest.approx(100 * group.rate, abs=0.051)


def test_an_audit_of_flagged_reviews_shows_no_miss_rate(reviews):
    report = graphexp.run_audit(reviews, flagged_only=True)
    text = report_text(report, color=False, width=120)
    assert "spam missed" not in text
    assert f"{report.confusion.true_positives} of {report.targets}" in text


def test_a_comparison_counts_the_rates_and_the_verdicts_that_changed(audits):
    comparison = audits[1]
    text = flat(comparison_text(comparison, color=False, width=200))
    worse = sum(change.direction == "worse" for change in comparison.groups)
    spam = sum(change.label == "spam" for change in comparison.changes)
    assert f"{worse} are worse" in text
    assert f"{len(comparison.changes)} reviews changed verdict" in text
    assert f"Now flagged: {len(comparison.changes) - spam} genuine and {spam} spam." in text
    assert "none clearly changed" in comparison_text(pb.Comparison(), color=False, width=200)


@pytest.mark.parametrize(
    ("module", "also"), [("terminal.explanation", {"rich", "jinja2"}), ("pages.render", set())]
)
def test_the_views_load_no_heavy_library(module, also):
    code = f"import sys, graphexp.outputs.{module}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"numpy", "polars", "numba", "grpc", *also} & set(loaded)
