import math

import numpy as np
import pytest

import graphexp
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import explanation_text
from graphexp.v1 import audit_pb2 as pb
from tests.outputs.views import (
    HOSTILE,
    SPELLED_OUT,
    collisions,
    explained,
    flat,
    texts,
    three_digits,
    two_decimals,
    value,
)
from tests.support.graphs import network, random_network
from tests.support.messages import mentions
from tests.support.plain import Plain, divergence
from tests.support.scores import table

_CARDS = """(cards) => cards.map((card) => Object.fromEntries(
  [".kind", ".id", ".prior b", ".belief b", ".message b"]
    .map((part) => [part, card.querySelector(part)?.textContent])))"""


def readout(page):
    """Returns the view's belief, the whole graph's, and the distance."""
    return [value(text) for text in texts(page, ".readout .big")]


def shown_probability(distribution):
    """A card shows the second of two classes, and the top one of more."""
    return distribution[1] if len(distribution) == 2 else max(distribution)


def assert_shows(page, explanation, view):
    top, rival = explanation.favoured_class, explanation.rival_class
    assert readout(page) == three_digits([view.belief[top], explanation.belief[top], view.distance])
    cards = {card[".id"]: card for card in page.locator(".card").evaluate_all(_CARDS)}
    assert cards.keys() == {node.id for node in view.nodes}
    for node in view.nodes:
        card = cards[node.id]
        assert card[".kind"].removesuffix("explained").removesuffix("new") == node.kind
        assert value(card[".prior b"]) == three_digits(shown_probability(node.prior))
        assert value(card[".belief b"]) == three_digits(shown_probability(node.belief))
        if node.message:
            strength = math.log(node.message[top] / node.message[rival])
            assert value(card[".message b"]) == two_decimals(strength)


def test_other_detectors_are_listed_as_text_and_get_no_reason(show, tmp_path):
    names = "</script><b>x", "v8", "v9"
    said = {"detector": names, "score": [0.93, None, 12], "flagged": [True, False, None]}
    snapshot = graphexp.build_reviews(
        table(20), scores={"id": ["r1"] * 3, **said}, out=tmp_path / "s"
    )
    explanation, document = explained(snapshot, "r1")
    page = show(document)
    assert not explanation.verdict.flagged and names[0] not in explanation.reason
    notice, note = page.inner_text(".other-verdict"), page.inner_text(".scores .note")
    assert mentions(notice, names[0], "flags", "unlike the graph") and "v8" not in notice
    assert mentions(note, "not the reason")
    assert texts(page, ".scores td") == [
        *(names[0], "flagged, unlike the graph", "0.93"),
        *("v8", "not flagged", ""),
        *("v9", "only a score", "12"),
    ]
    in_terminal = flat(explanation_text(explanation, snapshot.info(), color=False, width=80))
    assert mentions(in_terminal, notice, "v9 only a score 12", note)


def test_the_page_opens_on_the_verdict_that_the_terminal_gives(show, reviews):
    explanation, document = explained(reviews, "r7")
    page = show(document)
    opening = " ".join(texts(page, "h1, .reason"))
    assert flat(explanation_text(explanation, reviews.info(), color=False, width=80)).startswith(
        opening
    )
    assert_shows(page, explanation, explanation.trees[0])
    assert sorted(texts(page, ".arrows text")) == sorted(texts(page, ".message b"))


