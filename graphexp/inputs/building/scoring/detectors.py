"""Reads the detector that a build is given, and says what it does."""

import os
from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import polars as pl

from graphexp.engine.detector.detector import SPEAGLE, Detector
from graphexp.engine.detector.file_format import (
    FILE_REMEDY,
    given_detector,
)
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import SCORE_COLUMN
from graphexp.errors import quoted
from graphexp.inputs.building.scoring.json_files import read_json
from graphexp.inputs.tables.summary import Summary

DetectorSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Literal[False]
"""A detector file, or its content. False stands for none, even if the base has one."""


def choose_detector(source: DetectorSource | None, base: Snapshot | None) -> tuple[Detector, bool]:
    """Return a build's detector, before any potentials are given, and whether it is the base's."""
    of_base = base.detector.for_new_tables() if base else SPEAGLE
    if source is None or (source is False and not of_base.is_tuned):
        return of_base, True
    return SPEAGLE if source is False else _load_detector(source), False


def _load_detector(source: DetectorSource) -> Detector:
    name, content = "The detector", dict(source) if isinstance(source, Mapping) else None
    if isinstance(source, str | os.PathLike):
        name, content = read_json(source, FILE_REMEDY)
    return given_detector(content, name)


def note_detector(detector: Detector, reviews: pl.DataFrame, summary: Summary) -> None:
    what = "the potentials and the verdicts"
    if detector.prior:
        what = f"the priors, from {len(detector.prior.terms)} features, {what}"
    summary.note(f"The detector {quoted(detector.name)} sets {what}.")
    if "_flagged" in reviews or SCORE_COLUMN in reviews:
        summary.note("Its verdicts replace those of the flagged column or the detector_score.")
