"""The two builds: read the tables, run BP, and publish the snapshot."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

from graphexp.engine.detector.detector import Detector
from graphexp.engine.inference.bp import BPOptions
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.served_detectors import naming_notes
from graphexp.engine.snapshot import Snapshot, open_snapshot
from graphexp.engine.snapshot.erased import read_erased
from graphexp.engine.snapshot.layout import DECISIONS_TABLE
from graphexp.engine.snapshot.write import (
    Lineage,
    check_destination,
    scratch_folder_for,
    write_snapshot,
)
from graphexp.errors import InputError
from graphexp.inputs.building.build_links import base_tables_with_links, choose_links
from graphexp.inputs.building.continuation import Continuation, check_can_continue, recognise_known
from graphexp.inputs.building.graphs.graph_network import graph_network
from graphexp.inputs.building.history.built_labels import add_to_history
from graphexp.inputs.building.history.decision_tables import expire_decisions
from graphexp.inputs.building.history.earlier_build import (
    Base,
    event_settings,
    lasting_read_settings,
    notes_of,
    placeholders_of,
)
from graphexp.inputs.building.history.erased_tables import leave_out_erased
from graphexp.inputs.building.history.history_tables import keep_first_flags
from graphexp.inputs.building.history.score_history import add_score_table, drop_detectors
from graphexp.inputs.building.review_network import read_tables, review_network
from graphexp.inputs.building.reviews.decision_rows import warn_of_idle_decisions
from graphexp.inputs.building.scoring.build_detector import DetectorOptions, settle_detector
from graphexp.inputs.building.scoring.detectors import (
    DetectorSource,
    choose_detector,
    note_detector,
)
from graphexp.inputs.building.scoring.messages import (
    MessageSource,
    check_can_take_messages,
    read_messages,
    refuse_to_replace_given_messages,
)
from graphexp.inputs.building.scoring.potentials import PotentialSource
from graphexp.inputs.tables.options import ReadKeywords, ReadOptions
from graphexp.inputs.tables.reader import Reader, TableSource
from graphexp.inputs.tables.spilling import within_memory


def build_reviews(
    reviews: TableSource | None = None,
    *,
    out: str | os.PathLike[str],
    reviewers: TableSource | None = None,
    products: TableSource | None = None,
    labels: TableSource | None = None,
    decisions: TableSource | None = None,
    scores: TableSource | None = None,
    scores_of: str | None = None,
    drop_scores: Sequence[str] | None = None,
    links: Mapping[str, str | int] | None = None,
    link_key: bytes | str | None = None,
    centred: bool | None = None,
    base: Snapshot | str | os.PathLike[str] | None = None,
    messages: MessageSource | None = None,
    rating_scale: tuple[float, float] | None = None,
    reviewer_epsilon: float | None = None,
    product_epsilon: float | None = None,
    potentials: PotentialSource | None = None,
    detector: DetectorSource | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    max_sweeps: int | None = None,
    store: bool = False,
    replace: bool = False,
    memory: int | str | None = None,
    progress: Callable[[str], None] | None = None,
    **reading: Unpack[ReadKeywords],
) -> Snapshot:
    """Build a review network's snapshot, and open it.

    A table is a path or a list of paths, a polars or pandas frame, or a dict of columns. A path may
    be a folder, a glob, an archive or an `s3://` URL. docs/input.md describes the tables' columns,
    and each keyword as the `graphexp build` flag of that name.

    Args:
        reviews: A table with each review's reviewer and product, and optionally its id, rating,
            time, prior, label, label_weight, verdict and detector_score. It may be left out if
            there is a `base`.
        out: The folder for the snapshot: a new or empty one, an earlier snapshot, which is
            replaced, or a snapshot store. A failed build leaves it as it was. An `s3://` URL
            is always a store.
        reviewers: A table of the reviewers' priors, their labels, or both.
        products: A table of the products' priors.
        labels: A table of labels by review, by reviewer, or by reviewer and product.
        decisions: A table of moderators' decisions on reviews, accounts or links.
        scores: A table of your own detectors' scores or flags by review id, for audits.
        scores_of: The detector of all its rows, if it has no `detector` column.
        drop_scores: The names of detectors whose scores the base or the store is to lose.
        links: The column of each further kind of link, as in `{"device": "device_id"}`. It may be
            one that `base` has kept. "" says that `reviews` has none for that kind.
        link_key: A secret under which the links' values are hashed, so that no file holds them.
        centred: Whether to centre the potentials, so that a typical neighbour says nothing. By
            default as in `base`, or else only if there are links.
        base: An earlier snapshot, its folder, or a store with all its events, that the tables add
            to. Settings that are not given stay as they were in it.
        messages: A detector's own messages, which are stored in place of a BP run. Give a table,
            or three arrays: the senders' ids, the receivers' ids and the values.
        rating_scale: The lowest and the highest possible rating. By default, the range of the
            ratings.
        reviewer_epsilon: The probability that a review's class differs from its reviewer's;
            1e-5 by default.
        product_epsilon: The same for its product; 0.1 by default.
        potentials: In place of the epsilons, a matrix for each of the edge types "reviewer" and
            "product", or one for both. It may name further links too. Give a JSON file or its
            content.
        detector: A file that `tune` wrote, or its content. It sets the potentials, the thresholds,
            and the priors if it has learned them. False leaves out the detector of `base`.
        damping: The share of the old message that each update keeps, from 0 to below 1. By default
            it is 0, and 0.5 once BP stalls.
        tolerance: BP stops when no message changes by more than this; 1e-9 by default.
        max_sweeps: BP gives up after this many sweeps; 2000 by default. The snapshot is published
            even then, and its `info().converged` is false.
        store: Whether to make a snapshot store at `out`. One that is there is used anyway.
        replace: If `out` is a store that has been live, whether to start its graph again from these
            tables. Otherwise the build gets all the store's events, and is refused if it would
            still drop a review.
        memory: The limit on the private memory that the build adds to this process, in bytes or as
            in "2GB". By default, half of what the machine or container has. What does not fit goes
            to temporary files beside `out`. The snapshot is the same whatever the limit.
        progress: Called with the name of each stage as it starts.
        **reading: How to read the tables, where they leave that open:
            columns: A role's column, by name or by position from 1, as in `{"product": "sku"}`.
            layout: The name of a known layout without a header, such as "yelp-metadata".
            header: Whether the first row is a header.
            separator: The character between cells, or "tab" or "space".
            encoding: The code page of files that are not UTF-8.
            sheet: The sheet of a workbook.
            decimal: The decimal mark, "point" or "comma".
            date_order: "dmy", "mdy" or "ymd".
            time_unit: The unit of numeric times: "s", "ms", "us", "ns" or "days".
            spam_label: The label that means spam.
            genuine_label: The label that means genuine.
            random_labels: Whether the labels are a random sample, within each verdict. With a
                `base` and no other table, that is said of the labels which it has.
            unlabelled_genuine: Whether a review without a label is genuine.
            labels_by: Whether the ids in `labels` are those of a "review" or a "reviewer".
            repeats: Which of two rows that contradict each other to keep, "first" or "last".
            skip_incomplete: Whether to leave out rows that lack an id.
            comments: Whether every line that starts with # or % is a comment, or none is.
            product_id: The product of all the reviews, if their table has no product column.
            anonymous: A list of further reviewer ids that stand for nobody.
            not_anonymous: A list of reviewer ids that are real accounts, whatever they look like.

    Returns:
        The new snapshot. `summary_of` tells how its tables were read.

    Raises:
        InputError: A table or an option is wrong or ambiguous, or `out` cannot be written.
        SnapshotError: `base` cannot be opened.
    """
    if reviews is None and base is None:
        raise InputError("There are no reviews; give a review table, a base snapshot, or both.")
    if scores_of is not None and scores is None:
        raise InputError("--scores-of names the detector of a table; give --scores too.")
    report_stage = progress or (lambda stage: None)
    destination = check_destination(out, store=store)
    with within_memory(memory, scratch_folder_for(destination)):
        erased = erased_here = read_erased(destination)
        earlier = Base() if base is None else Base.open(base)
        if earlier.snapshot and earlier.snapshot.store:
            erased |= read_erased(earlier.snapshot.store)
        given_options = ReadOptions(**reading)
        ledger = Ledger(destination)
        is_live = bool(ledger.epochs())
        live_graph = open_snapshot(destination) if is_live and not replace else None
        continued = [each for each in (live_graph, earlier.snapshot) if each is not None]
        lasting_from = placeholders_of(live_graph) if live_graph and base is None else earlier
        read_settings = lasting_read_settings(given_options, lasting_from)
        all_options: dict[str, Any] = {**reading, **read_settings}
        reader = Reader(ReadOptions(**all_options))
        bp_settings = earlier.fill_in_settings(
            damping=damping, tolerance=tolerance, max_sweeps=max_sweeps
        )
        # The settings are compared with those stored as JSON, so the scale must be a list.
        scale = [float(end) for end in rating_scale] if rating_scale else rating_scale
        settings = read_settings | bp_settings | earlier.fill_in_settings(rating_scale=scale)
        bp_options = BPOptions(**bp_settings)
        chosen_links, link_settings = choose_links(links, link_key, continued)
        settings |= link_settings
        options = DetectorOptions(reviewer_epsilon, product_epsilon, potentials, centred)
        chosen, keeps_detector = choose_detector(detector, earlier.snapshot)
        last_detector = continued[-1].detector if continued else None
        settled = settle_detector(
            chosen, options, chosen_links.kinds, last_detector, reader.summary
        )
        if messages is not None:
            check_can_take_messages(
                settled, has_decisions=decisions is not None or DECISIONS_TABLE in earlier.tables
            )
        keeps_potentials = (
            keeps_detector
            and not options.gives_potentials
            and settled.is_centred == chosen.is_centred
        )
        if earlier.snapshot:
            if messages is None and keeps_detector:
                refuse_to_replace_given_messages(earlier.snapshot)
            carried_over = [
                name for name, value in earlier.settings.items() if settings[name] == value
            ]
            if keeps_potentials:
                carried_over.append("detector" if settled.is_tuned else "potentials")
            reader.summary.note(
                f"Added to the snapshot {earlier.snapshot.id}. "
                f"Settings carried over: {', '.join(carried_over) or 'none'}."
            )

        report_stage("Reading the tables")
        tables = base_tables_with_links(
            earlier, chosen_links, reader, has_reviews=reviews is not None
        )
        tables = read_tables(
            reader,
            tables,
            reviews,
            reviewers,
            products,
            labels,
            decisions,
            chosen_links,
            earlier.position,
            erased,
        )
        if scores is not None:
            add_score_table(tables, reader, scores, scores_of)
        lineage = Lineage(position=earlier.position)
        if is_live:
            report_stage("Reading the ledger")
            continuation = Continuation(ledger, reader, replaces_graph=replace)
            tables = continuation.complete(tables, earlier, chosen_links)
            lineage = Lineage(
                continuation.position,
                succession=continuation.succession,
                settings=event_settings(erased.out_of_notes(settings)),
            )
        elif earlier.snapshot:
            if earlier.position:
                recognise_known(tables, earlier.tables, reader.summary)
            if not keeps_potentials or chosen_links.kinds != list(earlier.snapshot.link_columns):
                keep_first_flags(tables, earlier.snapshot)
            add_to_history(tables, earlier.tables, earlier.position)
        drop_detectors(tables, drop_scores or (), reader.summary)
        tables = leave_out_erased(tables, erased, settled.potentials, reader.summary)
        expire_decisions(tables)
        report_stage("Computing the priors")
        network = review_network(tables, settled, settings.get("rating_scale"), reader.summary)
        if is_live:
            check_can_continue(ledger, network, has_own_messages=messages is not None)
        if settled.is_tuned:
            note_detector(settled, tables["reviews"], reader.summary)
        if decisions is not None:
            warn_of_idle_decisions(reader.summary)
        given_messages = None if messages is None else read_messages(reader, messages, network)
        reader.check_columns_found(given_options.columns)
        return write_snapshot(
            network,
            out,
            bp=bp_options,
            # Another detector's messages could lead BP to a fixed point that was never measured.
            start=earlier.snapshot
            if keeps_detector and _can_start_from(earlier, settled)
            else None,
            messages=given_messages,
            notes=erased.out_of_notes(
                notes_of(reader.summary, settings) | naming_notes(settled, continued, ledger)
            ),
            store=store,
            lineage=lineage._replace(erased=len(erased_here)),
            progress=progress,
        )


def build_graph(
    edges: TableSource,
    *,
    out: str | os.PathLike[str],
    nodes: TableSource | None = None,
    messages: MessageSource | None = None,
    classes: Sequence[str] | None = None,
    agreement: float | None = None,
    observed_prior: float | None = None,
    potentials: PotentialSource | None = None,
    damping: float | None = None,
    tolerance: float | None = None,
    max_sweeps: int | None = None,
    store: bool = False,
    memory: int | str | None = None,
    progress: Callable[[str], None] | None = None,
    **reading: Unpack[ReadKeywords],
) -> Snapshot:
    """Build the snapshot of any pairwise Markov random field, and open it.

    A table is a path or a list of paths, a polars or pandas frame, or a dict of columns. A path may
    be a folder, a glob, an archive or an `s3://` URL. docs/input.md describes the tables' columns,
    and each keyword as the `graphexp build` flag of that name.

    Args:
        edges: A table with each edge's source and target, and optionally its type. It may also be
            a SciPy sparse matrix or a networkx graph.
        out: The folder for the snapshot: a new or empty one, an earlier snapshot, which is
            replaced, or a snapshot store. A failed build leaves it as it was. An `s3://` URL
            is always a store.
        nodes: A table with each node's id, and optionally its observed class, its label and
            `prior_<class>` columns. A node without evidence has a uniform prior. Other columns are
            kept for audits.
        messages: A detector's own messages, which are stored in place of a BP run. Give a table,
            or three arrays: the senders' ids, the receivers' ids and the values.
        classes: The names of the 2 to 256 classes. By default, those that `potentials` names, or
            else `nodes`. They are stored in sorted order.
        agreement: The diagonal of the potential, for edge types that `potentials` does not cover.
            The rest of each row is spread evenly. It is 0.9 by default.
        observed_prior: An observed node's prior for its class; 0.9 by default.
        potentials: A matrix or an agreement for each edge type, or one for all. The source's class
            picks a matrix's row. Give a JSON file or its content.
        damping: The share of the old message that each update keeps, from 0 to below 1. By default
            it is 0, and 0.5 once BP stalls.
        tolerance: BP stops when no message changes by more than this; 1e-9 by default.
        max_sweeps: BP gives up after this many sweeps; 2000 by default. The snapshot is published
            even then, and its `info().converged` is false.
        store: Whether to make a snapshot store at `out`. One that is there is used anyway.
        memory: The limit on the private memory that the build adds to this process, in bytes or as
            in "2GB". By default, half of what the machine or container has. What does not fit goes
            to temporary files beside `out`. The snapshot is the same whatever the limit.
        progress: Called with the name of each stage as it starts.
        **reading: How to read the tables. `build_reviews` lists these keywords.

    Returns:
        The new snapshot. `summary_of` tells how its tables were read.

    Raises:
        InputError: A table or an option is wrong or ambiguous, the evidence contradicts itself, or
            `out` cannot be written.
    """
    destination = check_destination(out, store=store)
    with within_memory(memory, scratch_folder_for(destination)):
        reader = Reader(ReadOptions(**reading))
        bp_settings = Base().fill_in_settings(
            damping=damping, tolerance=tolerance, max_sweeps=max_sweeps
        )
        bp_options = BPOptions(**bp_settings)
        if progress:
            progress("Reading the tables")
        network = graph_network(
            reader, edges, nodes, classes, agreement, observed_prior, potentials
        )
        if (ledger := Ledger(destination)).epochs():
            check_can_continue(ledger, network, has_own_messages=messages is not None)
        given_messages = None if messages is None else read_messages(reader, messages, network)
        reader.check_columns_found(reader.options.columns)
        return write_snapshot(
            network,
            out,
            bp=bp_options,
            messages=given_messages,
            notes=notes_of(reader.summary, bp_settings),
            store=store,
            progress=progress,
        )


def _can_start_from(base: Base, detector: Detector) -> bool:
    """Whether the base's messages are those of the same links, centred alike."""
    earlier = base.snapshot.detector if base.snapshot else detector
    has_same_links = list(earlier.potentials) == list(detector.potentials)
    return has_same_links and earlier.is_centred == detector.is_centred
