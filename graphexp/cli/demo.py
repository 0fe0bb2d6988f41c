"""`graphexp demo`: a build, a running stack, explanations, an audit, a stream and a remedy."""

import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from graphexp.cli.output import compile_notice, progress_bar, show, show_report, terminal_style
from graphexp.cli.up import compile_for_workers, interruptible

if TYPE_CHECKING:
    from graphexp.client import Client
    from graphexp.datasets import ReviewTables
    from graphexp.engine.snapshot import Snapshot
    from graphexp.v1 import audit_pb2 as pb

_EXPLAINED_REVIEWS = 20


def demo(
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder in which to leave the snapshot and the pages."
        ),
    ] = Path("graphexp-demo"),
) -> None:
    """Build YelpChi, serve it, explain and audit it, replay a stream, and tune a remedy."""
    from graphexp.cli.demo_remedy import show_remedy
    from graphexp.cli.demo_stream import show_stream
    from graphexp.client import Client
    from graphexp.outputs.pages.render import explanation_page
    from graphexp.runtime.launcher.stack import Stack
    from graphexp.tuning.tune import can_tune

    tables = _sample_tables()
    snapshot = _build_snapshot(tables, out / "snapshot")
    _show_heading("2. Start the queue, the service and two workers")
    compile_for_workers(live=True)  # Step 5 needs a live graph, and a core is free for it now.
    with (
        interruptible(),
        Stack(snapshot=snapshot.path, log_level="error") as stack,
        Client(stack.address) as client,
    ):
        show(f"Serving on {stack.address}")
        explanations = _explain_flagged_reviews(client, snapshot)
        _show_heading("4. Audit every review through the queue")
        started = time.perf_counter()
        with progress_bar("Explaining") as progress:
            report = client.run_audit(out=out / "audit", progress=progress)
        show(f"Audited {report.targets:,} reviews in {time.perf_counter() - started:.1f} s.")
        print()
        show_report(report, as_json=False)
    (out / "explain.html").write_text(
        explanation_page(explanations, snapshot.info()), encoding="utf-8"
    )
    _show_heading("5. Replay a tenth of the reviews as a stream, into a live graph")
    with interruptible():
        show_stream(tables)
    pages = [out / "explain.html", out / "audit" / "report.html"]
    _show_heading("6. Look for a better detector, and prove it on held-out accounts")
    if can_tune():
        show_remedy(snapshot, out / "tuned")
        pages.append(out / "tuned" / "report.html")
    else:
        show("This step needs scikit-learn. To see it, run pip install '.[tune]'.")
    _show_heading("To try the console, serve the snapshot again:")
    show(f"  graphexp up --snapshot {shlex.quote(str(out / 'snapshot'))}")
    _show_heading("Done, and everything is stopped. Open these pages:")
    show("\n".join(f"  {page}" for page in pages))


def _show_heading(title: str) -> None:
    typer.secho(f"\n{title}", bold=True)


def _sample_tables() -> "ReviewTables":
    from graphexp import datasets

    if datasets.has_yelpchi():
        _show_heading(
            "1. Build a snapshot of YelpChi (Mukherjee et al. 2013; Rayana and Akoglu 2015)"
        )
        return datasets.yelpchi()
    _show_heading("1. Build a snapshot of a seeded synthetic review network")
    show("YelpChi is not installed. To use it, run pip install '.[demo]'.")
    return datasets.synthetic(reviews=60_000, reviewers=35_000, products=200)


def _build_snapshot(tables: "ReviewTables", folder: Path) -> "Snapshot":
    from graphexp.inputs.building import build_reviews

    with compile_notice():
        snapshot = build_reviews(
            tables.reviews, reviewers=tables.reviewers, products=tables.products, out=folder
        )
    counts = ", ".join(f"{count:,} {kind}s" for kind, count in snapshot.kinds.items())
    show(f"{counts}; BP ran {snapshot.info().sweeps} sweeps.")
    return snapshot


def _explain_flagged_reviews(client: "Client", snapshot: "Snapshot") -> "list[pb.Explanation]":
    from graphexp.common.answers import raise_if_failed
    from graphexp.outputs.terminal.explanation import explanation_text

    _show_heading(f"3. Stream {_EXPLAINED_REVIEWS} flagged reviews through gRPC; here is the first")
    ids = _sample_flagged_ids(snapshot)
    explanations = [raise_if_failed(explanation) for explanation in client.explain_stream(ids)]
    show(explanation_text(explanations[0], client.get_snapshot(), **terminal_style()))
    return explanations


def _sample_flagged_ids(snapshot: "Snapshot") -> list[str]:
    """Pick flagged reviews at even steps, from the highest spam belief down to the threshold."""
    from graphexp.common.options import AuditOptions
    from graphexp.engine.audit.targets.plan import plan_audit
    from graphexp.engine.graph.shape import SPAM

    flagged = plan_audit(snapshot, AuditOptions(flagged_only=True)).targets
    log_spam_beliefs = snapshot.log_beliefs[flagged, SPAM]
    highest_first = flagged[(-log_spam_beliefs).argsort(kind="stable")]
    step = max(len(highest_first) // _EXPLAINED_REVIEWS, 1)
    return snapshot.ids_of(highest_first[::step][:_EXPLAINED_REVIEWS]).to_list()
