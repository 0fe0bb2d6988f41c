"""The most bytes that one explanation can take.

The encoder makes sure of this much room before each explanation, and then writes without checks.
The bound counts *parts*. A part is one message without its sub-messages. An `Edge` is small enough
to count with one of the union's nodes.
"""

from graphexp.common.options import MAX_ID_BYTES
from graphexp.engine.explain.attribution import LISTED_MESSAGES
from graphexp.engine.explain.encoding.wire import DOUBLE_BYTES
from graphexp.engine.search.trees.settings import Settings

_CLASS_LISTS_PER_PART = 3  # A Node has the most: its prior, its belief and its message.
_SMALL_FIELD_BYTES = 128  # For a part's tags, lengths and single numbers, its kind, and an Edge.

# Explanation, Subgraph, Features, Verdict, LearnedPrior, WhatIf and its four Outcomes.
_SINGLE_PARTS = 10
_REVIEWER_PARTS = 2  # Its prior and its history.
_TERMS_PER_NODE = 1 + LISTED_MESSAGES + 1  # The prior, the listed messages and the remainder.


def max_part_bytes(classes: int, longest_word: int) -> int:
    """Return the most bytes of one part, which has at most one id and one word besides its kind."""
    class_list_bytes = _CLASS_LISTS_PER_PART * classes * DOUBLE_BYTES
    return MAX_ID_BYTES + longest_word + class_list_bytes + _SMALL_FIELD_BYTES


def max_parts(settings: Settings, features_per_node: int, links: int) -> int:
    """Return the most parts of one explanation."""
    tree_parts = settings.rows_per_target * (1 + settings.size)  # Each Tree, and its Nodes.
    union_nodes = settings.beam_rows * settings.size
    attributed_nodes = 1 + links  # The target, and the nodes that a review links to.
    terms = attributed_nodes * _TERMS_PER_NODE + _REVIEWER_PARTS
    prior_features = attributed_nodes * features_per_node
    return _SINGLE_PARTS + tree_parts + union_nodes + terms + prior_features
