"""A snapshot that does not fit its shape is refused, even though its checksums and id fit."""

import json
import shutil
import tracemalloc
from pathlib import Path
from typing import Any

import numpy as np
import pytest
import xxhash

from graphexp import build_reviews, datasets, open_snapshot
from graphexp.engine.graph.arrays import source_slot_type, target_slot_type
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.snapshot import layout
from graphexp.errors import SnapshotError

REVIEWS = {"id": ["a", "b"], "user": ["u", "v"], "item": ["p", "q"], "prior": [0.1, 0.2]}
TO_REVIEWER, TO_PRODUCT = source_slot_type(REVIEWER_LINK), source_slot_type(PRODUCT_LINK)


@pytest.fixture
def snapshot(tmp_path):
    return build_reviews(REVIEWS, out=tmp_path / "snapshot")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """A snapshot whose reviews are checked in several blocks."""
    tables = datasets.synthetic(reviews=300_000, reviewers=100_000, products=500)
    return build_reviews(**tables._asdict(), out=tmp_path_factory.mktemp("large") / "snapshot")


def rewrite_manifest(folder: Path, **changes: Any) -> None:
    manifest = json.loads((folder / layout.MANIFEST).read_text()) | changes
    manifest["id"] = layout.content_id(manifest)
    (folder / layout.MANIFEST).write_text(json.dumps(manifest))


def rewrite_entry(folder: Path, array_name: str, index: int, value: int) -> None:
    manifest = json.loads((folder / layout.MANIFEST).read_text())
    path = folder / f"{array_name}.bin"
    array = np.fromfile(path, layout.array_specs(manifest)[array_name].dtype)
    array[index] = value
    path.unlink()  # An open snapshot has the old file mapped.
    array.tofile(path)
    manifest["files"][path.name]["xxh3"] = xxhash.xxh3_128_hexdigest(array.tobytes())
    rewrite_manifest(folder, files=manifest["files"])


def assert_refused(folder: Path, complaint: str) -> None:
    with pytest.raises(SnapshotError, match=f"damaged: .*{complaint}"):
        open_snapshot(folder)


def link_slots(snapshot, review_id: str) -> tuple[int, int]:
    review = np.array([snapshot.find(review_id)])
    return tuple(snapshot.link_slots(review, link).item() for link in (REVIEWER_LINK, PRODUCT_LINK))


def test_rewriting_an_entry_as_it_was_is_no_damage(snapshot):
    to_reviewer, _ = link_slots(snapshot, "b")
    rewrite_entry(snapshot.path, "types", to_reviewer, TO_REVIEWER)
    assert open_snapshot(snapshot.path).id == snapshot.id


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"kinds": {"review": 2, "user": 2, "product": 2}}, "kinds of node are .*'user'"),
        ({"kinds": {"review": 2, "product": 2, "reviewer": 2}}, "kinds of node are"),
        ({"kinds": {"review": 2, "reviewer": -1, "product": 5}}, "it has no reviewer"),
        ({"kinds": {"review": 2, "reviewer": 1, "product": 3}}, "'b' .* link to a reviewer"),
        ({"kinds": {"review": 3, "reviewer": 1, "product": 2}}, "'u' has too few or too many"),
        ({"classes": ["spam", "genuine"]}, "its classes are"),
        ({"edge_types": ["product", "reviewer"]}, "its edge types are"),
    ],
)
def test_a_manifest_that_does_not_fit_the_shape_is_refused(snapshot, change, complaint):
    rewrite_manifest(snapshot.path, **change)
    assert_refused(snapshot.path, complaint)


@pytest.mark.parametrize("slots", [1, 3])
def test_a_review_with_too_few_or_too_many_links_is_refused(snapshot, slots):
    rewrite_entry(snapshot.path, "offsets", 1, slots)
    assert_refused(snapshot.path, "review 'a' has too few or too many links")


def test_a_review_with_two_reviewers_is_refused(snapshot):
    _, to_product = link_slots(snapshot, "b")
    rewrite_entry(snapshot.path, "types", to_product, TO_REVIEWER)
    rewrite_entry(snapshot.path, "neighbors", to_product, snapshot.find("u", "reviewer"))
    assert_refused(snapshot.path, "review 'b' has no valid link to a product")


def test_a_reversed_link_is_refused(snapshot):
    to_reviewer, _ = link_slots(snapshot, "b")
    rewrite_entry(snapshot.path, "types", to_reviewer, target_slot_type(REVIEWER_LINK))
    assert_refused(snapshot.path, "review 'b' has no valid link to a reviewer")


@pytest.mark.parametrize(("node_id", "kind"), [("a", "review"), ("p", "product")])
def test_a_link_to_the_wrong_kind_of_node_is_refused(snapshot, node_id, kind):
    to_reviewer, _ = link_slots(snapshot, "b")
    rewrite_entry(snapshot.path, "neighbors", to_reviewer, snapshot.find(node_id, kind))
    assert_refused(snapshot.path, "review 'b' has no valid link to a reviewer")


def test_a_link_to_a_node_past_the_last_is_refused(snapshot):
    _, to_product = link_slots(snapshot, "a")
    rewrite_entry(snapshot.path, "neighbors", to_product, snapshot.node_count)
    assert_refused(snapshot.path, "review 'a' has no valid link to a product")


@pytest.mark.parametrize(("node_id", "kind"), [("u", "reviewer"), ("q", "product")])
def test_a_linked_node_that_lists_anything_but_a_review_is_refused(snapshot, node_id, kind):
    slot = snapshot.arrays["offsets"][snapshot.find(node_id, kind)]
    rewrite_entry(snapshot.path, "neighbors", slot, snapshot.find("v", "reviewer"))
    assert_refused(snapshot.path, "has a neighbour that is not a review")


@pytest.mark.parametrize(
    ("node_id", "kind", "slot_type"),
    [
        ("v", "reviewer", TO_REVIEWER),
        ("v", "reviewer", target_slot_type(PRODUCT_LINK)),
        ("p", "product", TO_PRODUCT),
    ],
)
def test_a_linked_node_with_the_wrong_type_of_edge_is_refused(snapshot, node_id, kind, slot_type):
    slot = snapshot.arrays["offsets"][snapshot.find(node_id, kind)]
    rewrite_entry(snapshot.path, "types", slot, slot_type)
    assert_refused(snapshot.path, f"its {kind}s do not list one link for each review")


def test_a_link_that_no_reviewer_lists_is_refused(snapshot):
    first_product = snapshot.nodes_of("product").start
    earlier_start = snapshot.arrays["offsets"][first_product] - 1
    rewrite_entry(snapshot.path, "offsets", first_product, earlier_start)
    assert_refused(snapshot.path, "its reviewers do not list one link for each review")


def test_a_linked_nodes_list_that_leaves_the_graph_is_refused(snapshot):
    rewrite_entry(snapshot.path, "offsets", snapshot.find("q", "product"), 1_000_000)
    assert_refused(snapshot.path, "outside the graph")


@pytest.mark.parametrize("review_id", ["r65535", "r65536", "r299999"])
def test_a_fault_is_found_in_any_block(large, review_id, tmp_path):
    folder = shutil.copytree(large.path, tmp_path / "copy")
    _, to_product = link_slots(large, review_id)
    rewrite_entry(folder, "neighbors", to_product, 0)
    assert_refused(folder, f"review '{review_id}' has no valid link to a product")


def test_opening_copies_no_whole_array(large):
    tracemalloc.start()
    try:
        open_snapshot(large.path)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < large.arrays["offsets"].nbytes
