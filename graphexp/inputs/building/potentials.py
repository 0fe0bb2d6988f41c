"""The potentials that a user gives: epsilons, an agreement, or whole matrices."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from graphexp.common.options import check_probability
from graphexp.engine.model.network import (
    homophily,
    review_potentials,
)
from graphexp.engine.model.priors import Floats
from graphexp.engine.model.shape import REVIEW_NETWORK
from graphexp.errors import InputError, quoted
from graphexp.inputs.tables.files import opened
from graphexp.inputs.tables.header import listed
from graphexp.inputs.tables.text import as_utf8, cleaned

PotentialSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | ArrayLike
"""A JSON file, or its content: one matrix, or a matrix or an agreement per edge type. Either may
be wrapped as {"classes": [...], "potentials": ...} to name the rows and columns."""

DEFAULT_AGREEMENT = 0.9


class GivenPotentials(NamedTuple):
    """Matrices as the user wrote them, not yet checked against the network's classes."""

    name: str
    classes: list[str] | None
    by_type: Mapping[str, Any]
    for_all: Any

    def matrix(self, edge_type: str, classes: Sequence[str]) -> Floats | None:
        """One type's potential, with rows and columns in the order of `classes`."""
        given = self.by_type.get(edge_type, self.for_all)
        if given is None:
            return None
        size, subject = len(classes), f"{self.name}: the potential of {quoted(edge_type)}"
        try:
            matrix = np.array(given, dtype=np.float64)
        except (TypeError, ValueError, OverflowError):
            matrix = np.zeros(0)
        if matrix.ndim == 0:
            check_probability(subject, float(matrix))
            return homophily(size, float(matrix))
        if matrix.shape != (size, size):
            raise InputError(
                f"{subject} must be {size} rows of {size} numbers, for the classes "
                f"{listed(classes)}."
            )
        if not (np.isfinite(matrix).all() and matrix.min() >= 0 and matrix.max() > 0):
            raise InputError(f"{subject} must be finite numbers, none negative and not all zero.")
        if self.classes is None:
            return matrix
        if sorted(self.classes) != sorted(classes):
            raise InputError(
                f"{self.name} has the classes {listed(self.classes)}, but the network has "
                f"{listed(classes)}. Make them agree."
            )
        order = [self.classes.index(name) for name in classes]
        return matrix[np.ix_(order, order)]


def load_potentials(source: PotentialSource | None) -> GivenPotentials:
    name, content, classes = "potentials", source, None
    if isinstance(source, str | os.PathLike):
        name, content = _from_file(os.fspath(source))
    if isinstance(content, Mapping) and "classes" in content and "potentials" in content:
        if not isinstance(content["classes"], list | tuple):
            raise InputError(f'{name}: "classes" must be a list of class names.')
        classes = [cleaned(str(it)) for it in content["classes"]]
        content = content["potentials"]
    if isinstance(content, Mapping):
        return GivenPotentials(
            name, classes, {cleaned(str(k)): v for k, v in content.items()}, None
        )
    return GivenPotentials(name, classes, {}, content)


def potentials_for_reviews(
    reviewer_epsilon: float | None,
    product_epsilon: float | None,
    source: PotentialSource | None,
    earlier: dict[str, Floats] | None,
) -> dict[str, Floats]:
    """What is not given stays as in the earlier snapshot, or else as in SpEagle."""
    given = load_potentials(source)
    if strange := [name for name in given.by_type if name not in REVIEW_NETWORK.edge_types]:
        raise InputError(
            f"{given.name} names the edge type {quoted(strange[0])}; a review network has "
            "'reviewer' and 'product'."
        )
    matrices = {name: np.array(it) for name, it in (earlier or review_potentials()).items()}
    for name, epsilon in zip(
        REVIEW_NETWORK.edge_types, (reviewer_epsilon, product_epsilon), strict=True
    ):
        matrix = given.matrix(name, REVIEW_NETWORK.classes)
        if epsilon is not None:
            check_probability(f"--{name}-epsilon", epsilon)
            if matrix is not None:
                raise InputError(f"Give --{name}-epsilon or a {name} potential, not both.")
            matrix = review_potentials(epsilon, epsilon)[name]
        if matrix is not None:
            matrices[name] = matrix
    return matrices


def potentials_for_graph(
    given: GivenPotentials,
    agreement: float | None,
    edge_types: Sequence[str],
    classes: Sequence[str],
) -> dict[str, Floats]:
    matrices = {}
    for name in edge_types:
        matrix = given.matrix(name, classes)
        if matrix is None and given.by_type and agreement is None:
            raise InputError(
                f"{given.name} has no potential for the edge type {quoted(name)}, only for "
                f"{listed(list(given.by_type))}. Add one, or cover the rest with --agreement."
            )
        share = DEFAULT_AGREEMENT if agreement is None else agreement
        matrices[name] = homophily(len(classes), share) if matrix is None else matrix
    return matrices


def _from_file(path: str) -> tuple[str, Any]:
    with opened(path) as file:
        text = as_utf8(file, None, lambda note: None).path.read_text(encoding="utf-8")
        try:
            return file.name, json.loads(text)
        except (ValueError, RecursionError) as error:
            line = f", line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(
                f"{file.name}{line}: not valid JSON. Write a matrix per edge type, such as "
                '{"edge": [[0.9, 0.1], [0.1, 0.9]]}.'
            ) from None
