"""The encoder writes without checks, so its bound must hold for the largest explanations."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from google.protobuf.message import Message

from graphexp import FreshReview, Snapshot
from graphexp.common.options import MAX_BEAM, MAX_ID_BYTES, MAX_SIZE, SearchOptions, Target
from graphexp.engine.detector.detector import SPEAGLE, PriorFeatures
from graphexp.engine.explain.attribution import LISTED_MESSAGES
from graphexp.engine.explain.encoding.encoder import Encoder
from graphexp.engine.explain.encoding.size_bound import max_parts
from graphexp.engine.explainers import Explainer
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEW_CLASSES, REVIEW_KINDS, REVIEWER_LINK
from graphexp.engine.inference.network import MAX_CLASSES, Network
from graphexp.engine.search.trees.settings import settings_for
from graphexp.engine.snapshot.write import write_snapshot
from graphexp.v1 import audit_pb2 as pb
from tests.support.graphs import random_network

FEATURES = 20
# Room for a part's tag and padded length, and for zeros that protobuf would leave out or an edge.
FRAMING_BYTES = 32

extreme_options = pytest.mark.parametrize(
    "options",
    [
        SearchOptions(size=MAX_SIZE, beam=MAX_BEAM),
        SearchOptions(size=MAX_SIZE, beam=1),
        SearchOptions(size=2, beam=MAX_BEAM),
        SearchOptions(size=1, beam=1),  # Terms and prior features are then most of the bytes.
    ],
    ids=lambda options: f"size {options.size}, beam {options.beam}",
)


def longest_id(node: int) -> str:
    return str(node).rjust(MAX_ID_BYTES, "0")


def longest_ids(count: int) -> pl.Series:
    return pl.Series([longest_id(node) for node in range(count)])


@pytest.fixture(scope="module")
def dense_graph(tmp_path_factory):
    """A graph with the longest ids and the most classes, whose nodes have many neighbours."""
    network = random_network(0, classes=MAX_CLASSES, nodes=24, edges=200)
    network = replace(network, ids=longest_ids(24))
    return write_snapshot(network, tmp_path_factory.mktemp("graph") / "snapshot")


@pytest.fixture(scope="module")
def hub_network():
    """Reviews with the longest ids and many features, whose reviewers and products are all hubs."""
    reviews, reviewers, products = 600, 3, 2
    nodes, numbers = reviews + reviewers + products, np.arange(reviews)
    linked_nodes = reviews + numbers % reviewers, reviews + reviewers + numbers % products
    rng = np.random.default_rng(0)
    tails = rng.random((nodes, FEATURES), np.float32)
    names = [str(feature).rjust(300, "f") for feature in range(FEATURES)]
    return Network(
        classes=REVIEW_CLASSES,
        kinds=dict(zip(REVIEW_KINDS, (reviews, reviewers, products), strict=True)),
        ids=longest_ids(nodes),
        priors=rng.dirichlet([50, 50], nodes),
        sources=np.concatenate([numbers, numbers]).astype(np.int32),
        targets=np.concatenate(linked_nodes).astype(np.int32),
        edge_types=np.repeat([REVIEWER_LINK, PRODUCT_LINK], reviews).astype(np.uint8),
        detector=SPEAGLE,
        flagged=np.ones(reviews, np.bool_),
        features=PriorFeatures(
            names=dict.fromkeys(REVIEW_KINDS, names), values=tails, scores=tails
        ),
    )


@pytest.fixture(scope="module")
def hub_reviews(hub_network, tmp_path_factory):
    return write_snapshot(hub_network, tmp_path_factory.mktemp("hubs") / "snapshot")


def part_sizes(message: Message) -> Iterator[int]:
    """Yield the bytes of a message without its sub-messages, then likewise for each of those."""
    own_fields = type(message)()
    own_fields.CopyFrom(message)
    sub_messages = []
    for field, value in message.ListFields():
        if field.message_type is not None:
            own_fields.ClearField(field.name)
            sub_messages += value if field.is_repeated else [value]
    yield own_fields.ByteSize() + FRAMING_BYTES
    for sub_message in sub_messages:
        if not isinstance(sub_message, pb.Edge):  # The bound counts an edge with a node.
            yield from part_sizes(sub_message)


def explain_within_bound(
    snapshot: Snapshot, target: Target, options: SearchOptions, kind: str | None = None
) -> pb.Explanation:
    """Explain a target, and check the bound and both of its factors."""
    encoder, settings = Encoder(snapshot), settings_for(snapshot, options, whole_beam=True)
    (encoded,) = Explainer(snapshot).answer([target], options, kind=kind)
    assert len(encoded) <= encoder.max_bytes(settings)
    explanation = pb.Explanation.FromString(encoded)
    explanation.ClearField("reason")  # Python appends it, outside the kernel's buffer.
    sizes = list(part_sizes(explanation))
    assert len(sizes) <= max_parts(settings, encoder.features_per_node, len(snapshot.shape.links))
    assert max(sizes) <= encoder.max_part_bytes
    return explanation


@extreme_options
def test_the_bound_holds_with_the_most_classes(dense_graph, options):
    explanation = explain_within_bound(dense_graph, longest_id(0), options)
    assert len(explanation.trees[0].nodes) == len(explanation.by_size) == options.size
    assert len(explanation.attribution) == 1 + LISTED_MESSAGES + 1
    if options.size == MAX_SIZE:
        assert len(explanation.trees) == options.beam


@extreme_options
def test_the_bound_holds_for_a_review_between_hubs(hub_reviews, options):
    explanation = explain_within_bound(hub_reviews, longest_id(0), options)
    assert len(explanation.trees[0].nodes) == options.size
    assert len(explanation.prior_features) == 3 * FEATURES
    _, *messages = explanation.attribution
    assert [len(term.inputs) for term in messages] == [1 + LISTED_MESSAGES + 1] * 2


@extreme_options
def test_the_bound_holds_for_a_hub_and_for_a_fresh_review(
    hub_network, hub_reviews, options, tmp_path
):
    reviewer = longest_id(hub_reviews.nodes_of("reviewer").start)
    product = longest_id(hub_reviews.nodes_of("product").start)
    hub = explain_within_bound(hub_reviews, product, options, kind="product")
    assert hub.attribution[-1].kind == "remainder"
    review = FreshReview(
        review_id="r" * MAX_ID_BYTES, reviewer_id=reviewer, product_id=product, prior=0.5
    )
    without_features = write_snapshot(replace(hub_network, features=None), tmp_path)
    assert explain_within_bound(without_features, review, options).provisional
    (refused,) = Explainer(hub_reviews).answer([review], options)
    assert "Upgrade" in str(refused)  # Its features are none that this release defines.


def test_a_batch_that_outgrows_the_first_buffer_is_written_whole(hub_reviews):
    ids, options = [longest_id(node) for node in range(100)], SearchOptions()
    explainer = Explainer(hub_reviews)
    together = explainer.answer(ids, options)
    settings = settings_for(hub_reviews, options, whole_beam=True)
    assert sum(map(len, together)) > 10 * Encoder(hub_reviews).max_bytes(settings)
    assert together == [explainer.answer([review_id], options)[0] for review_id in ids]
