"""A detector as JSON, in its own file and in a snapshot's manifest. See docs/formats.md."""

import math
import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from graphexp.common.options import is_text
from graphexp.common.terms import COLUMN_PREFIX, GIVEN_PRIOR
from graphexp.engine.detector.detector import Detector, Training
from graphexp.engine.detector.learned import GREATEST_VALUE, LearnedPrior, Term
from graphexp.engine.detector.threshold import GREATEST_GROUP_START, Thresholds, are_group_starts
from graphexp.engine.features.definitions import PAST_FEATURES, features_of
from graphexp.engine.graph.arrays import Floats
from graphexp.engine.graph.shape import REQUIRED_LINKS
from graphexp.errors import InputError

FORMAT = "graphexp-detector"
FORMAT_VERSION = 2
FILE_REMEDY = "Give a file that `graphexp tune` wrote, such as most-caught.json or even.json."

_MOST_NAME_LENGTH = 300
_MOST_ADDED = 1000.0  # Far beyond any effect on a prior, and no sum of such terms overflows.
_FIELDS_OF_VERSION_2 = ("resting_priors", "centring", "share", "calibrated")
_DIGEST = re.compile(r"[0-9a-f]{16}")


class MalformedError(ValueError):
    """Its text is a clause that says what is wrong with a detector's JSON."""


def detector_to_json(detector: Detector) -> dict[str, Any]:
    """One that has no use for the fields of version 2 keeps the JSON that it had in version 1."""
    thresholds, prior, training = detector.thresholds, detector.prior, detector.training
    values = detector.resting_priors, detector.centring, detector.share, detector.is_calibrated
    added = {name: each for name, each in zip(_FIELDS_OF_VERSION_2, values, strict=True) if each}
    content: dict[str, Any] = {
        "format": FORMAT,
        "version": FORMAT_VERSION if added else 1,
        "name": detector.name,
        "potentials": {name: matrix.tolist() for name, matrix in detector.potentials.items()},
        "thresholds": [
            {"min_reviewer_degree": start, "threshold": belief}
            for start, belief in zip(thresholds.starts, thresholds.beliefs, strict=True)
        ],
        **added,
    }
    if prior:
        content["prior"] = {"base": prior.base, "terms": list(map(_term_to_json, prior.terms))}
    if training:
        digests = list(training.digests)
        content["training"] = {"seed": training.seed, "share": training.share, "digests": digests}
    return content


def given_detector(content: Any, name: str = "The detector") -> Detector:
    """Read the JSON of a user's file, or raise an `InputError` that calls it `name`."""
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a detector. {FILE_REMEDY}")
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{name} is not in a detector format that this release reads: 1 to "
            f"{FORMAT_VERSION}. Upgrade graphexp-audit, or run `graphexp tune` again."
        )
    try:
        return detector_from_json(content)
    except MalformedError as error:
        raise InputError(f"{name} is damaged: {error}. {FILE_REMEDY}") from None


def detector_from_json(content: Any, *, may_be_untuned: bool = False) -> Detector:
    """Read the JSON of a detector of a known version, or raise `MalformedError`."""
    required = ("format", "version", "name", "potentials", "thresholds")
    fields = _fields(content, "it", required, optional=("prior", "training", *_FIELDS_OF_VERSION_2))
    prior, training = fields.get("prior"), fields.get("training")
    potentials = _potentials(fields["potentials"])
    is_calibrated = fields.get("calibrated", False)
    if type(is_calibrated) is not bool:
        raise MalformedError("calibrated must be true or false")
    is_untuned = may_be_untuned and fields["name"] == ""
    return Detector(
        name="" if is_untuned else _text(fields["name"], "name"),
        potentials=potentials,
        thresholds=_thresholds(fields["thresholds"]),
        prior=None if prior is None else _prior(prior, kinds=("review", *potentials)),
        training=None if training is None else _training(training),
        resting_priors=_resting_priors(fields.get("resting_priors", {}), kinds=potentials),
        centring=_share(fields.get("centring"), "centring"),
        share=_share(fields.get("share"), "share"),
        is_calibrated=is_calibrated,
    )


def _resting_priors(content: Any, kinds: Collection[str]) -> dict[str, float]:
    if not isinstance(content, dict) or not content.keys() <= set(kinds):
        raise MalformedError("resting_priors may have a field only for a kind in potentials")
    return {kind: _number(prior, f"resting_priors.{kind}", 0, 1) for kind, prior in content.items()}


def _share(content: Any, where: str) -> float | None:
    if content is not None and not (type(content) is float and 0 < content < 1):
        raise MalformedError(f"{where} must be a number above 0 and below 1")
    return content


def _term_to_json(term: Term) -> dict[str, Any]:
    return {
        "kind": term.kind,
        "feature": term.feature,
        "edges": list(term.edges),
        "added": list(term.added),
        "if_missing": term.if_missing,
    }


