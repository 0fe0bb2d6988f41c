from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from graphexp.engine.detector.detector import SPEAGLE, Detector, homophily
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEW_CLASSES, REVIEWER_LINK
from graphexp.engine.inference.checks import check_network
from graphexp.engine.inference.network import Network
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.errors import InputError

IDS = ["a", "b", "u", "v", "p", "q"]
KINDS = {"review": 2, "reviewer": 2, "product": 2}
LINKS = [
    ("a", "u", REVIEWER_LINK),
    ("a", "p", PRODUCT_LINK),
    ("b", "v", REVIEWER_LINK),
    ("b", "q", PRODUCT_LINK),
]
POTENTIAL = homophily(2, 0.9)


def review_network(edges: list[tuple[str, str, int]]) -> Network:
    sources, targets, edge_types = zip(*edges, strict=True)
    return Network(
        classes=REVIEW_CLASSES,
        kinds=KINDS,
        ids=pl.Series(IDS),
        priors=np.tile([0.7, 0.3], (len(IDS), 1)),
        sources=np.array([IDS.index(node_id) for node_id in sources], np.int32),
        targets=np.array([IDS.index(node_id) for node_id in targets], np.int32),
        edge_types=np.array(edge_types, np.uint8),
        detector=SPEAGLE,
    )


def test_links_may_come_in_any_order(tmp_path):
    forwards, backwards = review_network(LINKS), review_network(LINKS[::-1])
    assert backwards.linked_nodes(PRODUCT_LINK).tolist() == [IDS.index("p"), IDS.index("q")]
    first, second = tmp_path / "first", tmp_path / "second"
    assert write_snapshot(forwards, first).id == write_snapshot(backwards, second).id


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"kinds": {"review": 2, "user": 2, "product": 2}}, "kinds of node are .*'user'"),
        ({"kinds": {"reviewer": 2, "review": 2, "product": 2}}, r"kinds of node are \['reviewer'"),
        ({"kinds": {"review": 2, "reviewer": 4}}, "kinds of node are"),
        ({"kinds": {"review": 2, "reviewer": 4, "product": 0}}, "it has no product"),
        ({"kinds": KINDS | {"prior": 0}}, "called 'prior'"),
        ({"classes": ("spam", "genuine")}, r"classes are .*must be \['genuine', 'spam'\]"),
        (
            {"classes": ("genuine", "spam", "other"), "priors": np.full((len(IDS), 3), 1 / 3)},
            "classes are .*'other'",
        ),
        (
            {"detector": Detector(potentials={"product": POTENTIAL, "reviewer": POTENTIAL})},
            r"edge types are .*must be \['reviewer', 'product'\]",
        ),
        (
            {"detector": Detector(potentials={"reviewer": POTENTIAL})},
            r"edge types are \['reviewer'\]",
        ),
        (
            {"detector": Detector(potentials=SPEAGLE.potentials | {"friend": POTENTIAL})},
            "edge types are .*'friend'",
        ),
    ],
)
def test_kinds_classes_and_edge_types_must_be_those_of_a_shape(change, complaint):
    with pytest.raises(InputError, match=complaint):
        check_network(replace(review_network(LINKS), **change))


@pytest.mark.parametrize(
    ("last_edges", "complaint"),
    [
        pytest.param([], "review 'b' has no link to a product", id="missing"),
        pytest.param(
            [("b", "q", PRODUCT_LINK), ("b", "p", PRODUCT_LINK)],
            "review 'b' has 2 links to a product",
            id="doubled",
        ),
        pytest.param(
            [("b", "q", PRODUCT_LINK), ("b", "q", PRODUCT_LINK)],
            "review 'b' has 2 links to a product",
            id="repeated",
        ),
        pytest.param(
            [("a", "q", PRODUCT_LINK)],
            "review 'a' has 2 links to a product",
            id="moved to another review",
        ),
        pytest.param(
            [("b", "u", REVIEWER_LINK)],
            "review 'b' has 2 links to a reviewer",
            id="two reviewers and no product",
        ),
        pytest.param(
            [("q", "b", PRODUCT_LINK)],
            "from product 'q' to review 'b'.*Swap its source and target",
            id="reversed",
        ),
        pytest.param(
            [("b", "u", PRODUCT_LINK)],
            "from review 'b' to reviewer 'u', but must lead from a review to a product",
            id="product link to a reviewer",
        ),
        pytest.param(
            [("b", "q", REVIEWER_LINK)],
            "from review 'b' to product 'q', but must lead from a review to a reviewer",
            id="reviewer link to a product",
        ),
        pytest.param([("b", "a", PRODUCT_LINK)], "review 'b' to review 'a'", id="to a review"),
        pytest.param(
            [("b", "q", PRODUCT_LINK), ("u", "p", PRODUCT_LINK)],
            "from reviewer 'u' to product 'p'.*Correct its ends or its type",
            id="between linked nodes",
        ),
    ],
)
def test_a_wrong_link_is_refused_by_its_node_and_nothing_is_written(
    last_edges, complaint, tmp_path
):
    with pytest.raises(InputError, match=complaint):
        write_snapshot(review_network(LINKS[:-1] + last_edges), tmp_path / "snapshot")
    assert not any(tmp_path.iterdir())
