"""`graphexp.tune`."""

import os
import tempfile
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from numbers import Integral
from pathlib import Path

import numpy as np
import polars as pl

from graphexp.engine.detector.file_format import detector_to_json
from graphexp.engine.detector.threshold import GREATEST_GROUP_START, are_group_starts
from graphexp.engine.graph.arrays import Flags
from graphexp.engine.snapshot import Snapshot
from graphexp.errors import InputError
from graphexp.inputs.building.folding import snapshot_of_now
from graphexp.outputs.tuning.report import TuningReport
from graphexp.outputs.tuning_folder import check_tuning_folder, write_tuning_folder
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.current import Current

_SEED_LIMIT = 2**32


def can_tune() -> bool:
    """Say whether the `tune` extra is installed."""
    return find_spec("sklearn") is not None


def tune(
    snapshot: Snapshot | str | os.PathLike[str],
    *,
    out: str | os.PathLike[str],
    top: float | None = None,
    seed: int = 0,
    groups: Sequence[int] = (1, 2),
    ignore: Sequence[str] = (),
    trust: Sequence[str] = (),
    progress: Callable[[str], None] | None = None,
) -> TuningReport:
    """Look for a better detector, and measure it on accounts that had no part in the search.

    It needs the `tune` extra. docs/tune.md describes the method and the report.

    Args:
        snapshot: A review network with labels: an open snapshot, its folder, or a store with all
            the events in its ledger.
        out: The folder for report.html, report.json, held-out.parquet, and the detector files
            most-caught.json and even.json. A detector that is not recommended has no file.
        top: The share of the reviews to flag. By default, the snapshot's own rule applies, which
            a build sets to flag 0.1.
        seed: It settles which accounts are held out. The same seed gives the same files.
        groups: The groups of accounts whose miss rates are to be even, by the least number of
            reviews in each. The default sets the accounts with one review against the rest.
        ignore: Numeric columns not to learn from.
        trust: Columns to learn from although they seem to give the label away.
        progress: Called with the name of each stage as it starts.

    Returns:
        The report, which has the fields of report.json.

    Raises:
        InputError: An option is wrong, the labels are too few, the extra is not installed, or
            `out` cannot be written.
        SnapshotError: The snapshot cannot be opened.
    """
    if not can_tune():
        raise InputError("Tuning needs scikit-learn. Install it with: pip install '.[tune]'")
    if not isinstance(seed, Integral) or not 0 <= seed < _SEED_LIMIT:
        raise InputError(f"seed is {seed!r}; give a whole number from 0 to {_SEED_LIMIT - 1}.")
    if len(groups) < 2 or not are_group_starts(groups):
        raise InputError(
            f"groups is {groups!r}; give two or more numbers of reviews that rise from 1 to at "
            f"most {GREATEST_GROUP_START}, such as 1,2,6."
        )
    report_stage = progress or (lambda stage: None)
    report_stage("Reading the snapshot")
    current = Current(snapshot_of_now(snapshot), top)
    corpus = current.corpus(int(seed), tuple(groups))
    check_tuning_folder(out)
    from graphexp.tuning.search import Search  # This imports scikit-learn.

    with tempfile.TemporaryDirectory(prefix="graphexp-tune-") as scratch:
        search = Search(
            current,
            corpus,
            ignore=_as_names(ignore),
            trust=_as_names(trust),
            scratch=Path(scratch) / "snapshot",
            progress=report_stage,
        )
        report, detectors = search.run(int(seed))
    is_present = np.arange(len(corpus)) < current.present_reviews
    write_tuning_folder(
        out,
        report,
        {goal: detector_to_json(detector) for goal, detector in detectors.items()},
        held_out=corpus.reviews.select("review_id").filter(corpus.labels.held_out & is_present),
        weighted_labels=_weighted_labels(corpus, is_present) if report.reweighted else None,
    )
    return report


def _as_names(given: Sequence[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(given)


def _weighted_labels(corpus: Corpus, among: Flags) -> pl.DataFrame:
    labels = corpus.labels
    words = pl.Series(["genuine", "spam"]).gather(labels.is_spam.astype(int))
    table = corpus.reviews.select("review_id", label=words, label_weight=pl.Series(labels.weights))
    return table.filter(labels.labelled & among)