@pytest.mark.parametrize(("name", "target"), [("reviews", "r7"), ("many_classes", "0")])
def test_each_tree_the_union_and_each_size_show_their_own_figures(show, request, name, target):
    explanation, document = explained(request.getfixturevalue(name), target)
    page = show(document)
    views = [*explanation.trees, explanation.combined]
    for radio, view in zip(page.get_by_role("radio").all(), views, strict=True):
        radio.check()
        assert_shows(page, explanation, view)
    before = {target}
    for size, tree in enumerate(explanation.by_size, 1):
        page.get_by_role("slider").fill(str(size))
        assert_shows(page, explanation, tree)
        assert set(texts(page, ".card.new .id")) == {node.id for node in tree.nodes} - before
        before = {node.id for node in tree.nodes}
    plotted = [value(text) for text in texts(page, ".distances title")]
    assert plotted == three_digits([tree.distance for tree in explanation.by_size])
    assert page.get_by_role("radio", name="Tree 1").is_checked()


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("view", ["Tree 1", "Union"])
def test_unticking_nodes_gives_the_belief_of_plain_bp_on_the_rest(show, snapshot_of, classes, view):
    graph = random_network(5, classes=classes, nodes=9, edges=18)
    plain, snapshot = Plain(graph), snapshot_of(graph)
    explanation, document = explained(snapshot, "0", size=6, beam=12)
    if view == "Union":
        nodes = explanation.combined.nodes
        ends = [(edge.source, edge.target) for edge in explanation.combined.edges]
        assert len(ends) > len(nodes)
    else:
        nodes = explanation.trees[0].nodes
        ends = [(node.parent, at) for at, node in enumerate(nodes) if at]
    edges = [(int(nodes[a].id), int(nodes[b].id)) for a, b in ends]
    page = show(document)
    page.get_by_role("radio", name=view, exact=True).check()
    untouched, removed = readout(page), set()
    for at in np.random.default_rng(0).integers(1, len(nodes), 8).tolist():
        page.get_by_role("checkbox", name=f"Keep node {nodes[at].id},").press("Space")
        removed ^= {int(nodes[at].id)}
        belief = plain.product(0, plain.loopy([e for e in edges if not removed & set(e)]))
        here, _, distance = readout(page)
        assert here == three_digits(belief[np.argmax(explanation.belief)])
        assert distance == three_digits(divergence(np.array(explanation.log_belief), belief))
    assert removed
    page.get_by_role("button", name="Tick all").click()
    assert readout(page) == untouched
    assert page.locator(".card.out, .card input:not(:checked)").count() == 0


def test_unticking_a_node_also_cuts_off_what_hangs_from_it(show, chain):
    page = show(explained(chain, "0", size=4)[1])
    page.get_by_role("checkbox", name="Keep node 2,").uncheck()
    assert texts(page, ".card.out .id") == ["2", "3"]
    assert "2 of 4 nodes" in page.inner_text(".readout")


def test_the_first_waterfall_leads_from_a_typical_review_to_this_one(show, reviews):
    explanation, document = explained(reviews, "r7")
    page = show(document)
    by_kind = {term.kind: term for term in explanation.attribution}
    terms = [by_kind["prior"], *by_kind["reviewer"].parts, by_kind["product"]]
    leads, total = (
        [t.versus_typical for t in terms],
        explanation.log_odds - explanation.typical_log_odds,
    )
    first = page.locator(".waterfall:visible")
    assert [value(text) for text in texts(first, ".log-odds")] == two_decimals([*leads, total])
    assert texts(first, ".lead-row .muted")[2:] == [f"top {terms[2].rank:.0%}", "usual"]
    bars = first.locator(".lead-row .bar").evaluate_all(
        "bars => bars.map(bar => [bar.x1.baseVal.value, bar.x2.baseVal.value])"
    )
    starts, ends = np.array(bars).T
    assert starts[1:] == pytest.approx(ends[:-1])
    assert (ends - starts) / (ends[-1] - starts[0]) == two_decimals(np.array(leads) / total)


def test_the_waterfall_and_the_what_if_results_are_the_explanations(show, reviews):
    explanation, document = explained(reviews, "r7")
    page = show(document)
    page.locator("details.terms > summary").click()
    terms = [term.log_odds for term in explanation.attribution]
    shown = [value(text) for text in texts(page, ".attribution :is(.term, .total) .log-odds")]
    assert shown == two_decimals([*terms, explanation.log_odds])
    bars = page.locator(".term .bar").evaluate_all(
        "bars => bars.map(bar => [bar.x1.baseVal.value, bar.x2.baseVal.value])"
    )
    starts, ends = np.array(bars).T
    assert starts[1:] == pytest.approx(ends[:-1])
    assert (ends - starts) / (ends[-1] - starts[0]) == two_decimals(np.array(terms) / sum(terms))

    product = next(term for term in explanation.attribution if term.kind == "product")
    opened = page.locator(".waterfall details", has_text=f"product {product.id}")
    opened.locator("summary").click()
    inputs = [value(text) for text in opened.locator(".input .log-odds").all_inner_texts()]
    assert inputs == pytest.approx([t.log_odds for t in product.inputs], rel=0.0051, abs=0.0051)
    outcomes = [outcome.belief for _, outcome in explanation.what_if.ListFields()]
    assert [value(text) for text in texts(page, ".what-if .big")] == three_digits(outcomes)


