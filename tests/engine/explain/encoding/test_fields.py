"""The encoder writes every field that the proto has, under the right number."""

import re
from collections.abc import Iterator

import numpy as np
import polars as pl
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import Message

from graphexp import FreshReview, build_reviews, datasets
from graphexp.common.options import SearchOptions
from graphexp.engine.explain.encoding import fields
from graphexp.engine.explainers import LiveExplainer, explain_each
from graphexp.engine.live.graph import LiveGraph
from graphexp.v1 import audit_pb2 as pb
from tests.support import platforms
from tests.support.decisions import FAR_FUTURE, build, decided, review
from tests.support.detectors import detector
from tests.support.graphs import random_network
from tests.support.live import TIPPING_REVIEW, World, even_hub, logged


def declared_fields(root: Descriptor) -> set[FieldDescriptor]:
    """Return the fields of a message type, and those of every message type below it."""
    found, waiting = set(), [root]
    while waiting:
        for field in waiting.pop().fields:
            if field.message_type is not None and field not in found:
                waiting.append(field.message_type)
            found.add(field)
    return found


def written_fields(message: Message) -> Iterator[FieldDescriptor]:
    """Yield the fields that differ from their default, in a message and in all those below it."""
    for field, value in message.ListFields():
        yield field
        if field.message_type is not None:
            for part in value if field.is_repeated else [value]:
                yield from written_fields(part)


def with_every_standing(folder):
    """Five accounts share a device, and three of them an address, which it so exposes."""
    on_device = [review(f"r{n}", f"u{n}", device="d") for n in range(5)]
    at_address = [review(f"s{n}", f"u{n}", ip="a") for n in range(2, 5)]
    graph = LiveGraph(build(on_device + at_address, folder))
    full = {"reason": "why", "by": "who", "time": 1e9, "expires": FAR_FUTURE}
    graph.apply([decided("r0", **full), decided("r1", spam=False), decided("d", "device")])
    return LiveExplainer(graph).explain_each(["r0", "r1", "s2"], SearchOptions())


def test_every_field_of_an_explanation_is_written(built, tmp_path):
    # Without their priors, the reviews get computed ones, and so have prior features.
    table = datasets.synthetic(reviews=300, reviewers=100, products=5, seed=0).reviews
    table = table.drop("prior").with_columns(flagged=pl.lit(True), detector_score=1)
    reviews = build_reviews(table, out=tmp_path / "reviews")
    review_ids = reviews.ids_of(np.arange(30)).to_list()
    fresh = FreshReview(reviewer_id="new", product_id="new", prior=0.9)
    # With two classes, the rival class is always the default, 0.
    graph, _, node_ids = built(random_network(0, classes=3))
    explanations = [
        *explain_each(reviews, [*review_ids, fresh], SearchOptions(), threshold=0.1),
        *explain_each(graph, node_ids, SearchOptions(method="exact")),
        *explain_each(graph, ["no such id"], SearchOptions()),  # Python writes the error.
    ]
    hasty = build_reviews(table, max_sweeps=1, out=tmp_path / "hasty")
    explanations += explain_each(hasty, review_ids, SearchOptions())
    tuned = build_reviews(
        table.with_columns(links=1),
        detector=detector([("review", "column:links")]),
        out=tmp_path / "tuned",
    )
    explanations += explain_each(tuned, review_ids, SearchOptions())
    explanations += explain_each(graph, node_ids, SearchOptions(size=1))
    rated = World(0, products=1, computed=True).build(tmp_path / "rated")
    of_large_product = FreshReview(reviewer_id="u0", product_id="p0", prior=0.9)
    explanations += explain_each(rated, [of_large_product], SearchOptions())
    live = LiveGraph(even_hub(tmp_path / "hub"))
    live.apply(logged([TIPPING_REVIEW]))  # Python writes the position, and that work is left over.
    explanations += LiveExplainer(live).explain_each(["r0"], SearchOptions())
    explanations += with_every_standing(tmp_path / "ring")
    bought = platforms.built(tmp_path / "bought", platforms.batch("b", 14))
    explanations += explain_each(bought, ["b0-p30"], SearchOptions())
    written = {field for explanation in explanations for field in written_fields(explanation)}
    never_written = declared_fields(pb.Explanation.DESCRIPTOR) - written
    # A decision that has expired is no evidence, so no explanation holds one.
    assert [field.full_name for field in never_written] == ["graphexp.v1.Decision.expired"]


def test_every_field_has_a_constant_with_its_name_and_number():
    by_name = pb.Explanation.DESCRIPTOR.fields_by_name
    names = "error", "position", "unsettled", "unconverged", "agreeing_size", "outdated_features"
    names += ("campaign", "scores")
    written_by_python = {by_name[name] for name in (*names, "provisional", "reason", "standings")}
    for message in (pb.Error, pb.Standing, pb.LinkFeatures, pb.CampaignSummary, pb.DetectorScore):
        written_by_python |= declared_fields(message.DESCRIPTOR)
    written_by_python.add(pb.Features.DESCRIPTOR.fields_by_name["links"])
    written_by_python.add(pb.Verdict.DESCRIPTOR.fields_by_name["decided"])
    expected = {}
    for field in declared_fields(pb.Explanation.DESCRIPTOR) - written_by_python:
        message_words = re.findall("[A-Z][a-z]*", field.containing_type.name)
        expected["_".join([*message_words, field.name]).upper()] = field.number
    assert {name: value for name, value in vars(fields).items() if name.isupper()} == expected
