"""`graphexp build`: from tables to a snapshot."""

import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from graphexp.errors import InputError, quoted

if TYPE_CHECKING:
    from graphexp.engine.snapshot import Snapshot
    from graphexp.inputs.building import Summary


def _panel(title: str) -> Callable[..., Any]:
    def option(metavar: str | None, text: str, *names: str) -> Any:
        return typer.Option(
            *names, metavar=metavar, help=text, rich_help_panel=title, show_default=False
        )

    return option


_output = _panel("Output")
_review = _panel("Review network")
_graph = _panel("Any other graph")
_infer = _panel("Inference")
_read = _panel("Reading the tables")

Text = str | None
Number = float | None


def build(
    out: Annotated[Path, _output("DIR", "The folder for the snapshot.")],
    store: Annotated[
        bool, _output(None, "Publish into a snapshot store at --out.", "--store")
    ] = False,
    as_json: Annotated[bool, _output(None, "Print the summary as JSON.", "--json")] = False,
    reviews: Annotated[Text, _review("TABLE", "Reviewer, product, and a prior or rating.")] = None,
    reviewers: Annotated[Text, _review("TABLE", "The reviewers' priors.")] = None,
    products: Annotated[Text, _review("TABLE", "The products' priors.")] = None,
    labels: Annotated[Text, _review("TABLE", "Labels by review or by reviewer.")] = None,
    base: Annotated[Text, _review("SNAPSHOT", "Add to this snapshot; its settings stay.")] = None,
    rating_scale: Annotated[
        tuple[float, float] | None, _review("LOW HIGH", "By default, the range of the ratings.")
    ] = None,
    reviewer_epsilon: Annotated[
        Number, _review("E", "How far a review may differ from its reviewer; 1e-5.")
    ] = None,
    product_epsilon: Annotated[
        Number, _review("E", "How far a review may differ from its product; 0.1.")
    ] = None,
    edges: Annotated[Text, _graph("TABLE", "Source, target, and optionally edge_type.")] = None,
    nodes: Annotated[Text, _graph("TABLE", "node_id, observed, label, prior_<class>.")] = None,
    classes: Annotated[Text, _graph("A,B,...", "By default, those in the node table.")] = None,
    agreement: Annotated[Number, _graph("P", "The diagonal of the potential; 0.9.")] = None,
    observed_prior: Annotated[Number, _graph("P", "The prior of an observed class; 0.9.")] = None,
    potentials: Annotated[Text, _infer("JSON", "A file with a matrix per edge type.")] = None,
    messages: Annotated[Text, _infer("TABLE", "A detector's messages, in place of BP.")] = None,
    damping: Annotated[Number, _infer("D", "From 0 to below 1; automatic by default.")] = None,
    tolerance: Annotated[Number, _infer("T", "BP stops at this residual; 1e-9.")] = None,
    max_sweeps: Annotated[int | None, _infer("N", "BP gives up after this many; 2000.")] = None,
    column: Annotated[
        list[str] | None,
        _read("ROLE=NAME", "A role's column, by name or position, as in product=sku. Repeatable."),
    ] = None,
    layout: Annotated[
        Text,
        _read("NAME", "Headerless: yelp-metadata, yelpchi, amazon-2014, amazon-2018 or bitcoin."),
    ] = None,
    header: Annotated[
        bool | None, _read(None, "Whether an unfamiliar first row is one.", "--header/--no-header")
    ] = None,
    separator: Annotated[Text, _read("CHAR", "A character, or tab or space.")] = None,
    encoding: Annotated[Text, _read("NAME", "The code page of files that are not UTF-8.")] = None,
    sheet: Annotated[Text, _read("NAME", "The sheet of a workbook.")] = None,
    decimal: Annotated[Text, _read("MARK", "point or comma.")] = None,
    date_order: Annotated[Text, _read("ORDER", "dmy, mdy or ymd.")] = None,
    time_unit: Annotated[Text, _read("UNIT", "Of numeric times: s, ms, us, ns or days.")] = None,
    spam_label: Annotated[Text, _read("VALUE", "The label that means spam.")] = None,
    genuine_label: Annotated[Text, _read("VALUE", "The label that means genuine.")] = None,
    labels_by: Annotated[Text, _read("KIND", "The ids in --labels: review or reviewer.")] = None,
    repeats: Annotated[Text, _read("WHICH", "Of rows that clash, keep first or last.")] = None,
    skip_incomplete: Annotated[
        bool, _read(None, "Leave out rows that lack an id, and count them.", "--skip-incomplete")
    ] = False,
) -> None:
    """Build a snapshot from a review table, or from the edges and nodes of any graph.

    A table is CSV, TSV, JSON Lines, Parquet or xlsx, plain or gzipped; - is standard input.
    """
    for_reviews: dict[str, Any] = {
        "reviews": reviews,
        "reviewers": reviewers,
        "products": products,
        "labels": labels,
        "base": base,
        "rating_scale": rating_scale,
        "reviewer_epsilon": reviewer_epsilon,
        "product_epsilon": product_epsilon,
    }
    for_graph: dict[str, Any] = {
        "edges": edges,
        "nodes": nodes,
        "classes": None if classes is None else classes.split(","),
        "agreement": agreement,
        "observed_prior": observed_prior,
    }
    for_both: dict[str, Any] = {
        "out": out,
        "store": store,
        "potentials": potentials,
        "messages": messages,
        "damping": damping,
        "tolerance": tolerance,
        "max_sweeps": max_sweeps,
        "columns": _columns(column or []),
        "layout": layout,
        "header": header,
        "separator": separator,
        "encoding": encoding,
        "sheet": sheet,
        "decimal": decimal,
        "date_order": date_order,
        "time_unit": time_unit,
        "spam_label": spam_label,
        "genuine_label": genuine_label,
        "labels_by": labels_by,
        "repeats": repeats,
        "skip_incomplete": skip_incomplete,
    }
    _check_one_network(for_reviews, for_graph)

    with _stages() as progress:
        from graphexp.inputs.building import build_graph, build_reviews, summary_of

        if edges is None:
            snapshot = build_reviews(**for_reviews, **for_both, progress=progress)
        else:
            snapshot = build_graph(**for_graph, **for_both, progress=progress)
    _report(snapshot, summary_of(snapshot), as_json=as_json, own_messages=messages is not None)


