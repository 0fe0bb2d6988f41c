"""The page of the detectors, in a browser."""

import json

import pytest
from playwright.sync_api import expect

from graphexp import Client, Score
from tests.support.live import World
from tests.support.servers import running
from tests.support.shadows import candidate
from tests.support.web import Web

NAME = "<b>v2</b> & co"
expect.set_options(timeout=60_000)


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    folder = tmp_path_factory.mktemp("detectors")
    World(5, computed=True).build(folder / "store", store=True)
    with running(folder / "store", folder, live=True, worker_count=1, http_port=0) as stack:
        yield stack


def upload(page, content):
    file = {"name": "a.json", "mimeType": "application/json", "buffer": content.encode("utf-16")}
    page.get_by_label("Detector file").set_input_files(file)
    page.get_by_label("Name").fill(NAME)
    page.get_by_label("Name").press("Enter")


def press(page, name):
    page.get_by_text(name, exact=True).press("Enter")


def test_a_shadow_is_added_compared_promoted_rolled_back_and_dropped(stack, page, assert_fits):
    with Client(stack.address) as client:
        client.ingest(Score(review_id="r1", detector="v7", score=0.5))
        page.goto("/detectors")
        upload(page, json.dumps(candidate()))
        headings = page.locator("#detectors h2")
        expect(headings).to_have_text(["speagle serving", f"{NAME} shadow", "v7 scored"])
        assert_fits()

        page.get_by_role("link", name="Compare in an audit").first.press("Enter")
        expect(page.get_by_label("Audit the detector")).to_have_value(NAME)
        page.goto("/detectors")
        page.get_by_role("link", name="Compare on new reviews").first.press("Enter")
        expect(page.locator("select[name=detector]")).to_have_value(NAME)

        page.goto("/detectors")
        press(page, "Promote…")
        expected = client.promote(NAME, dry_run=True)
        changed = f"{expected.flagged + expected.cleared} verdicts"
        expect(page.locator(".reason")).to_contain_text(f"{changed} would change")
        assert_fits()
        press(page, "Promote it")
        expect(page.locator("main [role=status]")).to_contain_text(f"{changed} changed")
        expect(headings).to_have_text([f"{NAME} serving", "speagle shadow", "v7 scored"])

        press(page, "Roll back")
        press(page, "Roll back now")
        expect(headings).to_have_text(["speagle serving", f"{NAME} shadow", "v7 scored"])
        press(page, "Drop")
        press(page, "Drop the shadow")
        expect(headings).to_have_text(["speagle serving", "v7 scored"])


def test_a_file_that_is_no_detector_is_refused_in_the_consoles_words(stack):
    part = '--x\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n{}\r\n--x--\r\n'
    reply = Web(stack.console_url).send(
        "POST", "/detectors", part, "multipart/form-data; boundary=x"
    )
    assert reply.status == 400 and "is not a detector" in reply.text
    assert "graphexp tune" not in reply.text
