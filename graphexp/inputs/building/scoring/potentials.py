"""The potentials that a user gives: epsilons, an agreement, or whole matrices."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from graphexp.common.options import check_probability
from graphexp.engine.detector.detector import epsilon_potential, homophily
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import REVIEW_CLASSES
from graphexp.engine.inference.checks import has_usable_entries
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.scoring.json_files import read_json
from graphexp.inputs.tables.header import quoted_names
from graphexp.inputs.tables.text import cleaned

PotentialSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | ArrayLike
"""A JSON file, or its content: one matrix, or a matrix or an agreement per edge type. Either may
be wrapped as {"classes": [...], "potentials": ...} to name the rows and columns."""

DEFAULT_AGREEMENT = 0.9
_JSON_REMEDY = 'Write a matrix per edge type, such as {"edge": [[0.9, 0.1], [0.1, 0.9]]}.'


class GivenPotentials(NamedTuple):
    """Matrices as the user wrote them, not yet checked against the network's classes."""

    name: str
    """What messages call their source: the file's name, or "potentials"."""
    classes: list[str] | None
    """The classes of the rows and columns, if the user named them."""
    by_type: Mapping[str, Any]
    """A matrix or an agreement for each edge type that the user named."""
    for_all_types: Any
    """One matrix or agreement for every edge type, or None."""

    def matrix(self, edge_type: str, classes: Sequence[str]) -> Floats | None:
        """Return an edge type's potential, in the order of `classes`; None if none was given."""
        given = self.by_type.get(edge_type, self.for_all_types)
        if given is None:
            return None
        size, subject = len(classes), f"{self.name}: the potential of {quoted(edge_type)}"
        try:
            matrix = np.array(given, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            matrix = None
        if matrix is not None and matrix.ndim == 0:
            agreement = float(matrix)
            check_probability(subject, agreement)
            return homophily(size, agreement)
        if matrix is None or matrix.shape != (size, size):
            raise InputError(
                f"{subject} must be {size} rows of {size} numbers, for the classes "
                f"{quoted_names(classes)}."
            )
        if not has_usable_entries(matrix):
            raise InputError(f"{subject} must be finite numbers, none negative and not all zero.")
        if self.classes is None:
            return matrix
        if sorted(self.classes) != sorted(classes):
            raise InputError(
                f"{self.name} has the classes {quoted_names(self.classes)}, but the network has "
                f"{quoted_names(classes)}. Make them agree."
            )
        order = [self.classes.index(name) for name in classes]
        return matrix[np.ix_(order, order)]


def load_potentials(source: PotentialSource | None) -> GivenPotentials:
    """Read the potentials from a JSON file or from its content. None gives no potentials."""
    name, content, classes = "potentials", source, None
    if isinstance(source, str | os.PathLike):
        name, content = read_json(source, _JSON_REMEDY)
    if isinstance(content, Mapping) and "classes" in content and "potentials" in content:
        if not isinstance(content["classes"], list | tuple):
            raise InputError(f'{name}: "classes" must be a list of class names.')
        classes = [cleaned(str(class_name)) for class_name in content["classes"]]
        content = content["potentials"]
    if isinstance(content, Mapping):
        by_type = {cleaned(str(edge_type)): given for edge_type, given in content.items()}
        return GivenPotentials(name, classes, by_type, for_all_types=None)
    return GivenPotentials(name, classes, by_type={}, for_all_types=content)


def potentials_for_reviews(
    reviewer_epsilon: float | None,
    product_epsilon: float | None,
    source: PotentialSource | None,
    links: Sequence[str],
) -> dict[str, Floats]:
    """Return the potentials that the user gives for any of a review network's links."""
    given = load_potentials(source)
    for name in given.by_type:
        if name not in links:
            raise InputError(
                f"{given.name} names the edge type {quoted(name)}; this review network has "
                f"{' and '.join(map(quoted, links))}."
            )
    epsilons = {"reviewer": reviewer_epsilon, "product": product_epsilon}
    matrices = {}
    # One matrix for all is meant for those two. A further link would let it vouch for a ring.
    for name in (name for name in links if name in epsilons or name in given.by_type):
        epsilon = epsilons.get(name)
        matrix = given.matrix(name, REVIEW_CLASSES)
        if epsilon is not None:
            check_probability(f"--{name}-epsilon", epsilon)
            if matrix is not None:
                raise InputError(f"Give --{name}-epsilon or a {name} potential, not both.")
            matrix = epsilon_potential(epsilon)
        if matrix is not None:
            matrices[name] = matrix
    return matrices


def potentials_for_graph(
    given: GivenPotentials,
    agreement: float | None,
    edge_types: Sequence[str],
    classes: Sequence[str],
) -> dict[str, Floats]:
    """Return each edge type's potential: the given one, or else one with `agreement`."""
    diagonal = DEFAULT_AGREEMENT if agreement is None else agreement
    matrices = {}
    for name in edge_types:
        matrix = given.matrix(name, classes)
        if matrix is None and given.by_type and agreement is None:
            raise InputError(
                f"{given.name} has no potential for the edge type {quoted(name)}, only for "
                f"{quoted_names(list(given.by_type))}. Add one, or cover the rest with --agreement."
            )
        matrices[name] = homophily(len(classes), diagonal) if matrix is None else matrix
    return matrices
