"""The charts of an audit's rates over time, in a browser."""

import re

import pytest

import graphexp
from graphexp.outputs.pages.render import audit_page
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import HOSTILE, SPELLED_OUT, collisions, texts, value
from tests.support.drifting import Stream

MISSES = '.trend[data-rate="false_negative"][data-degree=""]'


@pytest.fixture(scope="module")
def report(build_reviews):
    """The verdicts on arrival and the change of detector are made up."""
    table = Stream(2, 60, 150, planted=0.3, planted_day=35).table()
    report = graphexp.run_audit(build_reviews(table), every="week", size=2, threads=1)
    report = pb.AuditReport.FromString(report.SerializeToString())
    report.timeline.periods[0].ClearField("on_arrival")
    report.timeline.periods[5].new_detectors.append(HOSTILE)
    report.on_arrival.targets -= report.timeline.periods[0].current.overall.targets
    report.on_arrival.flagged -= 1
    return report


def heights(page, selector):
    """The rates at a path's points, on an axis that ends at 100%."""
    path = page.get_attribute(f"{MISSES} {selector}", "d")
    return [1 - float(y) / 100 for y in re.findall(r"[ML][\d.]+ ([\d.]+)", path)]


def test_each_week_is_drawn_with_its_interval_by_both_verdicts(show, report):
    page, groups = (
        show(audit_page(report)),
        [each.current.overall for each in report.timeline.periods],
    )
    assert page.locator("#over-time > .trends .chart").count() == 4
    rates = [group.rate for group in groups]
    assert heights(page, ".current .dots") == pytest.approx(rates, abs=0.001)
    assert heights(page, ".on_arrival .dots") == pytest.approx(rates[1:], abs=0.001)
    ends = [end for group in groups for end in (group.interval.low, group.interval.high)]
    assert heights(page, ".current .whiskers") == pytest.approx(ends, abs=0.001)
    assert "miss rate" in texts(page, ".drifts th[scope=row]")
    assert "have a verdict from when they came" in page.inner_text("#on-arrival")


def test_a_provisional_week_and_a_new_detector_are_marked_in_their_places(show, report):
    page = show(audit_page(report))
    last = report.timeline.periods[-1].current.overall
    assert heights(page, ".current .holes") == pytest.approx([last.rate], abs=0.001)
    shade, change = (
        page.locator(f"{MISSES} {each}") for each in ("rect.provisional", ".new-detector line")
    )
    assert value(shade.get_attribute("x")) == pytest.approx(100 * 8 / 9, abs=0.01)
    assert value(change.get_attribute("x1")) == pytest.approx(100 * 5 / 9, abs=0.01)
    assert f"changed to {SPELLED_OUT} in the week of 2024-02-05" in page.inner_text("#over-time")


@pytest.mark.parametrize("width", [1200, 400])
def test_the_figures_open_by_keyboard_and_the_charts_fit(show, report, width):
    page = show(audit_page(report))
    page.set_viewport_size({"width": width, "height": 900})
    page.focus("#degrees-over-time summary")
    page.keyboard.press("Enter")
    assert page.is_visible('.trend[data-degree="1"] .chart')
    if width == 1200:
        assert collisions(page) == []
    page.focus("#periods-current summary")
    page.keyboard.press("Enter")
    shown = [value(text) / 100 for text in texts(page, "#periods-current td:nth-child(3) b")]
    rates = [period.current.overall.rate for period in reversed(report.timeline.periods)]
    assert shown == pytest.approx(rates, abs=0.001)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
