import os
import shutil

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

import graphexp
from graphexp import datasets
from graphexp.snapshot.write import write_snapshot
from tests.report.views import HOSTILE
from tests.support.graphs import network, random_network


# Not for the session: while playwright runs, no other test of this process could start asyncio.
@pytest.fixture(scope="module")
def browser():
    path = shutil.which(os.environ.get("GRAPHEXP_CHROMIUM") or "chromium")
    if path is None:
        reason = "no browser: put chromium on PATH, or name one in GRAPHEXP_CHROMIUM"
        (pytest.fail if os.environ.get("GRAPHEXP_REQUIRE_TOOLS") else pytest.skip)(reason)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a document from a file. The test fails if it makes a request or logs anything."""
    pages, complaints = [], []

    def open_page(document, *, width=1280, **options):
        path = tmp_path / f"{len(pages)}.html"
        path.write_text(document, encoding="utf-8")
        page = browser.new_page(viewport={"width": width, "height": 900}, offline=True, **options)
        pages.append(page)
        page.set_default_timeout(20_000)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("request", lambda sent: sent.url == path.as_uri() or complaints.append(sent.url))
        page.goto(path.as_uri())
        page.complaints = complaints
        return page

    yield open_page
    for page in pages:
        page.close()
    assert complaints == []


@pytest.fixture(scope="session")
def built(tmp_path_factory):
    return lambda graph, **options: write_snapshot(
        graph, tmp_path_factory.mktemp("views") / "snapshot", **options
    )


@pytest.fixture(scope="session")
def build_reviews(tmp_path_factory):
    return lambda table: graphexp.build_reviews(
        table, out=tmp_path_factory.mktemp("views") / "snapshot"
    )


@pytest.fixture(scope="session")
def hostile(build_reviews):
    """A review network with computed priors, whose ids and cities try to be more than text."""
    table = datasets.synthetic(reviews=900, reviewers=500, products=8, seed=2, raw=True).reviews
    ids = (pl.lit(HOSTILE) + pl.col(name) for name in ("review_id", "reviewer_id", "product_id"))
    cities = np.random.default_rng(0).choice([HOSTILE, "=1+1", "東京" * 15], len(table))
    return build_reviews(
        table.with_columns(
            **dict(zip(("review_id", "reviewer_id", "product_id"), ids, strict=True)),
            city=pl.Series(cities),
        )
    )


@pytest.fixture(scope="session")
def certain(build_reviews):
    """Review "sure" has a prior of 1, and "never" one of 0."""
    return build_reviews(
        pl.DataFrame(
            {
                "review_id": ["sure", "never", "open"],
                "reviewer_id": ["a", "b", "a"],
                "product_id": ["p", "p", "q"],
                "prior": [1.0, 0.0, 0.3],
            }
        )
    )


@pytest.fixture(scope="session")
def many_classes(built):
    return built(random_network(3, classes=38, nodes=24, edges=60))


@pytest.fixture(scope="session")
def chain(built):
    """From node 0, a tree is as deep as it is large."""
    priors = np.random.default_rng(0).dirichlet(np.ones(3), 16)
    return built(network(priors, [(n, n + 1) for n in range(15)], [np.eye(3) + 0.01]))
