"""The console on a frozen graph that has no reviews, and with no tokens."""

import pytest
from playwright.sync_api import expect

from tests.outputs.views import texts
from tests.support.audited import fraud_graph
from tests.support.servers import running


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
