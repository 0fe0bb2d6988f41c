"""The step of `graphexp demo` in which one decision spreads through a planted ring."""

import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import polars as pl

from graphexp import datasets
from graphexp.common.options import SearchOptions
from graphexp.engine.explainers import LiveExplainer
from graphexp.engine.live.graph import LiveGraph
from graphexp.inputs.building import build_reviews
from graphexp.outputs.explanation.sentences import Story
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import draw_tree
from graphexp.outputs.terminal.screen import INDENT, Screen
from graphexp.v1 import audit_pb2 as pb
from graphexp.v1 import log_pb2


def draw_ring(screen: Screen, reviews: pl.DataFrame, page: Path) -> None:
    """The live graph runs in this process, since a second service would take seconds to start."""
    with_ring = datasets.with_planted_ring(reviews)
    ring = with_ring.drop_nulls("device")
    banned = ring["reviewer_id"][0]
    with tempfile.TemporaryDirectory(prefix="graphexp-demo-") as folder:
        snapshot = build_reviews(with_ring, links={"device": "device"}, out=Path(folder, "ring"))
        graph, info = LiveGraph(snapshot), snapshot.info()
        before = explanations_of(graph, ring)
        changes = decide_as_spam(graph, "reviewer", [banned])
        after = explanations_of(graph, ring)
        details = LiveExplainer(graph).details_of(after)
    after.sort(key=_plainness)
    page.write_text(explanation_page(after, info, details), encoding="utf-8")
    in_ring = set(ring["review_id"])
    elsewhere = sum(change.review_id not in in_ring for change in changes)
    screen.paragraph(
        f"We plant {ring['reviewer_id'].n_unique()} made-up accounts that share "
        f"{ring['device'].n_unique()} devices. Their {len(ring)} reviews look ordinary: the "
        f"detector flags {count_flagged(before)}. A moderator bans {banned}, and now it flags "
        f"{count_flagged(after)}. Verdicts changed outside the ring: {elsewhere}.",
        prefix=INDENT,
    )
    draw_tree(screen, Story(after[0], info))


def explanations_of(graph: LiveGraph, reviews: pl.DataFrame) -> list[pb.Explanation]:
    return list(LiveExplainer(graph).explain_each(reviews["review_id"], SearchOptions()))


def _plainness(explanation: pb.Explanation) -> tuple[bool, bool, float]:
    """Puts first the other accounts' reviews that the banned account's device has turned."""
    (device,) = explanation.features.links
    is_banned = any(standing.HasField("decision") for standing in explanation.standings)
    is_flagged_anyway = is_banned or explanation.what_if.prior_only.flagged
    return not device.spam_accounts, is_flagged_anyway, explanation.trees[0].distance


def count_flagged(explanations: list[pb.Explanation]) -> int:
    return sum(explanation.verdict.flagged for explanation in explanations)


def decide_as_spam(graph: LiveGraph, kind: str, ids: Iterable[str]) -> list[pb.VerdictUpdate]:
    decisions = (
        pb.Decision(kind=kind, target_id=each, spam=True, time=time.time()) for each in ids
    )
    changes = graph.apply([log_pb2.LoggedEvent(decision=each) for each in decisions]).changes
    while not graph.is_settled:
        changes += graph.apply([log_pb2.LoggedEvent(settle=log_pb2.Settle())]).changes
    return changes
