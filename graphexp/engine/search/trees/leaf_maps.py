"""BP on a tree with two classes, and what a new leaf at each position would do to its result.

On a tree, the target's belief is linear in the message that a new leaf sends. With two classes that
linear map is a 2x2 matrix: the *leaf map* of the position that gets the leaf.

Everything is kept in one *table* with a row for each position, so that a position's numbers share
their cache lines. A name that ends in 0 or 1 holds the entry for that class.
"""

from typing import NamedTuple

from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.view import Graph, row_of
from graphexp.engine.jit import inline
from graphexp.engine.search.trees.rows import Trees

# The first column of each part of the table. A vector takes two columns, and a matrix four.
_PRODUCT = 0  # The node's prior times its children's messages.
_MESSAGE = 2  # Its message to its parent.
_CAVITY = 4  # Its parent's prior times the messages of its later siblings.
_LEAF_MAP = 6
_PARTIAL_MAP = 10  # The leaf map without the node's prior and the children still to be visited.
TABLE_COLUMNS = 16  # Rounded up to a power of two.


class Matrix(NamedTuple):
    """A 2x2 matrix. In a leaf map, rows are the target's classes and columns the message's."""

    m00: float
    m01: float
    m10: float
    m11: float


@inline
def fill_table(graph: Graph, table: Floats, trees: Trees, row: int) -> None:
    """Run BP on one tree, and work out the leaf map of each of its positions."""
    size, potentials = trees.sizes[row], graph.potentials.matrices
    for position in range(size):
        prior = graph.priors[row_of(graph, trees.nodes[row, position])]
        _store_vector(table, position, _PRODUCT, prior[0], prior[1])

    # Messages go up to the target. A child's cavity gets its parent's prior and its later siblings.
    for position in range(size - 1, 0, -1):
        potential = potentials[graph.types[trees.slots[row, position]]]
        parent = trees.parents[row, position]
        product0, product1 = _load_vector(table, position, _PRODUCT)
        message0 = potential[0, 0] * product0 + potential[0, 1] * product1
        message1 = potential[1, 0] * product0 + potential[1, 1] * product1
        cavity0, cavity1 = _load_vector(table, parent, _PRODUCT)
        _store_vector(table, position, _MESSAGE, message0, message1)
        _store_vector(table, position, _CAVITY, cavity0, cavity1)
        _store_vector(table, parent, _PRODUCT, cavity0 * message0, cavity1 * message1)

    # Maps go down from the target. The parent's partial map collects the earlier siblings.
    _store_maps(table, 0, Matrix(1.0, 0.0, 0.0, 1.0))
    for position in range(1, size):
        potential = potentials[graph.types[trees.slots[row, position]]]
        parent = trees.parents[row, position]
        parent_map = _load_matrix(table, parent, _PARTIAL_MAP)
        message_map = _scale_columns(parent_map, _load_vector(table, position, _CAVITY))
        with_sibling = _scale_columns(parent_map, _load_vector(table, position, _MESSAGE))
        _store_matrix(table, parent, _PARTIAL_MAP, with_sibling)
        _store_maps(table, position, _multiply(message_map, potential))


@inline
def target_belief(table: Floats) -> tuple[float, float]:
    """Return the target's unnormalised belief on the tree that the table was filled for."""
    return _load_vector(table, 0, _PRODUCT)


@inline
def leaf_map_at(table: Floats, position: int) -> Matrix:
    """Return the leaf map of a position of the tree that the table was filled for."""
    return _load_matrix(table, position, _LEAF_MAP)


@inline
def belief_with_leaf(leaf_map: Matrix, leaf_odds: float) -> tuple[float, float]:
    """Return the target's unnormalised belief after adding a leaf whose message has these odds."""
    return leaf_map.m00 + leaf_map.m01 * leaf_odds, leaf_map.m10 + leaf_map.m11 * leaf_odds


@inline
def _store_maps(table: Floats, position: int, partial_map: Matrix) -> None:
    _store_matrix(table, position, _PARTIAL_MAP, partial_map)
    leaf_map = _scale_columns(partial_map, _load_vector(table, position, _PRODUCT))
    _store_matrix(table, position, _LEAF_MAP, leaf_map)


@inline
def _scale_columns(matrix: Matrix, factors: tuple[float, float]) -> Matrix:
    left, right = factors
    return Matrix(matrix.m00 * left, matrix.m01 * right, matrix.m10 * left, matrix.m11 * right)


@inline
def _multiply(matrix: Matrix, potential: Floats) -> Matrix:
    return Matrix(
        matrix.m00 * potential[0, 0] + matrix.m01 * potential[1, 0],
        matrix.m00 * potential[0, 1] + matrix.m01 * potential[1, 1],
        matrix.m10 * potential[0, 0] + matrix.m11 * potential[1, 0],
        matrix.m10 * potential[0, 1] + matrix.m11 * potential[1, 1],
    )


@inline
def _load_vector(table: Floats, position: int, column: int) -> tuple[float, float]:
    return table[position, column], table[position, column + 1]


@inline
def _store_vector(table: Floats, position: int, column: int, entry0: float, entry1: float) -> None:
    table[position, column] = entry0
    table[position, column + 1] = entry1


@inline
def _load_matrix(table: Floats, position: int, column: int) -> Matrix:
    return Matrix(
        table[position, column],
        table[position, column + 1],
        table[position, column + 2],
        table[position, column + 3],
    )


@inline
def _store_matrix(table: Floats, position: int, column: int, matrix: Matrix) -> None:
    table[position, column] = matrix.m00
    table[position, column + 1] = matrix.m01
    table[position, column + 2] = matrix.m10
    table[position, column + 3] = matrix.m11
