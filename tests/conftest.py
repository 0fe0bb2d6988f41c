import os
from pathlib import Path

import pytest

import graphexp
from graphexp import datasets

# Tests run side by side, and would starve a worker's audit thread at its usual priority.
os.environ["GRAPHEXP_AUDIT_NICE"] = "0"


@pytest.fixture(scope="session")
def shared_data():
    """The folder of the public data sets, which GRAPHEXP_TEST_DATA names."""
    setting = os.environ.get("GRAPHEXP_TEST_DATA")
    if not setting:
        pytest.skip("GRAPHEXP_TEST_DATA does not name the folder of the public data sets")
    if not Path(setting).is_dir():
        pytest.fail(f"GRAPHEXP_TEST_DATA is {setting}, which is no folder. Correct or unset it.")
    return Path(setting).resolve()


def _build(tables, out):
    return graphexp.build_reviews(
        tables.reviews, reviewers=tables.reviewers, products=tables.products, out=out
    )


@pytest.fixture(scope="session")
def yelpchi(tmp_path_factory):
    """The snapshot of YelpChi."""
    if not datasets.has_yelpchi():
        pytest.skip("YelpChi comes with the demo extra, which is not installed")
    return _build(datasets.yelpchi(), tmp_path_factory.mktemp("yelpchi") / "snapshot")


@pytest.fixture(scope="session")
def reviews(tmp_path_factory):
    """The snapshot of a small labelled review network."""
    tables = datasets.synthetic(reviews=6000, reviewers=3000, products=40, seed=1)
    return _build(tables, tmp_path_factory.mktemp("reviews") / "snapshot")
