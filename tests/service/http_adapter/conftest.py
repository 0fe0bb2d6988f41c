import pytest

from tests.outputs.views import collisions


@pytest.fixture(scope="module")
def tab(browser, stack):
    """One for all the tests of a file. It notes what it logs, and any request to another host."""
    page = browser.new_page(base_url=stack.console_url)
    page.complaints = complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on(
        "request", lambda sent: sent.url.startswith(stack.console_url) or complaints.append(sent)
    )
    page.set_default_timeout(60_000)
    yield page
    page.close()


@pytest.fixture
def page(tab):
    tab.complaints.clear()
    yield tab
    tab.goto("about:blank")
    assert tab.complaints == []


@pytest.fixture
def assert_fits(page):
    """Checks that on a phone and on a desk, no text of the page covers another or runs off it."""

    def check():
        for width in (400, 1280):
            page.set_viewport_size({"width": width, "height": 900})
            assert collisions(page) == []

    return check
