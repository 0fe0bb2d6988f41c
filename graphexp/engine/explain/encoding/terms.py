"""Writes a belief's log-odds, and their attribution as `Term` messages."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.explain.attribution import (
    LISTED_MESSAGES,
    NO_NODE,
    ClassPair,
    MessageSplit,
    compared_classes,
    message_odds,
    prior_log_odds,
    split_messages,
)
from graphexp.engine.explain.encoding import fields
from graphexp.engine.explain.encoding.descriptions import (
    PRIOR_WORD,
    REMAINDER_WORD,
    REVIEWER_HISTORY_WORD,
    REVIEWER_PRIOR_WORD,
    NodeDescriptions,
    is_review,
    kind_word,
)
from graphexp.engine.explain.encoding.wire import (
    begin_message,
    end_message,
    put_double,
    put_int,
    put_text,
)
from graphexp.engine.explain.typical import (
    LOG_ODDS_ROW,
    PRIOR_ROW,
    PRODUCT_ROW,
    REVIEWER_HISTORY_ROW,
    REVIEWER_PRIOR_ROW,
    REVIEWER_ROW,
    Typical,
    median_of,
    rank_of,
    reviewer_parts,
)
from graphexp.engine.graph.arrays import Bytes, Floats, Ints
from graphexp.engine.graph.shape import PRODUCT_LINK, REVIEWER_LINK
from graphexp.engine.graph.view import Graph, degree_of, edge_type_of, row_of
from graphexp.engine.jit import allocating, as_int64, inline, routine


class TermBuffers(NamedTuple):
    """Scratch space for `split_messages`. Each array is (LISTED_MESSAGES,)."""

    term_slots: Ints
    """The target's strongest messages."""
    input_slots: Ints
    """The strongest messages into the linked node that sends one of those."""
    strengths: Floats


_MOST_SPLIT = 1024
"""A further link with more reviews lists no inputs. Each review on a carrier's address would
otherwise read the messages of all the others."""
_NOT_COMPARED = 1 << 16
"""Stands for the row of `Typical` of a term that is not a review's own."""


class _Term(NamedTuple):
    node: int
    """The sender of a message, the owner of a prior, or `NO_NODE` for a remainder."""
    kind_word: int
    summands: int
    log_odds: float
    typical_row: int


@allocating
def new_term_buffers() -> TermBuffers:
    """Make the scratch space for `put_attribution`."""
    return TermBuffers(
        term_slots=np.zeros(LISTED_MESSAGES, np.int64),
        input_slots=np.zeros(LISTED_MESSAGES, np.int64),
        strengths=np.zeros(LISTED_MESSAGES),
    )


@inline
def logistic(log_odds: float) -> float:
    """Return the probability that has these log-odds."""
    return 1 / (1 + math.exp(-log_odds))


@inline
def put_attribution(
    out: Bytes,
    offset: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    buffers: TermBuffers,
    target: int,
    senders: Ints,
) -> int:
    """Write the explanation's terms, the log-odds that they sum to, and the classes compared.

    `senders` is (LISTED_MESSAGES, 1 + LISTED_MESSAGES). Each row gets the sender of a listed
    message, and then those of its inputs.
    """
    field = fields.EXPLANATION_ATTRIBUTION
    classes = compared_classes(graph, target)
    split = split_messages(graph, target, NO_NODE, classes, buffers.term_slots, buffers.strengths)
    of_review = is_review(descriptions, target)
    prior = _prior_term(graph, target, classes, PRIOR_ROW if of_review else _NOT_COMPARED)
    offset = _put_term(out, offset, field, descriptions, prior)
    for rank in range(split.listed_count):
        slot = buffers.term_slots[rank]
        row = _row_of_link(graph, slot) if of_review else _NOT_COMPARED
        term = _message_term(graph, descriptions, slot, classes, row)
        senders[rank, 0] = term.node
        body = begin_message(out, offset, field)
        offset = _put_term_fields(out, body, descriptions, term)
        is_further_link = of_review and row > PRODUCT_ROW
        if of_review and not (is_further_link and degree_of(graph, term.node) > _MOST_SPLIT):
            offset = _put_inputs(
                out, offset, graph, descriptions, buffers, senders[rank], target, classes
            )
        if row == REVIEWER_ROW:
            offset = _put_reviewer_parts(out, offset, graph, descriptions, slot)
        offset = end_message(out, body, offset)
    if split.remainder_count > 0:
        offset = _put_term(out, offset, field, descriptions, _remainder_term(split))

    log_belief = graph.log_beliefs[row_of(graph, target)]
    log_odds = log_belief[classes.favoured] - log_belief[classes.rival]
    offset = put_double(out, offset, fields.EXPLANATION_LOG_ODDS, log_odds)
    if of_review:
        typical = descriptions.typical
        mean, share = typical.means[LOG_ODDS_ROW], rank_of(typical, LOG_ODDS_ROW, log_odds, True)
        offset = put_double(out, offset, fields.EXPLANATION_TYPICAL_LOG_ODDS, mean)
        offset = put_double(out, offset, fields.EXPLANATION_RANK, share)
    offset = put_int(out, offset, fields.EXPLANATION_FAVOURED_CLASS, classes.favoured)
    return put_int(out, offset, fields.EXPLANATION_RIVAL_CLASS, classes.rival)


