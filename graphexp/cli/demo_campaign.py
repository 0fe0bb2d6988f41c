"""The step of `graphexp demo` in which a planted campaign is found and confirmed."""

import shutil
import tempfile
from pathlib import Path

import polars as pl

from graphexp import datasets
from graphexp.cli.demo_ring import count_flagged, decide_as_spam, explanations_of
from graphexp.engine.live.graph import LiveGraph
from graphexp.in_process.campaigns import find_campaigns
from graphexp.inputs.building import build_reviews
from graphexp.outputs.terminal.screen import INDENT, Screen


def draw_campaign(screen: Screen, store: Path) -> None:
    """This step has synthetic reviews, since the demo's YelpChi has neither ratings nor dates.

    It leaves a `store` with the campaign still open, unless an earlier run has left one.
    """
    tables = datasets.synthetic(reviews=8000, reviewers=4500, products=40, raw=True)
    reviews = tables.reviews.rename({"date": "time"})
    planted = datasets.planted_campaign(reviews, accounts=14, products=2, days=3)
    with tempfile.TemporaryDirectory(prefix="graphexp-demo-") as folder:
        table = pl.concat([reviews, planted], how="diagonal")
        snapshot = build_reviews(table, out=Path(folder, "store"), store=True)
        if not store.exists():
            shutil.copytree(Path(folder, "store"), store)
        (campaign,) = find_campaigns(snapshot, top=1)
        graph = LiveGraph(snapshot)
        before = count_flagged(explanations_of(graph, planted))
        decide_as_spam(graph, "review", campaign.review_ids)
        after = count_flagged(explanations_of(graph, planted))
    screen.paragraph(
        f"{campaign.reason} Of the {len(planted)} planted reviews, the detector flags {before}. "
        f"A moderator confirms it, and now it flags {after}.",
        prefix=INDENT,
    )
