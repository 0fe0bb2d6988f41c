import numpy as np
import polars as pl
import pytest

import graphexp
from graphexp import datasets
from graphexp.engine.snapshot.write import write_snapshot
from tests.outputs.views import HOSTILE
from tests.support.graphs import network, random_network


@pytest.fixture(scope="module")
def tab(browser):
    """All the tests of a file share one tab, since opening another takes longer than most tests."""
    page = browser.new_page(offline=True)
    page.complaints = complaints = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda sent: sent.is_navigation_request() or complaints.append(sent.url))
    yield page
    page.close()


@pytest.fixture
def show(tab, tmp_path_factory):
    """Opens a document from a file. The test fails if it makes a request or logs anything."""

    def open_page(document):
        path = tmp_path_factory.mktemp("page") / "page.html"
        path.write_text(document, encoding="utf-8")
        tab.set_viewport_size({"width": 1280, "height": 900})
        tab.emulate_media(media="screen", color_scheme="light")
        tab.goto(path.as_uri())
        return tab

    tab.complaints.clear()
    yield open_page
    assert tab.complaints == []


@pytest.fixture(scope="session")
def snapshot_of(tmp_path_factory):
    return lambda graph, **options: write_snapshot(
        graph, tmp_path_factory.mktemp("views") / "snapshot", **options
    )


@pytest.fixture(scope="session")
def build_reviews(tmp_path_factory):
    return lambda table, **options: graphexp.build_reviews(
        table, out=tmp_path_factory.mktemp("views") / "snapshot", **options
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
def many_classes(snapshot_of):
    return snapshot_of(random_network(3, classes=38, nodes=24, edges=60))


@pytest.fixture(scope="session")
def chain(snapshot_of):
    """From node 0, a tree is as deep as it is large."""
    priors = np.random.default_rng(0).dirichlet(np.ones(3), 16)
    return snapshot_of(network(priors, [(n, n + 1) for n in range(15)], [np.eye(3) + 0.01]))
