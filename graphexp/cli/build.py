"""`graphexp build`: make a snapshot from tables."""

from typing import Annotated, Any

import typer

from graphexp.cli import reading_flags
from graphexp.cli.build_summary import show_summary
from graphexp.cli.flags import options_under
from graphexp.cli.output import stage_display
from graphexp.errors import InputError

_output_option = options_under("Output")
_review_option = options_under("Review network")
_graph_option = options_under("Any other graph")
_bp_option = options_under("Belief propagation (BP)")


def build(
    context: typer.Context,
    out: Annotated[
        str, _output_option("DIR", "The folder for the snapshot, or a store's s3:// URL.")
    ],
    store: Annotated[
        bool,
        _output_option(
            None,
            "Treat --out as a snapshot store, and make the new snapshot its current one.",
            "--store",
        ),
    ] = False,
    replace: Annotated[
        bool,
        _output_option(
            None,
            "In a store that has been live, start the graph again from these tables. Its "
            "events so far, and reviews that the tables lack, no longer count.",
            "--replace",
        ),
    ] = False,
    memory: Annotated[
        str | None,
        _output_option(
            "SIZE",
            "The limit on the build's private memory, such as 2GB. The rest goes to temporary "
            "files beside --out. Default: half of what the machine or container has.",
        ),
    ] = None,
    as_json: Annotated[bool, _output_option(None, "Print the summary as JSON.", "--json")] = False,
    reviews: Annotated[
        list[str] | None,
        _review_option(
            "TABLE",
            "The reviews, each with its reviewer and its product, and if possible a spam prior, "
            "a rating or a date.",
        ),
    ] = None,
    reviewers: Annotated[
        list[str] | None, _review_option("TABLE", "The reviewers' spam priors or labels.")
    ] = None,
    products: Annotated[
        list[str] | None, _review_option("TABLE", "The products' spam priors.")
    ] = None,
    labels: Annotated[
        list[str] | None,
        _review_option("TABLE", "The true labels of reviews or reviewers, for audits."),
    ] = None,
    base: Annotated[
        str | None,
        _review_option(
            "SNAPSHOT",
            "Add the tables to this snapshot. Its settings apply unless you give new ones.",
        ),
    ] = None,
    rating_scale: Annotated[
        tuple[float, float] | None,
        _review_option(
            "LOW HIGH", "The lowest and highest possible ratings. Default: those that occur."
        ),
    ] = None,
    reviewer_epsilon: Annotated[
        float | None,
        _review_option(
            "E", "How likely a review's class is to differ from its reviewer's. Default: 1e-5."
        ),
    ] = None,
    product_epsilon: Annotated[
        float | None,
        _review_option(
            "E", "How likely a review's class is to differ from its product's. Default: 0.1."
        ),
    ] = None,
    detector: Annotated[
        str | None,
        _review_option(
            "JSON", "A file from `graphexp tune`, which sets the priors, potentials and thresholds."
        ),
    ] = None,
    no_detector: Annotated[
        bool, _review_option(None, "Leave out the detector that --base has.", "--no-detector")
    ] = False,
    edges: Annotated[
        list[str] | None,
        _graph_option(
            "TABLE", "The edges, with the columns source, target and optionally edge_type."
        ),
    ] = None,
    nodes: Annotated[
        list[str] | None,
        _graph_option(
            "TABLE",
            "The nodes, with the column node_id and any of observed, label and prior_<class>.",
        ),
    ] = None,
    classes: Annotated[
        str | None,
        _graph_option(
            "A,B,...", "The classes that a node can be. Default: those in the node table."
        ),
    ] = None,
    agreement: Annotated[
        float | None,
        _graph_option(
            "P",
            "How likely two neighbours are to share a class: the diagonal of the potential. "
            "Default: 0.9.",
        ),
    ] = None,
    observed_prior: Annotated[
        float | None,
        _graph_option("P", "The prior that an observed node gives its class. Default: 0.9."),
    ] = None,
    potentials: Annotated[
        str | None, _bp_option("JSON", "A file with the potential of each edge type.")
    ] = None,
    messages: Annotated[
        list[str] | None,
        _bp_option("TABLE", "Your detector's own messages, to store in place of running BP."),
    ] = None,
    damping: Annotated[
        float | None,
        _bp_option(
            "D",
            "The share of the old message that each update keeps, from 0 to below 1. "
            "Default: chosen automatically.",
        ),
    ] = None,
    tolerance: Annotated[
        float | None,
        _bp_option("T", "Stop when a sweep changes no message by more than this. Default: 1e-9."),
    ] = None,
    max_sweeps: Annotated[
        int | None, _bp_option("N", "Give up after this many sweeps. Default: 2000.")
    ] = None,
    column: reading_flags.Column = None,
    layout: reading_flags.Layout = None,
    header: reading_flags.Header = None,
    separator: reading_flags.Separator = None,
    encoding: reading_flags.Encoding = None,
    sheet: reading_flags.Sheet = None,
    decimal: reading_flags.Decimal = None,
    date_order: reading_flags.DateOrder = None,
    time_unit: reading_flags.TimeUnit = None,
    spam_label: reading_flags.SpamLabel = None,
    genuine_label: reading_flags.GenuineLabel = None,
    random_labels: reading_flags.RandomLabels = False,
    unlabelled_genuine: reading_flags.UnlabelledGenuine = False,
    labels_by: reading_flags.LabelsBy = None,
    repeats: reading_flags.Repeats = None,
    skip_incomplete: reading_flags.SkipIncomplete = False,
    comments: reading_flags.Comments = None,
    product_id: reading_flags.ProductId = None,
    anonymous: reading_flags.Anonymous = None,
    not_anonymous: reading_flags.NotAnonymous = None,
) -> None:
    """Build a snapshot from a review table, or from the edges and nodes of any graph.

    A TABLE is CSV, TSV, JSON Lines, Parquet or xlsx: a file, an archive, a folder, a quoted
    glob or an s3:// URL. Repeat its flag to give several. Give - for standard input.
    """
    if no_detector and detector is not None:
        raise InputError("Give --detector or --no-detector, not both.")
    for_reviews: dict[str, Any] = {
        "reviews": reviews,
        "reviewers": reviewers,
        "products": products,
        "labels": labels,
        "base": base,
        "rating_scale": rating_scale,
        "reviewer_epsilon": reviewer_epsilon,
        "product_epsilon": product_epsilon,
        "detector": False if no_detector else detector,
        "replace": replace or None,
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
        "memory": memory,
        "potentials": potentials,
        "messages": messages,
        "damping": damping,
        "tolerance": tolerance,
        "max_sweeps": max_sweeps,
        **reading_flags.reading_keywords(context),
    }
    _check_one_network(for_reviews, for_graph)

    with stage_display() as progress:
        from graphexp.inputs.tables.memory_limit import limit_in_bytes, limit_polars_threads

        limit_polars_threads(limit_in_bytes(memory))
        from graphexp.engine.jit import start_without_scipy
        from graphexp.inputs.building import build_graph, build_reviews, summary_of

        start_without_scipy()
        if edges is None:
            snapshot = build_reviews(**for_reviews, **for_both, progress=progress)
        else:
            snapshot = build_graph(**for_graph, **for_both, progress=progress)
    show_summary(
        snapshot, summary_of(snapshot), as_json=as_json, has_own_messages=messages is not None
    )


def _check_one_network(for_reviews: dict[str, Any], for_graph: dict[str, Any]) -> None:
    """Require the flags of a review network or those of any other graph, and not both."""
    review_flags = _given_flags(for_reviews)
    graph_flags = _given_flags(for_graph)
    if review_flags and graph_flags:
        raise InputError(
            f"{review_flags[0]} is for a review network and {graph_flags[0]} for any other graph; "
            "leave one out."
        )
    if {"--reviews", "--base", "--edges"}.isdisjoint(review_flags + graph_flags):
        raise InputError("Give --reviews for a review network, or --edges for any other graph.")


def _given_flags(keywords: dict[str, Any]) -> list[str]:
    return [f"--{name.replace('_', '-')}" for name, value in keywords.items() if value is not None]
