"""Makes a build continue a live graph, so that publishing it loses nothing."""

import polars as pl

from graphexp.common.detectors import refuse_shadow_name
from graphexp.engine.inference.network import Network
from graphexp.engine.live.ledger import Ledger
from graphexp.engine.live.score_records import FROM_TABLES
from graphexp.engine.live.score_tables import NO_SCORES
from graphexp.engine.live.stored_tables import (
    REMOVED_TABLE,
    UNLOGGED_TABLES,
    obstacle_to_events,
)
from graphexp.engine.live.twins import find_twins, twins_of_removed
from graphexp.engine.shadows.index import Shadows
from graphexp.engine.snapshot import store
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, DECISIONS_TABLE, SCORES_TABLE
from graphexp.errors import InputError
from graphexp.inputs.building.build_links import with_link_columns
from graphexp.inputs.building.columns import partitions
from graphexp.inputs.building.columns.label_weights import put_weights
from graphexp.inputs.building.history import event_tables
from graphexp.inputs.building.history.built_labels import add_to_history, labels_in, new_labels
from graphexp.inputs.building.history.decision_tables import merge_decisions
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.history.event_tables import apply_to_tables, drop_rows, put_rows
from graphexp.inputs.building.history.history_tables import HISTORY_TABLES, NO_ARRIVALS
from graphexp.inputs.building.history.merged_twins import merge_twins
from graphexp.inputs.building.history.score_history import continue_scores, newly_scored
from graphexp.inputs.building.reviews.anonymous import with_own_accounts
from graphexp.inputs.building.reviews.links import Links, with_links_of
from graphexp.inputs.building.reviews.side_tables import LABEL_TABLES, Tables
from graphexp.inputs.tables import spilling
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.reader import Reader
from graphexp.inputs.tables.summary import Summary

_EXAMPLES = 3


class Continuation:
    """A build into a store that has been live. Make it once the build's tables have been read."""

    def __init__(self, ledger: Ledger, reader: Reader, *, replaces_graph: bool) -> None:
        self._ledger, self._summary, self._replaces_graph = ledger, reader.summary, replaces_graph
        self._options = reader.options
        self._index = store.read_numbered_index(ledger.root)
        self._graph = Base.open(ledger.root, with_history=True)
        """The live graph as it is now."""
        self.position = self._graph.position

    @property
    def succession(self) -> store.Succession:
        current = self._index.current_entry
        replaced_at = self.position if self._replaces_graph else current.replaced_at
        return store.Succession(follows_build=current.build, replaced_at=replaced_at)

    def complete(self, tables: Tables, base: Base, links: Links) -> Tables:
        """Return the tables with all the events. Raises InputError if a review would be lost."""
        built = tables.get(SCORES_TABLE, NO_SCORES).filter(position=FROM_TABLES)
        for name in built["detector"].unique():
            refuse_shadow_name(name, Shadows(self._ledger.root).read().names)
        if self._replaces_graph:
            tables = {ARRIVALS_TABLE: NO_ARRIVALS, **tables}
            self._summary.note("It replaces the live graph, whose events so far no longer count.")
        else:
            tables = self._with_events(tables, base, links)
            self._refuse_to_drop_reviews(tables)
            add_to_history(tables, self._graph.tables, self.position)
        self._note_what_is_unlogged(tables)
        return tables

    def _with_events(self, tables: Tables, base: Base, links: Links) -> Tables:
        graph, ledger = (
            with_link_columns(self._graph, links, self._options, Summary()),
            self._ledger,
        )
        wanted_after = base.position if self._has_history_of(base) else self.succession.replaced_at
        after = max(wanted_after, ledger.missing_up_to())
        own_decisions, own_scores = tables.get(DECISIONS_TABLE), tables.get(SCORES_TABLE, NO_SCORES)
        if not self._has_history_of(base):
            own_scores = own_scores.with_columns(position=pl.lit(FROM_TABLES, pl.Int64))
        tables = {name: table for name, table in tables.items() if name not in HISTORY_TABLES}
        tables |= {name: graph[name] for name in graph.keys() & HISTORY_TABLES}
        if own_decisions is not None:
            position = pl.lit(self.position, pl.Int64)
            merge_decisions(tables, own_decisions.with_columns(position=position, is_unlogged=True))
        replay = apply_to_tables(tables, ledger.events_between(after, self.position))
        tables, graph = replay.tables, dict(graph)
        for each in (tables, graph):  # Events may have come before their placeholder was known.
            each["reviews"] = with_own_accounts(each["reviews"], self._options, Summary())
        if after > wanted_after:  # Only the graph still has the labels of the missing events.
            _put_labels(
                tables, labels_in(graph | {"reviews": graph["reviews"].select("review_id")})
            )
        if REMOVED_TABLE in graph:
            event_tables.put_tombstones(tables, graph[REMOVED_TABLE])
        kept = event_tables.without_ids(replay.added, replay.removed).height
        self._summary.count_rule("ledger_reviews", kept, "Reviews from the store's ledger: {}.")
        recognise_known(tables, graph, self._summary, removed=replay.removed)
        self._keep_labels(tables)
        continue_scores(tables, graph, own_scores, wanted_after)
        tables["reviews"] = with_links_of(graph["reviews"], tables["reviews"], links.stored_names)
        self._summary.note(f"The store's events are applied, up to position {self.position:,}.")
        return tables

    def _keep_labels(self, tables: Tables) -> None:
        """Tables that have no label for a review do not take away the one that it has."""
        known, given = labels_in(self._graph.tables), labels_in(tables)
        lacking = partitions.without(known, given, "review_id")
        _put_labels(tables, lacking)
        text = "Labels that the tables lack, kept from the live graph: {}."
        self._summary.count_rule("kept_labels", lacking.height, text)

    def _has_history_of(self, base: Base) -> bool:
        """Whether the base's position counts this ledger's events, and not another store's."""
        if base.snapshot is None:
            return False
        is_listed = any(entry.id == base.snapshot.id for entry in self._index.snapshots)
        return is_listed and base.events_from in (None, self._ledger.root)

    def _refuse_to_drop_reviews(self, tables: Tables) -> None:
        present = self._graph.tables["reviews"].select("review_id")
        lost = partitions.without(present, tables["reviews"], "review_id")["review_id"]
        if len(lost):
            raise InputError(
                f"This build would drop {len(lost):,} of the live graph's {present.height:,} "
                f"reviews, such as {quoted_names(lost.head(_EXAMPLES).to_list())}. To add to the "
                f"graph, give --base {self._ledger.root}. To start again from these tables alone, "
                "without any event so far, give --replace."
            )

    def _note_what_is_unlogged(self, tables: Tables) -> None:
        graph = self._graph.tables
        new_reviews = _not_in(graph, tables).select("review_id")
        labels = new_labels(tables, graph).select("review_id")
        news = {"review": new_reviews, "label": labels, "score": newly_scored(tables, graph)}
        for kind, new in news.items():
            name = UNLOGGED_TABLES[kind]
            tables.pop(name, None)
            if name in graph:
                still_there = partitions.are_among(
                    graph[name]["review_id"], tables["reviews"]["review_id"]
                )
                put_rows(tables, name, spilling.keep(graph[name], still_there))
            put_rows(tables, name, new)


