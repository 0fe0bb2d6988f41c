"""`graphexp build`: make a snapshot from tables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from graphexp.cli import flags
from graphexp.cli.build_summary import show_summary
from graphexp.cli.output import stage_display
from graphexp.cli.reading_flags import ReadingFlags, parse_link_flags
from graphexp.common.links import read_key
from graphexp.errors import InputError

_output_option = flags.options_under("Output")
_review_option = flags.options_under("Review network")
_graph_option = flags.options_under("Any other graph")
_bp_option = flags.options_under("Belief propagation (BP)")


@dataclass(frozen=True)
class _ReviewFlags:
    reviews: Annotated[
        list[str] | None,
        _review_option(
            "TABLE",
            "The reviews, each with its reviewer and its product, and if possible a spam prior, "
            "a rating or a date.",
        ),
    ] = None
    reviewers: Annotated[
        list[str] | None, _review_option("TABLE", "The reviewers' spam priors or labels.")
    ] = None
    products: Annotated[list[str] | None, _review_option("TABLE", "The products' spam priors.")] = (
        None
    )
    labels: Annotated[
        list[str] | None,
        _review_option("TABLE", "The true labels of reviews or reviewers, for audits."),
    ] = None
    decisions: Annotated[
        list[str] | None,
        _review_option(
            "TABLE", "Moderators' decisions on reviews, accounts or links, which move the beliefs."
        ),
    ] = None
    scores: Annotated[
        list[str] | None,
        _review_option("TABLE", "Your own detectors' scores or flags by review id, for audits."),
    ] = None
    scores_of: Annotated[
        str | None, _review_option("NAME", "The detector of --scores, if no column names it.")
    ] = None
    drop_scores: Annotated[
        list[str] | None,
        _review_option("NAME", "Leave out all that this detector has said. You can repeat it."),
    ] = None
    link: Annotated[
        list[str] | None,
        _review_option(
            "KIND=COLUMN",
            "Link the reviews that share a value in a column, as in device=device_id. You can "
            "repeat this flag.",
        ),
    ] = None
    link_key_file: Annotated[
        Path | None,
        _review_option(
            "FILE",
            "Store the links' values only as hashes, under the key in this file.",
            envvar="GRAPHEXP_LINK_KEY_FILE",
        ),
    ] = None
    centred: Annotated[
        bool | None,
        _review_option(
            None,
            "Centre the potentials, so that a typical neighbour says nothing. Default: as in "
            "--base, or else only with --link.",
            "--centred/--no-centred",
        ),
    ] = None
    base: Annotated[
        str | None,
        _review_option(
            "SNAPSHOT",
            "Add the tables to this snapshot. Its settings apply unless you give new ones.",
        ),
    ] = None
    rating_scale: Annotated[
        tuple[float, float] | None,
        _review_option(
            "LOW HIGH", "The lowest and highest possible ratings. Default: those that occur."
        ),
    ] = None
    reviewer_epsilon: Annotated[
        float | None,
        _review_option(
            "E", "How likely a review's class is to differ from its reviewer's. Default: 1e-5."
        ),
    ] = None
    product_epsilon: Annotated[
        float | None,
        _review_option(
            "E", "How likely a review's class is to differ from its product's. Default: 0.1."
        ),
    ] = None
    detector: Annotated[
        str | None,
        _review_option(
            "JSON", "A file from `graphexp tune`, which sets the priors, potentials and thresholds."
        ),
    ] = None
    no_detector: Annotated[
        bool, _review_option(None, "Leave out the detector that --base has.", "--no-detector")
    ] = False
    replace: Annotated[
        bool,
        _output_option(
            None,
            "In a store that has been live, start the graph again from these tables. Its "
            "events so far, and reviews that the tables lack, no longer count.",
            "--replace",
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The keywords of `build_reviews`."""
        keywords = dict(vars(self))
        if keywords.pop("no_detector"):
            keywords["detector"] = False
        keywords["links"] = parse_link_flags(keywords.pop("link"))
        keywords["link_key"] = read_key(keywords.pop("link_key_file"))
        return keywords


