"""The page of a tuning, and that of a learned prior, in a real browser."""

from dataclasses import replace

import polars as pl
import pytest

import graphexp
from graphexp.outputs.pages.render import explanation_page, tuning_page
from graphexp.outputs.terminal.tuning import tuning_text
from graphexp.outputs.tuning.report import Estimate
from graphexp.outputs.tuning.wording import headline
from tests.outputs.views import HOSTILE, SPELLED_OUT, collisions, texts
from tests.support.detectors import labelled_reviews
from tests.support.messages import mentions


@pytest.fixture(scope="module")
def tuned(build_reviews, tmp_path_factory):
    table = labelled_reviews().rename({"links": HOSTILE})
    snapshot = build_reviews(
        table.with_columns((pl.col("label") == "spam").cast(int).alias(f"{HOSTILE}2"))
    )
    folder = tmp_path_factory.mktemp("tuned")
    return snapshot, graphexp.tune(snapshot, out=folder), folder


@pytest.mark.parametrize("width", [1280, 400])
def test_the_page_plots_every_candidate_and_names_the_choices(show, tuned, width):
    _, report, folder = tuned
    page = show((folder / "report.html").read_text())
    page.set_viewport_size({"width": width, "height": 900})
    assert page.locator(".dot").count() == page.locator(".candidates tbody tr").count()
    assert page.locator(".dot").count() == len(report.candidates) + 1
    current, even = (
        page.locator(f".dot.{role} circle").first.bounding_box() for role in ("current", "even")
    )
    assert even["x"] < current["x"] and even["y"] < current["y"]
    assert page.locator(".remedy dt", has_text="Who pays").count() == 2
    assert SPELLED_OUT in page.inner_text(".alarm") and page.locator("b").count() == 0
    assert collisions(page) == []


_TEXTS_OVER_DOTS = """() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const meet = (a, b) =>
    a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
  return all("#plot text")
    .filter((text) => all("#plot circle, #plot text").some((other) =>
      other !== text && meet(text.getBoundingClientRect(), other.getBoundingClientRect())))
    .map((text) => text.textContent);
}"""

PLACES = {
    "coinciding": [(0.2, 0.3)] * 3,
    "in the lowest corner": [(0, 0)] * 3,
    "in the highest corner": [(1, 1)] * 3,
    "a label's height apart": [(0.4, 0.3), (0.4, 0.303), (0, 0.36)],
    "side by side": [(0.24, 0.3), (0.26, 0.3), (0.5, 0.3)],
    "many": [(0.1 + n % 3 / 100, 0.3 + n % 4 / 200) for n in range(12)],
}


@pytest.mark.parametrize("places", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize("is_one_choice", [False, True])
def test_no_label_lies_over_a_dot_or_another_label(show, tuned, places, is_one_choice):
    report = tuned[1]
    current, *figures = (
        replace(report.current.figures, gap=gap, spam_caught=caught) for gap, caught in places
    )
    candidates = [
        replace(report.candidates[0], name=str(number), figures=each)
        for number, each in enumerate(figures)
    ]
    choices = {
        goal: replace(choice, candidate="0" if is_one_choice else str(number))
        for number, (goal, choice) in enumerate(report.choices.items())
    }
    current = replace(report.current, figures=current)
    page = show(
        tuning_page(replace(report, current=current, candidates=candidates, choices=choices))
    )
    labels = texts(page, ".dot text")
    assert len(set(labels)) == len(places) + is_one_choice
    assert {"Current", "Most caught", "Even miss rates"} <= set(labels)
    for width in (1200, 400):
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(_TEXTS_OVER_DOTS) == [] and collisions(page) == []


def test_the_page_builds_and_compares_every_choice(show, tuned):
    commands = "\n".join(texts(show(tuning_page(tuned[1])), "#apply .command"))
    for goal in ("most-caught", "even"):
        assert mentions(commands, f"--detector {goal}.json", f"compare before {goal}-after")


def test_both_views_name_the_accounts_whose_false_flags_rise_most(show, tuned):
    report, even = tuned[1], tuned[1].choices["even"]
    groups = list(even.figures.by_reviewer_degree)
    for place, rate in ((1, 0.05), (2, 0.2)):
        groups[place] = replace(groups[place], false_flag_rate=rate)
    even = replace(even, figures=replace(even.figures, by_reviewer_degree=groups))
    report, hardest_hit = replace(report, choices=report.choices | {"even": even}), groups[2].name
    in_terminal = tuning_text(report, color=False, width=100)
    for text in (show(tuning_page(report)).inner_text("main"), in_terminal):
        text = " ".join(text.split())
        assert mentions(text, "False flags rise most", f"degree of {hardest_hit},")
        assert "By the account's number of reviews" in text and "even only by chance" in text
        headline_of_even = text.partition("even.json")[2].partition("On later reviews")[0]
        assert mentions(headline_of_even, f"accounts with {hardest_hit} reviews", "to 20.0%")


def test_a_gap_that_later_reviews_cannot_tell_is_in_no_sentence(tuned):
    report = tuned[1]
    results = [
        replace(each, figures=replace(each.figures, gap=None)) for each in report.later.results
    ]
    page = tuning_page(replace(report, later=replace(report.later, results=results)))
    assert "n/a points" not in page and "too few spam labels" in page


def test_the_headline_says_so_if_nobody_pays(tuned):
    report = tuned[1]
    unchanged = replace(report.choices["even"], figures=report.current.figures)
    text = headline(replace(report, choices={"even": unchanged}))
    assert "No group" in text and "Who pays" not in text


@pytest.mark.parametrize(("low", "may_be_chance"), [(0.01, False), (-0.01, True)])
def test_the_headline_says_if_a_gain_on_later_reviews_may_be_chance(tuned, low, may_be_chance):
    report = tuned[1]
    results = [
        replace(each, differences=replace(each.differences, spam_caught=Estimate(0.1, low, 0.2)))
        for each in report.later.results
    ]
    text = headline(replace(report, later=replace(report.later, results=results)))
    on_held_out, on_later = text.split("On later reviews")
    assert "chance" not in on_held_out
    assert ("more spam (which may be chance)" in on_later) == may_be_chance


def test_without_a_recommendation_both_views_say_why(show, tuned):
    objections = {"most-caught": "It is no better.", "even": "It is not even."}
    report = replace(tuned[1], choices={}, objections=objections, later=None)
    in_terminal = [tuning_text(report, color=False, width=width) for width in (30, 100)]
    for text in (show(tuning_page(report)).inner_text("main"), *in_terminal):
        text = " ".join(text.split())
        assert "none is recommended" in text and "It is not even." in text
        assert "graphexp build" not in text and "\x1b" not in text


def test_an_explanation_shows_what_each_feature_added(show, tuned, tmp_path):
    base, _, folder = tuned
    snapshot = graphexp.build_reviews(base=base, detector=folder / "even.json", out=tmp_path)
    (explanation,) = graphexp.explain(snapshot, "r0")
    page = show(explanation_page([explanation], snapshot.info()))
    assert page.locator(".learned tbody tr").count() == len(explanation.learned_prior.features) + 2
    assert f"its {SPELLED_OUT}" in page.inner_text(".learned")
    assert "for accounts with" in page.inner_text("main") and collisions(page) == []
