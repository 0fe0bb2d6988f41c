"""The steps of `graphexp demo`, from a table of reviews to a better detector and a campaign."""

import shlex
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import typer

from graphexp import datasets
from graphexp.cli.demo_campaign import draw_campaign
from graphexp.cli.demo_ring import draw_ring
from graphexp.cli.output import compile_notice, show, terminal_style
from graphexp.cli.stopping import interruptible
from graphexp.cli.up import compile_for_workers
from graphexp.client import Client
from graphexp.common.answers import raise_if_failed
from graphexp.common.events import NewReview
from graphexp.common.formatting import counted, format_probability, join_with_and
from graphexp.common.rating_words import shown_reviews
from graphexp.inputs.building import build_reviews
from graphexp.outputs.audit_folder import open_audit
from graphexp.outputs.explanation.sentences import Story
from graphexp.outputs.pages.render import explanation_page
from graphexp.outputs.terminal.explanation import draw_tree
from graphexp.outputs.terminal.screen import INDENT, Screen
from graphexp.outputs.tuning import wording as tuning_wording
from graphexp.runtime.launcher.stack import Stack
from graphexp.tuning.tune import can_tune, tune

_MOST_COLUMNS = 100
_REVIEWS_ON_THE_PAGE = 20


def run_demo(out: Path) -> None:
    name, tables = _sample_tables()
    typer.secho(f"1. Build and serve {name}", bold=True)
    # Events change a store, so the service gets one that is thrown away.
    with tempfile.TemporaryDirectory(prefix="graphexp-demo-") as store:
        with compile_notice():
            snapshot = build_reviews(**tables._asdict(), out=out / "snapshot")
            build_reviews(**tables._asdict(), out=store, store=True)
        compile_for_workers(snapshot.path, live=True)  # A later step needs a live graph.
        counts = [counted(count, kind) for kind, count in snapshot.kinds.items()]
        show(f"{INDENT}{join_with_and(counts)}. The most suspicious tenth is flagged.")
        with (
            interruptible(),
            Stack(snapshot=store, live=True, log_level="error") as stack,
            Client(stack.address) as client,
        ):
            with _step("2. Whom does the detector miss?") as screen:
                report = client.run_audit(out=out / "audit")
                screen.paragraph(report.findings[0], prefix=INDENT)
            caught = _caught_spam(out / "audit")
            _show_explanation(client, caught["review_id"].to_list(), out / "explain.html")
            _show_new_review(client, caught, report.fragility.ordinary_prior)
    pages = {
        out / "explain.html": f"{len(caught)} flagged reviews, with trees that you can take apart",
        out / "audit" / "report.html": "the whole audit",
    }
    with _step(
        "5. Is there a better detector? `graphexp tune` judges on held-out accounts"
    ) as screen:
        if can_tune():
            _draw_remedy(screen, out)
            pages[out / "tuned" / "report.html"] = "the tuned detectors, and how to build with one"
        else:
            screen.paragraph("This needs scikit-learn: pip install '.[tune]'.", prefix=INDENT)
    with _step("6. One decision spreads through a planted ring") as screen, compile_notice():
        draw_ring(screen, tables.reviews, out / "ring.html")
        pages[out / "ring.html"] = "the reviews of the planted ring, after the ban"
    title = "7. A campaign is planted among synthetic reviews, and found without labels"
    with _step(title) as screen, compile_notice():
        draw_campaign(screen, out / "campaign")
    typer.secho("\nEverything is stopped. Open these next:", bold=True)
    for page, content in pages.items():
        show(f"{INDENT}{page}: {content}")
    # `make demo` calls the program by its path, since it is not on the PATH.
    program = sys.argv[0] if Path(sys.argv[0]).name == "graphexp" else "graphexp"
    with_campaign = [program, "up", "--live", "--snapshot", str(out / "campaign")]
    show(f"{INDENT}Confirm the campaign yourself: {shlex.join(with_campaign)}")
    command = [program, "up", "--snapshot", str(out / "snapshot")]
    show(f"{INDENT}The console: {shlex.join(command)}")


@contextmanager
def _step(title: str) -> Iterator[Screen]:
    """Print a title at once, and what the block adds to the screen when it ends."""
    typer.secho(f"\n{title}", bold=True)
    style = terminal_style()
    screen = Screen(color=style["color"], width=min(style["width"], _MOST_COLUMNS))
    yield screen
    show(screen.text().replace("\n\n", "\n"))  # Only the steps have blank lines between them.


def _sample_tables() -> tuple[str, datasets.ReviewTables]:
    if datasets.has_yelpchi():
        return "YelpChi (Mukherjee et al. 2013; Rayana and Akoglu 2015)", datasets.yelpchi()
    name = "a synthetic network (for YelpChi, run pip install '.[demo]')"
    return name, datasets.synthetic(reviews=60_000, reviewers=35_000, products=200)


def _caught_spam(audit_folder: Path) -> pl.DataFrame:
    """Pick flagged spam at even steps, from the highest spam belief down to the threshold."""
    rows = open_audit(audit_folder).rows.filter(flagged=True, label="spam")
    highest_first = rows.sort("belief", descending=True, maintain_order=True)
    return highest_first.gather_every(len(rows) // _REVIEWS_ON_THE_PAGE).head(_REVIEWS_ON_THE_PAGE)


def _show_explanation(client: Client, review_ids: list[str], page: Path) -> None:
    """Print the first review's explanation, and write them all to the page."""
    with _step("3. Why was this spam review flagged?") as screen:
        explanations = [raise_if_failed(each) for each in client.explain_stream(review_ids)]
        info = client.get_snapshot()
        details = client.describe_reviews(shown_reviews(explanations))
        page.write_text(explanation_page(explanations, info, details), encoding="utf-8")
        story = Story(explanations[0], info)
        screen.paragraph(story.verdict(), prefix=INDENT)
        draw_tree(screen, story)


def _show_new_review(client: Client, caught: pl.DataFrame, ordinary_prior: float) -> None:
    """Let the first review's account write about another product."""
    spam = caught.row(0, named=True)
    other_product = caught.filter(pl.col("product_id") != spam["product_id"])["product_id"][0]
    review = NewReview(
        review_id="new",
        reviewer_id=spam["reviewer_id"],
        product_id=other_product,
        prior=ordinary_prior,
    )
    with _step("4. Its account posts one ordinary review, and the live graph follows") as screen:
        client.ingest([review])
        story = Story(client.explain(spam["review_id"]), client.get_snapshot())
        before = format_probability(spam["belief"])
        screen.paragraph(
            f"The spam belief goes from {before} to {story.belief_text()}.", prefix=INDENT
        )
        screen.paragraph(story.verdict(), prefix=INDENT)


def _draw_remedy(screen: Screen, out: Path) -> None:
    with compile_notice():
        report = tune(out / "snapshot", out=out / "tuned")
    screen.paragraph(tuning_wording.headline(report), prefix=INDENT)
