import pytest

from graphexp.engine.snapshot.write import write_snapshot
from tests.support.plain import Plain


@pytest.fixture
def built(tmp_path):
    """A function that builds a network, and returns its snapshot, its `Plain` and its ids."""

    def build(network):
        snapshot = write_snapshot(network, tmp_path / "snapshot")
        return snapshot, Plain(network).follow_tie_order(snapshot), network.ids.to_list()

    return build