@dataclass(frozen=True)
class _GraphFlags:
    edges: Annotated[
        list[str] | None,
        _graph_option(
            "TABLE", "The edges, with the columns source, target and optionally edge_type."
        ),
    ] = None
    nodes: Annotated[
        list[str] | None,
        _graph_option(
            "TABLE",
            "The nodes, with the column node_id and any of observed, label and prior_<class>.",
        ),
    ] = None
    classes: Annotated[
        str | None,
        _graph_option(
            "A,B,...", "The classes that a node can be. Default: those in the node table."
        ),
    ] = None
    agreement: Annotated[
        float | None,
        _graph_option(
            "P",
            "How likely two neighbours are to share a class: the diagonal of the potential. "
            "Default: 0.9.",
        ),
    ] = None
    observed_prior: Annotated[
        float | None,
        _graph_option("P", "The prior that an observed node gives its class. Default: 0.9."),
    ] = None


@dataclass(frozen=True)
class _BpFlags:
    potentials: Annotated[
        str | None, _bp_option("JSON", "A file with the potential of each edge type.")
    ] = None
    messages: Annotated[
        list[str] | None,
        _bp_option("TABLE", "Your detector's own messages, to store in place of running BP."),
    ] = None
    damping: Annotated[
        float | None,
        _bp_option(
            "D",
            "The share of the old message that each update keeps, from 0 to below 1. "
            "Default: chosen automatically.",
        ),
    ] = None
    tolerance: Annotated[
        float | None,
        _bp_option("T", "Stop when a sweep changes no message by more than this. Default: 1e-9."),
    ] = None
    max_sweeps: Annotated[
        int | None, _bp_option("N", "Give up after this many sweeps. Default: 2000.")
    ] = None


@flags.with_groups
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
    memory: Annotated[
        str | None,
        _output_option(
            "SIZE",
            "The limit on the build's private memory, such as 2GB. The rest goes to temporary "
            "files beside --out. Default: half of what the machine or container has.",
        ),
    ] = None,
    as_json: Annotated[bool, _output_option(None, "Print the summary as JSON.", "--json")] = False,
    *,
    network: _ReviewFlags,
    graph: _GraphFlags,
    bp: _BpFlags,
    reading: ReadingFlags,
) -> None:
    """Build a snapshot from a review table, or from the edges and nodes of any graph.

    A TABLE is CSV, TSV, JSON Lines, Parquet or xlsx: a file, an archive, a folder, a quoted
    glob or an s3:// URL. Repeat its flag to give several. Give - for standard input.
    """
    _check_one_network(context)
    if network.no_detector and network.detector is not None:
        raise InputError("Give --detector or --no-detector, not both.")
    keywords = {"out": out, "store": store, "memory": memory, **vars(bp), **reading.keywords()}
    if graph.edges is None:
        keywords |= network.keywords()
    else:
        keywords |= vars(graph)
        if graph.classes is not None:
            keywords["classes"] = graph.classes.split(",")

    with stage_display() as progress:
        from graphexp.inputs.tables.memory_limit import limit_in_bytes, limit_polars_threads

        limit_polars_threads(limit_in_bytes(memory))
        from graphexp.engine.jit import start_without_scipy
        from graphexp.inputs.building import build_graph, build_reviews, summary_of

        start_without_scipy()
        build_network = build_reviews if graph.edges is None else build_graph
        snapshot = build_network(**keywords, progress=progress)
    show_summary(snapshot, summary_of(snapshot), as_json=as_json)


def _check_one_network(context: typer.Context) -> None:
    """Require the flags of a review network or those of any other graph, and not both."""
    review_flags = flags.typed_flags(context, _ReviewFlags)
    graph_flags = flags.typed_flags(context, _GraphFlags)
    if review_flags and graph_flags:
        raise InputError(
            f"{review_flags[0]} is for a review network and {graph_flags[0]} for any other graph; "
            "leave one out."
        )
    if {"--reviews", "--base", "--edges"}.isdisjoint(review_flags + graph_flags):
        raise InputError("Give --reviews for a review network, or --edges for any other graph.")
