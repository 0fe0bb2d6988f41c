"""Writes a belief's log-odds, and their attribution as `Term` messages."""

import math
from typing import NamedTuple

import numpy as np

from graphexp.engine.jit import allocating, as_int64, inline
from graphexp.engine.model.arrays import Bytes, Floats, Ints
from graphexp.engine.search.attribution import (
    LISTED_MESSAGES,
    NO_NODE,
    ClassPair,
    MessageSplit,
    compared_classes,
    message_odds,
    prior_log_odds,
    split_messages,
)
from graphexp.engine.search.encoding import fields
from graphexp.engine.search.encoding.descriptions import (
    PRIOR_WORD,
    REMAINDER_WORD,
    NodeDescriptions,
    is_review,
    kind_word,
)
from graphexp.engine.search.encoding.wire import (
    begin_message,
    end_message,
    put_double,
    put_int,
    put_text,
)
from graphexp.engine.search.graph import Graph, row_of


class TermBuffers(NamedTuple):
    """Scratch space for `split_messages`. Each array is (LISTED_MESSAGES,)."""

    term_slots: Ints
    """The target's strongest messages."""
    input_slots: Ints
    """The strongest messages into the reviewer or the product that sends one of those."""
    strengths: Floats


class _Term(NamedTuple):
    node: int
    """The sender of a message, the owner of a prior, or `NO_NODE` for a remainder."""
    kind_word: int
    summands: int
    log_odds: float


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
) -> int:
    """Write the explanation's terms, the log-odds that they sum to, and the classes compared."""
    field = fields.EXPLANATION_ATTRIBUTION
    classes = compared_classes(graph, target)
    split = split_messages(graph, target, NO_NODE, classes, buffers.term_slots, buffers.strengths)
    offset = _put_term(out, offset, field, descriptions, _prior_term(graph, target, classes))
    for rank in range(split.listed_count):
        term = _message_term(graph, descriptions, buffers.term_slots[rank], classes)
        body = begin_message(out, offset, field)
        offset = _put_term_fields(out, body, descriptions, term)
        if is_review(descriptions, target):
            offset = _put_inputs(
                out, offset, graph, descriptions, buffers, term.node, target, classes
            )
        offset = end_message(out, body, offset)
    if split.remainder_count > 0:
        offset = _put_term(out, offset, field, descriptions, _remainder_term(split))

    log_belief = graph.log_beliefs[row_of(graph, target)]
    log_odds = log_belief[classes.favoured] - log_belief[classes.rival]
    offset = put_double(out, offset, fields.EXPLANATION_LOG_ODDS, log_odds)
    offset = put_int(out, offset, fields.EXPLANATION_FAVOURED_CLASS, classes.favoured)
    return put_int(out, offset, fields.EXPLANATION_RIVAL_CLASS, classes.rival)


@inline
def _put_inputs(
    out: Bytes,
    offset: int,
    graph: Graph,
    descriptions: NodeDescriptions,
    buffers: TermBuffers,
    sender: int,
    review: int,
    classes: ClassPair,
) -> int:
    """Write the terms behind the message that a reviewer or a product sends to the review."""
    field = fields.TERM_INPUTS
    split = split_messages(graph, sender, review, classes, buffers.input_slots, buffers.strengths)
    offset = _put_term(out, offset, field, descriptions, _prior_term(graph, sender, classes))
    for rank in range(split.listed_count):
        term = _message_term(graph, descriptions, buffers.input_slots[rank], classes)
        offset = _put_term(out, offset, field, descriptions, term)
    if split.remainder_count > 0:
        offset = _put_term(out, offset, field, descriptions, _remainder_term(split))
    return offset


@inline
def _prior_term(graph: Graph, node: int, classes: ClassPair) -> _Term:
    return _Term(node, PRIOR_WORD, summands=1, log_odds=prior_log_odds(graph, node, classes))


@inline
def _message_term(
    graph: Graph, descriptions: NodeDescriptions, slot: int, classes: ClassPair
) -> _Term:
    sender = as_int64(graph.neighbors[slot])
    log_odds = math.log(message_odds(graph, slot, classes))
    return _Term(sender, kind_word(descriptions, sender), summands=1, log_odds=log_odds)


@inline
def _remainder_term(split: MessageSplit) -> _Term:
    return _Term(NO_NODE, REMAINDER_WORD, split.remainder_count, split.remainder_log_odds)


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
    return put_int(out, offset, fields.TERM_COUNT, term.summands)