@inline
def _put_inputs(
    out: Bytes,
    offset: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    buffers: TermBuffers,
    senders: Ints,
    review: int,
    classes: ClassPair,
) -> int:
    """Write the terms behind the message that the first of `senders` sends, and note the others."""
    field, sender = fields.TERM_INPUTS, senders[0]
    split = split_messages(graph, sender, review, classes, buffers.input_slots, buffers.strengths)
    prior = _prior_term(graph, sender, classes, _NOT_COMPARED)
    offset = _put_term(out, offset, field, descriptions, prior)
    for rank in range(split.listed_count):
        term = _message_term(graph, descriptions, buffers.input_slots[rank], classes, _NOT_COMPARED)
        senders[1 + rank] = term.node
        offset = _put_term(out, offset, field, descriptions, term)
    if split.remainder_count > 0:
        offset = _put_term(out, offset, field, descriptions, _remainder_term(split))
    return offset


@inline
def _put_reviewer_parts(
    out: Bytes, offset: int, graph: Graph, descriptions: NodeDescriptions, slot: int
) -> int:
    reviewer = as_int64(graph.neighbors[slot])
    on_prior_alone, history = reviewer_parts(graph, slot)
    for part in (
        _Term(reviewer, REVIEWER_PRIOR_WORD, 1, on_prior_alone, REVIEWER_PRIOR_ROW),
        _Term(reviewer, REVIEWER_HISTORY_WORD, 1, history, REVIEWER_HISTORY_ROW),
    ):
        offset = _put_term(out, offset, fields.TERM_PARTS, descriptions, part)
    return offset


@inline
def _row_of_link(graph: Graph, slot: int) -> int:
    link = edge_type_of(graph.types[slot])
    return REVIEWER_ROW if link == REVIEWER_LINK else PRODUCT_ROW + link - PRODUCT_LINK


@inline
def _prior_term(graph: Graph, node: int, classes: ClassPair, typical_row: int) -> _Term:
    return _Term(node, PRIOR_WORD, 1, prior_log_odds(graph, node, classes), typical_row)


@inline
def _message_term(
    graph: Graph, descriptions: NodeDescriptions, slot: int, classes: ClassPair, typical_row: int
) -> _Term:
    sender = as_int64(graph.neighbors[slot])
    log_odds = math.log(message_odds(graph, slot, classes))
    return _Term(sender, kind_word(descriptions, sender), 1, log_odds, typical_row)


@inline
def _remainder_term(split: MessageSplit) -> _Term:
    count, log_odds = split.remainder_count, split.remainder_log_odds
    return _Term(NO_NODE, REMAINDER_WORD, count, log_odds, _NOT_COMPARED)


@inline
def _put_term(
    out: Bytes, offset: int, field: int, descriptions: NodeDescriptions, term: _Term
) -> int:
    """Write a `Term` that has no inputs."""
    body = begin_message(out, offset, field)
    offset = _put_term_fields(out, body, descriptions, term)
    return end_message(out, body, offset)


@inline
def _put_term_fields(out: Bytes, offset: int, descriptions: NodeDescriptions, term: _Term) -> int:
    if term.node != NO_NODE:
        offset = put_text(out, offset, fields.TERM_ID, descriptions.ids, term.node)
    offset = put_text(out, offset, fields.TERM_KIND, descriptions.words, term.kind_word)
    offset = put_double(out, offset, fields.TERM_LOG_ODDS, term.log_odds)
    offset = put_double(out, offset, fields.TERM_PROBABILITY, logistic(term.log_odds))
    if term.typical_row != _NOT_COMPARED:
        offset = _put_lead(out, offset, descriptions.typical, term.typical_row, term.log_odds)
    return put_int(out, offset, fields.TERM_COUNT, term.summands)


@routine
def _put_lead(out: Bytes, offset: int, typical: Typical, row: int, log_odds: float) -> int:
    lead = log_odds - typical.means[row]
    offset = put_double(out, offset, fields.TERM_VERSUS_TYPICAL, lead)
    offset = put_double(out, offset, fields.TERM_MEDIAN, median_of(typical, row))
    return put_double(out, offset, fields.TERM_RANK, rank_of(typical, row, log_odds, lead >= 0))
