"""The console on a frozen graph that has no reviews, and with no tokens."""

import pytest
from playwright.sync_api import expect

from tests.outputs.views import launched_again, texts, value
from tests.support.audited import fraud_graph
from tests.support.crawling import crawl, faults_of
from tests.support.messages import mentions
from tests.support.servers import running
from tests.support.web import Web


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("nodes")
    with running(fraud_graph(folder), folder, worker_count=1, http_port=0) as stack:
        yield stack


@pytest.mark.parametrize("positive", ["fraud", ""])
def test_an_audit_of_nodes_leads_to_their_explanations(page, assert_fits, positive):
    page.goto("/audits")
    page.get_by_label("Look for the class").select_option(value=positive)
    page.get_by_role("button", name="Start an audit").click()
    expect(page.locator("#findings")).to_be_visible(timeout=60_000)
    if positive:
        link = page.locator(".tiles a").first
        count = link.inner_text().split()[0]
        link.click()
        expect(page.locator("h1")).to_have_text(f"{count} missed fraud nodes")
        assert_fits()
        header, *rows = page.request.get(f"{page.url}&download=csv").text().splitlines()
        assert header.startswith("node_id,degree,belief,flagged,label") and len(rows) == int(count)
        link = page.locator("table.list a").first
    else:
        assert page.locator(".counts a, .tiles a").count() == 0
        page.locator("details.case summary").first.click()
        link = page.locator(".card a").last
    node_id = link.inner_text()
    link.click()
    expect(page.locator(".card.target a")).to_have_text(node_id)
    address = page.url
    page.goto(f"/search?id={node_id}")
    assert page.url == address and texts(page, ".session") == []


def test_the_forms_field_is_named_where_the_command_line_names_a_flag(stack, client):
    web, audit_id = Web(stack.console_url), client.submit_audit().audit_id
    assert "--positive" in " ".join(client.wait_for_audit(audit_id).findings)
    assert "under “Look for the class”" in web.get(f"/audits/{audit_id}").text
    refused = web.post("/audits", top="2")
    assert refused.status == 400 and "--positive" not in refused.text
    assert mentions(refused.text, "under “Look for the class”", "fraud")
    assert faults_of(crawl(web, "/", "/audits", "/live", "/labelling", "/parts/rates")) == []


def test_a_list_counts_no_misses_where_they_cannot_be_told(page, assert_fits, client):
    audit_id = client.submit_audit(positive="fraud", flagged_only=True).audit_id
    client.wait_for_audit(audit_id)
    page.goto(f"/audits/{audit_id}/reviews?outcome=false_positive")
    assert texts(page, "h1")[0][0].isdigit() and "known" not in texts(page, "h1")[0]
    page.get_by_role("link", name="missed fraud nodes").click()
    expect(page.locator("h1")).to_contain_text("No known")
    expect(page.locator("main")).to_contain_text("cannot be told")
    expect(page.locator("main")).not_to_contain_text("There are none")
    assert_fits()


@pytest.fixture
def explanations(client):
    return list(client.explain_stream(str(number) for number in range(600)))


def test_a_tree_without_evidence_is_marked_and_leads_to_one_that_agrees(
    page, assert_fits, explanations
):
    empty = [each for each in explanations if each.trees[0].belief == [0.5, 0.5] != each.belief]
    mended = next(each for each in empty if each.agreeing_size > 5)
    page.goto(f"/node?id={mended.target_id}")
    assert "no evidence" in page.inner_text(".disagreement")
    assert_fits()
    page.get_by_role("link", name="Show that tree").click()
    expect(page.locator(".card")).to_have_count(mended.agreeing_size)
    assert page.locator(".disagreement, .disagrees").count() == 0
    assert value(page.inner_text(".here .big")) > 0.5


def test_where_no_size_agrees_the_widest_search_is_offered(page, stack, client, explanations):
    marked = [each for each in explanations if each.HasField("agreeing_size")]
    target = next(each.target_id for each in marked if each.agreeing_size == 0)
    widest = client.explain(target, method="exact", size=16)
    page.goto(f"/node?id={target}")
    with page.expect_navigation():
        page.get_by_role("link", name="Run the widest search").click()
    assert sorted(texts(page, ".card .id")) == sorted(node.id for node in widest.trees[0].nodes)
    assert "exact, at size 16" in page.inner_text(".lead")
    for query, remedy in (("size=17", "16"), ("size=x", "whole number"), ("method=x", "exact")):
        refused = Web(stack.console_url).get(f"/node?id={target}&{query}")
        assert refused.status == 400 and remedy in refused.text


_EXPLORER_STATE = """() => ({
  view: [...document.querySelectorAll("[type=radio]")].findIndex((radio) => radio.checked),
  size: Number(document.querySelector("[type=range]").value),
  unticked: document.querySelectorAll(".card input:not(:checked)").length,
  cards: document.querySelectorAll(".card").length,
  faded: document.querySelectorAll(".card.out").length,
  belief: document.querySelector(".here .big").textContent,
})"""


@pytest.mark.parametrize("has_cache", [True, False], ids=["back-forward cache", "no cache"])
def test_after_back_the_explorers_numbers_match_its_controls(
    browser, stack, explanations, has_cache
):
    explanation = next(each for each in explanations if len(each.trees) == 3)
    with launched_again(browser, has_cache=has_cache) as own_browser:
        page = own_browser.new_page(base_url=stack.console_url)
        # Playwright loses hold of a page that comes from the cache. So the page notes what it
        # shows once the browser has had its turn at the controls, and goes forward again.
        page.add_init_script(f"""addEventListener("pageshow", (event) => {{
          if (location.pathname !== "/node" || !sessionStorage.isBack) return;
          setTimeout(() => {{
            sessionStorage.shown = JSON.stringify([event.persisted, ({_EXPLORER_STATE})()]);
            location.href = "/audits";
          }});
        }})""")
        page.goto(f"/node?id={explanation.target_id}")
        at_first = page.evaluate(_EXPLORER_STATE)
        page.get_by_role("radio", name="Tree 2").check()
        page.get_by_role("slider").fill("3")
        page.get_by_role("checkbox").first.uncheck()
        as_left = page.evaluate(_EXPLORER_STATE)
        assert as_left["size"] == as_left["cards"] == 3 and as_left["faded"] > 0
        with page.expect_navigation():
            page.get_by_role("link", name="GraphExp Audit").click()
        with page.expect_event("load", lambda loaded: loaded.url.endswith("/audits")):
            page.evaluate("sessionStorage.isBack = 1; setTimeout(() => history.back())")
        is_from_cache, shown = page.evaluate("JSON.parse(sessionStorage.shown)")
    assert is_from_cache == has_cache
    assert shown == (as_left if has_cache else at_first)