def _columns(pairs: list[str]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--column is {quoted(wrong[0])}; write ROLE=NAME, as in product=sku.")
    return {role: name for role, _, name in (pair.partition("=") for pair in pairs)}


def _check_one_network(for_reviews: dict[str, Any], for_graph: dict[str, Any]) -> None:
    review_flags, graph_flags = (
        [f"--{name.replace('_', '-')}" for name, value in flags.items() if value is not None]
        for flags in (for_reviews, for_graph)
    )
    if review_flags and graph_flags:
        raise InputError(
            f"{review_flags[0]} is for a review network and {graph_flags[0]} for any other graph; "
            "leave one out."
        )
    if not {"--reviews", "--base", "--edges"} & {*review_flags, *graph_flags}:
        raise InputError("Give --reviews for a review network, or --edges for any other graph.")


@contextmanager
def _stages() -> Iterator[Callable[[str], None]]:
    """Shows each stage on stderr: a spinner on a terminal, and plain lines in a log."""
    if not sys.stderr.isatty():
        yield lambda stage: typer.echo(stage, err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting") as status:
        yield status.update


def _report(snapshot: "Snapshot", summary: "Summary", *, as_json: bool, own_messages: bool) -> None:
    info = snapshot.info()
    residual = f"residual {info.residual:.2g}"
    if own_messages:
        done = f"The given messages satisfy the BP equations ({residual})."
        failed = (
            f"The given messages do NOT satisfy the BP equations ({residual}). Check that the "
            "priors and potentials are the detector's own, and that it ran to convergence."
        )
    else:
        sweeps = f"{info.sweeps:,} sweep{'s' * (info.sweeps != 1)}"
        done = f"BP converged in {sweeps} ({residual})."
        failed = (
            f"BP has NOT converged after {sweeps} ({residual}), so the beliefs are unreliable. "
            "Raise --max-sweeps or --damping."
        )
    warnings = summary.warnings + [failed] * (not info.converged)
    if as_json:
        from graphexp.common.answers import to_dict

        account = asdict(summary) | {"warnings": warnings}
        typer.echo(json.dumps({**to_dict(info), "path": str(snapshot.path), "summary": account}))
    else:
        counts = ", ".join(f"{count:,} {name}" for name, count in summary.counts.items())
        typer.secho(f"Snapshot {snapshot.id} in {snapshot.path}", bold=True)
        typer.echo("\n".join([counts, *(f"  {note}" for note in summary.notes)]))
        typer.echo(done if info.converged else f"Not converged ({residual}).")
    for warning in warnings:
        typer.secho(f"WARNING: {warning}", err=True, fg="red", bold=True)
