import pytest

from tests.support import exports
from tests.support.networks import read_review_network


@pytest.fixture
def read(tmp_path):
    """Reads a review file with this content; returns the stored table and the summary."""

    def read(content, **options):
        path = tmp_path / "reviews.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        network, summary = read_review_network(path, **options)
        return network.tables["reviews"], summary

    return read


@pytest.fixture(scope="session")
def clean_table(tmp_path_factory):
    """The stored reviews of `exports.WHOLE`."""
    path = exports.write(tmp_path_factory.mktemp("clean") / "whole.csv", exports.WHOLE)
    return read_review_network(path)[0].tables["reviews"]
