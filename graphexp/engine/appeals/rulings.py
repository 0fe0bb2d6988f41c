"""The entries of a history that need no replay: decisions, and what other detectors said."""

import math
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

from graphexp.common.appeals import DECISION, EXPIRY, SCORE, WITHDRAWAL, earliest_time
from graphexp.engine.appeals.past import Past, When
from graphexp.engine.decisions.history import DecisionHistory
from graphexp.engine.decisions.table import DecisionRow, Target
from graphexp.engine.graph.digests import id_digest
from graphexp.engine.live.score_records import FROM_TABLES, NO_VERDICT, ScoreRecord, record_of
from graphexp.engine.live.scores import StoredScores
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import DECISIONS_TABLE
from graphexp.v1 import audit_pb2 as pb

_MAY_BRING_WORDS = ("review", "forgotten")


class Build(NamedTuple):
    """A snapshot of some build. An earlier one may have what a rollback has taken back."""

    snapshot: Snapshot
    known_since: float
    """The build's tables were there by this time."""


def decision_entries(
    targets: list[Target], builds: list[Build], past: Past
) -> list[list[pb.HistoryEntry]]:
    """Return a list for each target, in the order in which its decisions replaced each other."""
    rows: dict[Target, list[DecisionRow]] = {target: [] for target in targets}
    built_by: dict[tuple[object, ...], float] = {}
    for snapshot, known_since in builds:
        stored = DecisionHistory(snapshot.table(DECISIONS_TABLE)).on_targets(targets)
        for target, own in stored.items():
            rows[target][:0] = [row for row in own if _key_of(row) not in built_by]
            for key in map(_key_of, own):
                built_by[key] = min(built_by.get(key, math.inf), known_since)
    for position, event in past.events_after(min(each.snapshot.position for each in builds)):
        if event.HasField("decision"):
            row = DecisionRow.of_event(event.decision, position)
            if (row.kind, row.target) in rows and _key_of(row) not in built_by:
                rows[row.kind, row.target].append(row)
    return [list(_entries_of(own, past, built_by)) for own in rows.values()]


def _key_of(row: DecisionRow) -> tuple[object, ...]:
    return row.kind, row.target, row.position, row.spam, row.time, row.by, row.reason


def _entries_of(
    rows: list[DecisionRow], past: Past, built_by: dict[tuple[object, ...], float]
) -> Iterator[pb.HistoryEntry]:
    entries, counted_from, earliest = [], [], -math.inf
    for row in rows:
        decision, built = row.to_proto(), built_by.get(_key_of(row), math.inf)
        is_event = bool(row.position and not row.is_unlogged and past.ledger)
        if is_event:
            when = past.when(row.position)
        elif decision.HasField("time"):
            when = When(decision.time, decision.time)
        else:
            when = When(earliest, max(earliest, built))
        entry = when.entry(WITHDRAWAL if row.spam is None else DECISION, row.position)
        entry.decision.CopyFrom(decision)
        entries.append(entry)
        counted_from.append(when.earliest if is_event else built)
        earliest = when.earliest
    for entry, since, following in zip_longest(entries, counted_from, entries[1:]):
        yield entry
        replaced_at = earliest_time(following) if following else past.now
        is_limited = entry.kind == DECISION and entry.decision.HasField("expires")
        if is_limited and entry.decision.expires <= replaced_at:
            last = following.position if following else past.last
            # One that had run out before it came never counted, so no event has ended it.
            yield _expiry_of(entry, past, last if since < entry.decision.expires else 0)


def _expiry_of(decided: pb.HistoryEntry, past: Past, last: int) -> pb.HistoryEntry:
    """It has the position of the event that ended the decision, if that came by `last`."""
    expires = decided.decision.expires
    position = max(decided.position, past.position_at(expires))
    for at, event in past.events_after(max(decided.position, position - 1)):
        if at > last:
            break
        if event.HasField("expiry") and event.expiry.time >= expires:
            position = at
            break
    ended = max(expires, earliest_time(decided))
    entry = When(ended, ended).entry(EXPIRY, position)
    entry.decision.CopyFrom(decided.decision)
    return entry


def score_entries(review_id: str, builds: list[Build], past: Past) -> list[pb.HistoryEntry]:
    """Return each score of the ledger, and those that only the tables have. Shadows have none."""
    entries = []
    said: dict[str, list[ScoreRecord]] = {}
    for position, event in past.own_events:
        if event.HasField("score"):
            record = record_of(event.score, position)
            said.setdefault(event.score.detector, []).append(record)
            entries.append(_score_entry(event.score.detector, record, past.when(position)))
    for snapshot, known_since in reversed(builds):
        stored = StoredScores(snapshot)
        node = snapshot.index.find(review_id, snapshot.nodes_of())
        for detector in stored.detectors:
            known = said.setdefault(detector, [])
            first, last = stored.words_on(detector, id_digest(review_id), node) or (None, None)
            for word in filter(None, (last, first)):
                if any(_is_same(word, each) for each in known):
                    continue
                known.append(word)
                when = past.when(word.position)
                if word.position == FROM_TABLES:
                    when = When(latest=_latest_for_tables(known_since, past))
                entries.insert(0, _score_entry(detector, word, when))
    return entries


def _is_same(word: ScoreRecord, other: ScoreRecord) -> bool:
    """A table has no position for a detector's first word."""
    return word.text == other.text and word.position in (FROM_TABLES, other.position)


def _latest_for_tables(known_since: float, past: Past) -> float:
    """A word without a position came with a build, with its review, or by a blanked event."""
    own = (at for at, event in past.own_events if event.WhichOneof("kind") in _MAY_BRING_WORDS)
    return max([known_since, *(past.when(position).latest for position in own)])


def _score_entry(detector: str, word: ScoreRecord, when: When) -> pb.HistoryEntry:
    entry = when.entry(SCORE, word.position)
    entry.score.detector = detector
    if not math.isnan(word.score):
        entry.score.score = word.score
    if word.flagged != NO_VERDICT:
        entry.score.flagged = bool(word.flagged)
    return entry