def test_the_warning_about_a_major_term_follows_the_tree_shown(show, reviews):
    explanation, document = explained(reviews, "r7", size=8)
    page = show(document)
    assert page.is_hidden(".explorer .notice")
    page.get_by_role("slider").fill("1")
    ids = {term.kind: term.id for term in explanation.attribution}
    assert ids["reviewer"] in page.inner_text(".explorer .notice")
    assert ids["product"] not in page.inner_text(
        ".explorer .notice"
    )  # Its message is the usual one.


def test_a_tree_on_the_other_side_of_the_threshold_says_so_and_names_a_size(show, reviews):
    explanations = graphexp.explain(reviews, [f"r{number}" for number in range(300)])
    explanation = next(each for each in explanations if each.agreeing_size > 5)
    size = explanation.agreeing_size
    page = show(explanation_page([explanation], reviews.info()))
    assert mentions(page.inner_text(".here"), "reaches the threshold", "unlike")
    (notice,) = texts(page, ".disagreement")
    assert "disagrees" in notice and f"--size {size}" in notice
    assert notice in flat(explanation_text(explanation, reviews.info(), color=False, width=999))

    page = show(explained(reviews, explanation.target_id, size=size)[1])
    assert page.locator(".disagreement, .disagrees").count() == 0
    page.get_by_role("slider").fill(str(size - 1))
    assert "unlike the whole graph" in page.inner_text(".here")


@pytest.mark.parametrize("evidence", [[0.9, 0.1], [0.1, 0.9]])
def test_two_classes_are_shown_from_the_headlines_side_and_neither_is_red(
    show, snapshot_of, reviews, evidence
):
    colour = "element => getComputedStyle(element).color"
    red = show(explained(reviews, "r7")[1]).locator(".key .up").evaluate(colour)
    snapshot = snapshot_of(network([[0.5, 0.5], evidence], [(0, 1)], [[[9, 1], [1, 9]]]))
    explanation, document = explained(snapshot, "0")
    page, top = show(document), snapshot.classes[np.argmax(evidence)]
    assert f"most likely {top}: its belief is 0.820" in page.inner_text("h1")
    assert texts(page, ".target .belief b, .here .big, .whole .big") == ["0.820"] * 3
    assert texts(page, ".key .up") == [f"+ favours {top}"]
    assert texts(page, ".message b, .total .log-odds") == ["+1.52"] * 2
    assert red not in [each.evaluate(colour) for each in page.locator(".up, .down").all()]
    assert "\x1b[31m" not in explanation_text(explanation, snapshot.info(), color=True, width=80)


def test_the_picker_moves_between_explanations_and_failures(show, reviews):
    first, second = graphexp.explain(reviews, ["r1", "r2"])
    failed = pb.Explanation(target_id="gone", error=pb.Error(message="No such review."))
    page = show(explanation_page([first, second, failed], reviews.info()))
    page.get_by_role("button", name="Next").click()
    assert texts(page, "article:visible .target .id") == ["r2"]
    page.get_by_role("combobox").select_option(index=2)
    assert texts(page, "article:visible .reason") == ["No such review."]
    page.get_by_role("button", name="Next").click()
    assert value(*texts(page, "article:visible .here .big")) == three_digits(
        first.trees[0].belief[1]
    )
    page.get_by_role("button", name="Previous").click()
    assert page.get_by_role("combobox").input_value() == "gone · failed"


def test_the_keyboard_reaches_and_works_every_control(show, reviews):
    explanations = graphexp.explain(reviews, ["r7", "r8"])
    page = show(explanation_page(explanations, reviews.info()))
    controls = page.locator(
        ":is(button, select, summary, input:not([type=radio]), :checked):visible"
    )
    for control in controls.all():
        page.keyboard.press("Tab")
        assert control.evaluate("control => control === document.activeElement")
    page.get_by_role("radio", name="Tree 1").press("ArrowLeft")
    assert_shows(page, explanations[0], explanations[0].combined)
    page.get_by_role("slider").press("ArrowLeft")
    assert_shows(page, explanations[0], explanations[0].by_size[-2])


