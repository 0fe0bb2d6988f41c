"""The remedies that are tried: the fitted model with one threshold, and with one for each group.

On arrival, an account has not yet shown that it will never write again. So a threshold that flags
a share of the arriving reviews flags fewer of the old ones. The `hindsight` term makes that up.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from graphexp.engine.detector.detector import Detector, Training
from graphexp.engine.detector.learned import LearnedPrior, Term
from graphexp.engine.detector.threshold import (
    Thresholds,
    cut_for_count,
    log_odds,
    log_probabilities,
)
from graphexp.engine.features.definitions import hindsight
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.modelling import Model
from graphexp.tuning.thresholds import even_thresholds, single_threshold

# The arrivals that thresholds are set on: the last twentieth, within these bounds.
_LAST_SHARE, _LEAST_LAST_REVIEWS, _MOST_LAST_REVIEWS = 0.05, 2000, 20_000
_OLD_SHARE = 0.999  # A few mistaken dates in the future must not make every new review an old one.


@dataclass(frozen=True, eq=False)
class Candidate:
    corpus: Corpus
    model: Model
    by_group: bool
    """Whether each group of accounts has its own threshold."""
    share: float
    """Of the arriving reviews, the one to flag."""

    @property
    def name(self) -> str:
        return "learned priors, " + ("thresholds by group" if self.by_group else "one threshold")

    @property
    def log_beliefs(self) -> Floats:
        return self.model.log_beliefs

    def thresholds(self, among: Flags, flag_count: int) -> Thresholds:
        """Returns those that flag this many of the reviews `among`, or fewer where beliefs tie."""
        if not self.by_group:
            return single_threshold(self.log_beliefs[among], flag_count)
        return even_thresholds(
            self.corpus, self.log_beliefs, self.model.cross_fitted, among, flag_count
        )

    def thresholds_on_arrival(self, among: Flags, flag_count: int) -> Thresholds:
        """Returns the `thresholds`, all moved alike to flag the share of the last arrivals."""
        thresholds = self.thresholds(among, flag_count)
        return thresholds.shifted(self._shift_for_arrivals(thresholds))

    def with_hindsight(self, among: Flags, flag_count: int) -> Self:
        """Returns it with the term that makes these `thresholds` those on arrival too."""
        model, prior, days = self.model, self.model.detector.prior, self.corpus.days
        if days is None or prior is None:
            return self
        added = round(self._shift_for_arrivals(self.thresholds(among, flag_count)), 4) + 0.0
        last_day = float(np.nanquantile(days, _OLD_SHARE, method="higher"))
        term = Term("review", hindsight.name, (last_day + 0.5,), (added, 0.0), if_missing=0.0)
        detector = replace(model.detector, prior=LearnedPrior(prior.base, (*prior.terms, term)))
        cross_fitted = log_probabilities(log_odds(model.cross_fitted) + added * (days <= last_day))
        model = model._replace(
            detector=detector,
            log_beliefs=self.corpus.log_beliefs(detector),
            cross_fitted=cross_fitted,
        )
        return replace(self, model=model)

    def flagged(self, thresholds: Thresholds) -> Flags:
        return self.log_beliefs >= thresholds.log_cutoffs(self.corpus.degrees)

    def detector(
        self, name: str, thresholds: Thresholds, training: Training | None = None
    ) -> Detector:
        share = self.share if 0 < self.share < 1 else None
        return replace(
            self.model.detector, name=name, thresholds=thresholds, training=training, share=share
        )

    def _shift_for_arrivals(self, thresholds: Thresholds) -> float:
        days = self.corpus.days
        assert days is not None, "only reviews with times have an order"
        dated = np.flatnonzero(~np.isnan(days))
        count = np.clip(round(_LAST_SHARE * len(dated)), _LEAST_LAST_REVIEWS, _MOST_LAST_REVIEWS)
        last = dated[days[dated] >= np.sort(days[dated])[-min(count, len(dated) // 2)]]
        degrees = self.corpus.degrees_on_arrival[last]
        margins = thresholds.margins(self.model.on_arrival[last], degrees)
        return cut_for_count(margins, round(self.share * len(last)))
