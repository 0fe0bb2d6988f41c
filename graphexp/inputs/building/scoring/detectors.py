"""Reads the detector that a build is given, and says what it does."""

import os
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import polars as pl

from graphexp.engine.detector.detector import SPEAGLE, Detector
from graphexp.engine.detector.file_format import (
    FORMAT,
    FORMAT_VERSION,
    MalformedError,
    detector_from_json,
)
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.errors import InputError, quoted
from graphexp.inputs.building.scoring.json_files import read_json
from graphexp.inputs.tables.summary import Summary

DetectorSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Literal[False]
"""A detector file, or its content. False stands for none, even if the base has one."""

_REMEDY = "Give a file that `graphexp tune` wrote, such as most-caught.json or even.json."


def choose_detector(source: DetectorSource | None, base: Snapshot | None) -> tuple[Detector, bool]:
    """Return a build's detector, before any potentials are given, and whether it is the base's."""
    of_base = base.detector.for_new_tables() if base else SPEAGLE
    if source is None or (source is False and not of_base.is_tuned):
        return of_base, True
    return SPEAGLE if source is False else _load_detector(source), False


def _load_detector(source: DetectorSource) -> Detector:
    name, content = "The detector", dict(source) if isinstance(source, Mapping) else None
    if isinstance(source, str | os.PathLike):
        name, content = read_json(source, _REMEDY)
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{name} is not a detector. {_REMEDY}")
    version = content.get("version")
    if type(version) is not int or not 1 <= version <= FORMAT_VERSION:
        raise InputError(
            f"{name} is not in a detector format that this release reads: 1 to "
            f"{FORMAT_VERSION}. Upgrade graphexp-audit, or run `graphexp tune` again."
        )
    try:
        return detector_from_json(content)
    except MalformedError as error:
        raise InputError(f"{name} is damaged: {error}. {_REMEDY}") from None


def note_detector(detector: Detector, reviews: pl.DataFrame, summary: Summary) -> None:
    what = "the potentials and the verdicts"
    if detector.prior:
        what = f"the priors, from {len(detector.prior.terms)} features, {what}"
    summary.note(f"The detector {quoted(detector.name)} sets {what}.")
    if "_flagged" in reviews or SCORE_COLUMN in reviews:
        summary.note("Its verdicts replace those of the flagged column or the detector_score.")