def _potentials(content: Any) -> dict[str, Floats]:
    """Whether the graph has the further kinds of link that these name is for a build to check."""
    if not isinstance(content, dict) or not content.keys() >= set(REQUIRED_LINKS):
        raise MalformedError(f"potentials must have the fields {', '.join(REQUIRED_LINKS)}")
    links = dict.fromkeys([*REQUIRED_LINKS, *content])
    return {link: _matrix(content[link], link) for link in links}


def _matrix(content: Any, edge_type: str) -> Floats:
    where = f"potentials.{edge_type}"
    rows = [_numbers(row, where, 0, GREATEST_VALUE) for row in _list(content, where)]
    if [len(row) for row in rows] != [2, 2] or not any(map(any, rows)):
        raise MalformedError(f"{where} must be 2 rows of 2 numbers, not all zero")
    return np.array(rows)


def _thresholds(content: Any) -> Thresholds:
    names = ("min_reviewer_degree", "threshold")
    groups = [_fields(group, "a threshold", names) for group in _list(content, "thresholds")]
    starts = tuple(group["min_reviewer_degree"] for group in groups)
    if not are_group_starts(starts):
        raise MalformedError(
            "the thresholds' min_reviewer_degree must be whole numbers that rise from 1 to at "
            f"most {GREATEST_GROUP_START}"
        )
    beliefs = _numbers([group["threshold"] for group in groups], "threshold", 0, 1)
    return Thresholds(starts, beliefs)


def _prior(content: Any, kinds: Collection[str]) -> LearnedPrior:
    fields = _fields(content, "prior", ("base", "terms"))
    listed = _list(fields["terms"], "prior.terms")
    terms = tuple(_term(term, f"prior.terms[{place}]", kinds) for place, term in enumerate(listed))
    if len({(term.kind, term.feature) for term in terms}) < len(terms):
        raise MalformedError("prior.terms has a feature twice")
    if not any(term.kind == "review" for term in terms):
        raise MalformedError("prior.terms has no feature of the review itself")
    return LearnedPrior(_number(fields["base"], "prior.base", -_MOST_ADDED, _MOST_ADDED), terms)


def _term(content: Any, where: str, kinds: Collection[str]) -> Term:
    fields = _fields(content, where, ("kind", "feature", "edges", "added", "if_missing"))
    kind, feature = (_text(fields[name], f"{where}.{name}") for name in ("kind", "feature"))
    is_column = kind == "review" and feature.startswith(COLUMN_PREFIX)
    learnable = [GIVEN_PRIOR, *(each.name for each in features_of(kind) if each.is_learnable)]
    if kind == "review":
        learnable += PAST_FEATURES
    if kind not in kinds or not (is_column or feature in learnable):
        raise MalformedError(f"{where} is of an unknown kind or feature")
    edges = _numbers(fields["edges"], f"{where}.edges", -GREATEST_VALUE, GREATEST_VALUE)
    added = _numbers(fields["added"], f"{where}.added", -_MOST_ADDED, _MOST_ADDED)
    if len(added) != len(edges) + 1 or any(low >= high for low, high in pairwise(edges)):
        raise MalformedError(f"{where} must have rising edges, and one more number in added")
    if_missing = _number(fields["if_missing"], f"{where}.if_missing", -_MOST_ADDED, _MOST_ADDED)
    return Term(kind, feature, edges, added, if_missing)


def _training(content: Any) -> Training:
    fields = _fields(content, "training", ("seed", "share", "digests"))
    if type(fields["seed"]) is not int or not 0 <= fields["seed"] < 2**64:
        raise MalformedError("training.seed must be a whole number from 0 up")
    digests = tuple(_list(fields["digests"], "training.digests"))
    if not all(isinstance(digest, str) and _DIGEST.fullmatch(digest) for digest in digests):
        raise MalformedError("training.digests must each be 16 hexadecimal digits")
    return Training(fields["seed"], _number(fields["share"], "training.share", 0, 1), digests)


def _fields(
    content: Any, where: str, required: Sequence[str], optional: Collection[str] = ()
) -> dict[str, Any]:
    """An unknown field is refused, since a misspelt one would otherwise be ignored."""
    if not isinstance(content, dict) or set(content) - set(optional) != set(required):
        others = f", and no others but {', '.join(optional)}" if optional else ", and no others"
        raise MalformedError(f"{where} must have the fields {', '.join(required)}{others}")
    return content


def _list(content: Any, where: str) -> list[Any]:
    if not isinstance(content, list):
        raise MalformedError(f"{where} must be a list")
    return content


def _text(content: Any, where: str) -> str:
    if not is_text(content) or not 0 < len(content) <= _MOST_NAME_LENGTH:
        raise MalformedError(f"{where} must be text of 1 to {_MOST_NAME_LENGTH} characters")
    return str(content)


def _numbers(content: Any, where: str, least: float, most: float) -> tuple[float, ...]:
    return tuple(_number(number, where, least, most) for number in _list(content, where))


def _number(content: Any, where: str, least: float, most: float) -> float:
    number = content if type(content) in (int, float) else math.nan
    if not least <= number <= most:
        raise MalformedError(f"{where} must hold numbers from {least:g} to {most:g}")
    return float(number)
