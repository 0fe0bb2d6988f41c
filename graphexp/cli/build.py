"""`graphexp build`: make a snapshot from tables."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from graphexp.cli.build_summary import show_summary
from graphexp.errors import InputError, quoted


def _options_under(title: str) -> Callable[..., Any]:
    """A function that declares options, which `--help` shows together under `title`."""

    def option(metavar: str | None, help_text: str, *flag_names: str) -> Any:
        return typer.Option(
            *flag_names, metavar=metavar, help=help_text, rich_help_panel=title, show_default=False
        )

    return option


_output_option = _options_under("Output")
_review_option = _options_under("Review network")
_graph_option = _options_under("Any other graph")
_bp_option = _options_under("Belief propagation (BP)")
_reading_option = _options_under("Reading the tables")


def build(
    out: Annotated[Path, _output_option("DIR", "The folder for the snapshot.")],
    store: Annotated[
        bool,
        _output_option(
            None,
            "Treat --out as a snapshot store, and make the new snapshot its current one.",
            "--store",
        ),
    ] = False,
    as_json: Annotated[bool, _output_option(None, "Print the summary as JSON.", "--json")] = False,
    reviews: Annotated[
        str | None,
        _review_option(
            "TABLE",
            "The reviews, each with its reviewer and its product, and if possible a spam prior, "
            "a rating or a date.",
        ),
    ] = None,
    reviewers: Annotated[
        str | None, _review_option("TABLE", "The reviewers' spam priors or labels.")
    ] = None,
    products: Annotated[str | None, _review_option("TABLE", "The products' spam priors.")] = None,
    labels: Annotated[
        str | None, _review_option("TABLE", "The true labels of reviews or reviewers, for audits.")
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
    edges: Annotated[
        str | None,
        _graph_option(
            "TABLE", "The edges, with the columns source, target and optionally edge_type."
        ),
    ] = None,
    nodes: Annotated[
        str | None,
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
        str | None,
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
    column: Annotated[
        list[str] | None,
        _reading_option(
            "ROLE=NAME",
            "Say which column has a role, by its name or its position, as in product=sku or "
            "product=2. You can repeat this flag.",
        ),
    ] = None,
    layout: Annotated[
        str | None,
        _reading_option(
            "NAME",
            "The columns of a public review file that has no header: yelp-metadata, yelpchi, "
            "amazon-2014, amazon-2018 or bitcoin.",
        ),
    ] = None,
    header: Annotated[
        bool | None,
        _reading_option(
            None, "Whether the first row is a header. Default: detected.", "--header/--no-header"
        ),
    ] = None,
    separator: Annotated[
        str | None,
        _reading_option(
            "CHAR", "The character between cells, or the word tab or space. Default: detected."
        ),
    ] = None,
    encoding: Annotated[
        str | None,
        _reading_option("NAME", "The encoding of files that are not UTF-8, such as cp1251."),
    ] = None,
    sheet: Annotated[
        str | None, _reading_option("NAME", "The sheet to read from a workbook.")
    ] = None,
    decimal: Annotated[
        str | None, _reading_option("MARK", "The decimal mark in numbers: point or comma.")
    ] = None,
    date_order: Annotated[
        str | None,
        _reading_option("ORDER", "The order of day, month and year in dates: dmy, mdy or ymd."),
    ] = None,
    time_unit: Annotated[
        str | None,
        _reading_option("UNIT", "The unit of times that are numbers: s, ms, us, ns or days."),
    ] = None,
    spam_label: Annotated[
        str | None, _reading_option("VALUE", "The label that means spam.")
    ] = None,
    genuine_label: Annotated[
        str | None, _reading_option("VALUE", "The label that means genuine.")
    ] = None,
    labels_by: Annotated[
        str | None, _reading_option("KIND", "What the ids in --labels are: review or reviewer.")
    ] = None,
    repeats: Annotated[
        str | None,
        _reading_option(
            "WHICH", "Which of two rows that contradict each other to keep: first or last."
        ),
    ] = None,
    skip_incomplete: Annotated[
        bool,
        _reading_option(
            None, "Leave out rows that lack an id, and count them.", "--skip-incomplete"
        ),
    ] = False,
) -> None:
    """Build a snapshot from a review table, or from the edges and nodes of any graph.

    A TABLE is CSV, TSV, JSON Lines, Parquet or xlsx, plain or gzipped. Give - for standard input.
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
        "columns": _parse_column_flags(column or []),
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

    with _stage_display() as progress:
        from graphexp.inputs.building import build_graph, build_reviews, summary_of

        if edges is None:
            snapshot = build_reviews(**for_reviews, **for_both, progress=progress)
        else:
            snapshot = build_graph(**for_graph, **for_both, progress=progress)
    show_summary(
        snapshot, summary_of(snapshot), as_json=as_json, has_own_messages=messages is not None
    )


def _parse_column_flags(flag_values: list[str]) -> dict[str, str]:
    """Turn each `--column ROLE=NAME` into an entry of the `columns` keyword."""
    columns = {}
    for value in flag_values:
        role, equals_sign, name = value.partition("=")
        if not equals_sign:
            raise InputError(f"--column is {quoted(value)}; write ROLE=NAME, as in product=sku.")
        columns[role] = name
    return columns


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


@contextmanager
def _stage_display() -> Iterator[Callable[[str], None]]:
    """Give a function that shows a stage's name: by a spinner on a terminal, or as a log's line."""
    if not sys.stderr.isatty():
        yield lambda stage: typer.echo(stage, err=True)
        return
    from rich.console import Console

    with Console(stderr=True).status("Starting") as status:
        yield status.update