def test_certain_priors_and_lone_nodes_show_no_broken_number(show, certain, many_classes):
    explanations = graphexp.explain(certain, ["sure", "never", "open"])
    page = show(explanation_page(explanations, certain.info()))
    assert readout(page) == [1, 1, 0]
    assert texts(page, "article:visible .term .log-odds")[0] == "+∞"
    for _ in explanations:
        page.locator("article:visible .card input").first.uncheck()
        assert not {"NaN", "Infinity", "undefined"} & set(page.inner_text("main").split())
        page.get_by_role("button", name="Next").click()
    lone, document = explained(many_classes, "23")
    assert_shows(show(document), lone, lone.trees[0])


def test_proven_provisional_and_unconverged_answers_are_marked(show, reviews):
    fresh = graphexp.FreshReview(reviewer_id="new", product_id="p1", prior=0.4)
    explanations = graphexp.explain(reviews, [fresh], method="exact", size=3)
    info = pb.SnapshotInfo.FromString(reviews.info().SerializeToString())
    info.converged = False
    explanations[0].unsettled, explanations[0].position = True, 1234
    page = show(explanation_page(explanations, info))
    assert all(word in page.text_content(".lead") for word in ("Unsettled", "position 1234"))
    assert "did not converge" in page.get_by_role("alert").inner_text()
    assert "Provisional" in page.inner_text(".lead")
    assert "proven optimal" in page.inner_text(".readout")


def test_hostile_ids_and_classes_stay_text(show, hostile):
    explanations = graphexp.explain(hostile, [f"{HOSTILE}r0", f"{HOSTILE}r1"])
    info = pb.SnapshotInfo.FromString(hostile.info().SerializeToString())
    info.classes[:] = ["<!--<script>", HOSTILE]
    page = show(explanation_page(explanations, info))
    assert texts(page, ".target .id") == [f"{SPELLED_OUT}r0"]
    assert f"+ favours {SPELLED_OUT}" in page.inner_text(".key")
    assert "x" not in [text[:1] for text in texts(page, "b")]
    assert not {"\x1b", "\u202e"} & set(page.content())


def test_the_policy_stops_a_script_that_is_not_the_pages_own(show, reviews):
    document = explained(reviews, "r7")[1]
    page = show(document.replace("<main>", "<main><script>document.title = 'ran'</script>"))
    assert page.title().startswith("Explanation of r7")
    assert "Content Security Policy" in page.complaints.pop()


def test_without_scripts_the_tree_is_drawn_as_text(browser, reviews):
    explanation, document = explained(reviews, "r7")
    with browser.new_page(java_script_enabled=False, offline=True) as page:
        page.set_content(document)
        assert all(node.id in page.inner_text("pre") for node in explanation.trees[0].nodes)
        assert page.is_visible(".waterfall")


@pytest.mark.parametrize(
    ("name", "target", "size"),
    [("hostile", f"{HOSTILE}r0", 5), ("many_classes", "0", 16), ("chain", "0", 16)],
    ids=["long ids", "many classes", "deep"],
)
def test_no_text_overlaps_on_a_desktop_or_a_phone(show, request, name, target, size):
    page = show(explained(request.getfixturevalue(name), target, size=size)[1])
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    for width in (1280, 400):
        page.set_viewport_size({"width": width, "height": 900})
        for radio in page.get_by_role("radio").all()[-1:]:
            radio.check()
        assert collisions(page) == []


def test_a_dark_screen_still_prints_on_white_and_without_controls(show, reviews):
    page = show(explained(reviews, "r7")[1])
    page.emulate_media(color_scheme="dark")
    background = "getComputedStyle(document.body).backgroundColor"
    assert page.evaluate(background) != "rgb(255, 255, 255)"
    page.emulate_media(media="print")
    assert page.evaluate(background) == "rgb(255, 255, 255)"
    assert page.is_hidden(".controls") and page.is_visible(".drawing")