def check_can_continue(ledger: Ledger, network: Network, *, has_own_messages: bool) -> None:
    """Refuse a network that could not take the events that are still to come."""
    obstacle = obstacle_to_events(
        is_review_network=network.shape.is_review_network,
        has_own_messages=has_own_messages,
        potentials=network.detector.potentials.values(),
    )
    if obstacle:
        raise InputError(
            f"{ledger.root} holds a live graph, and this build {obstacle}, or give it a folder of "
            "its own."
        )


def recognise_known(
    tables: Tables, graph: Tables, summary: Summary, removed: pl.DataFrame | None = None
) -> None:
    """Keep the tables from doubling a review of the `graph`, or bringing a removed one back.

    `removed` has the rows of some removed reviews. Of the others, only digests are left.
    """
    known = graph["reviews"]
    removed = known.clear() if removed is None else removed
    pairs = find_twins(_not_in(graph, tables), spilling.stack_relaxed([known, removed]))
    merge_twins(tables, pairs)
    text = "reviews: rows that the live graph has under another id, which they keep: {}."
    of_present = event_tables.without_ids(pairs.select(review_id="known_id"), removed)
    summary.count_rule("recognised_reviews", of_present.height, text)

    if REMOVED_TABLE not in tables:
        return
    new = _not_in(graph, tables)
    by_id = event_tables.removed_among(new, tables)
    accounted_for = pl.concat([removed["review_id"], by_id["review_id"]])
    others = event_tables.without_ids(new, by_id)
    gone = pl.concat([by_id, twins_of_removed(others, tables[REMOVED_TABLE], accounted_for)])
    for name in ("reviews", *event_tables.TABLES_BY_REVIEW):
        drop_rows(tables, name, gone)
    event_tables.drop_rows_of_removed(tables)
    text = "reviews: rows left out, since the live graph has removed their reviews: {}."
    summary.count_rule("removed_reviews", gone.height, text)


def _not_in(graph: Tables, tables: Tables) -> pl.DataFrame:
    """Return the rows of the reviews in `tables` whose ids the graph lacks."""
    return partitions.without(tables["reviews"], graph["reviews"], "review_id")


def _put_labels(tables: Tables, labels: pl.DataFrame) -> None:
    put_rows(tables, LABEL_TABLES["review"], labels.drop("weight"))
    put_weights(tables, "review", labels)
