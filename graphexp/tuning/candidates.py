"""The remedies that are tried: priors and potentials, each with one threshold and with several."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from graphexp.engine.detector.detector import Detector, Training, epsilon_potential
from graphexp.engine.detector.learned import LearnedPrior
from graphexp.engine.detector.threshold import Thresholds
from graphexp.engine.graph.arrays import Flags, Floats
from graphexp.tuning.corpus import Corpus
from graphexp.tuning.fitting import Fit
from graphexp.tuning.thresholds import even_thresholds, single_threshold

# Pairs of a reviewer epsilon and a product epsilon. At 0.5, a link passes nothing on.
_EPSILONS_FOR_PLAIN_PRIORS = ((0.1, 0.1), (0.3, 0.1), (0.4, 0.4))
# Learned priors know the account and the product already, so strong links would count them twice.
# The weakest come first, since a tie goes to the earlier.
_EPSILONS_FOR_LEARNED_PRIORS = ((0.4, 0.5), (0.25, 0.5), (0.1, 0.5), (0.4, 0.4))


@dataclass(frozen=True, eq=False)
class Model:
    """All of a detector but its thresholds."""

    name: str
    learns_priors: bool
    potentials: dict[str, Floats]


def models_to_try(current_potentials: dict[str, Floats], *, can_learn: bool) -> Iterator[Model]:
    yield Model("plain priors, current potentials", False, current_potentials)
    for epsilons in _EPSILONS_FOR_PLAIN_PRIORS:
        yield _model_with(current_potentials, *epsilons, learns_priors=False)
    if can_learn:
        for epsilons in _EPSILONS_FOR_LEARNED_PRIORS:
            yield _model_with(current_potentials, *epsilons, learns_priors=True)


def _model_with(
    current: dict[str, Floats], reviewer: float, product: float, *, learns_priors: bool
) -> Model:
    name = f"{'learned' if learns_priors else 'plain'} priors, epsilons {reviewer} and {product}"
    potentials = {"reviewer": epsilon_potential(reviewer), "product": epsilon_potential(product)}
    return Model(name, learns_priors, current | potentials)


class Scores(NamedTuple):
    """What a model makes of a corpus. Each array has a log-probability of spam per review."""

    model: Model
    prior: LearnedPrior | None
    log_beliefs: Floats
    cross_fitted: Floats
    """The log-beliefs, with priors that have not seen the labels of the review's own account."""


def scores_of(corpus: Corpus, model: Model, fit: Fit | None) -> Scores | None:
    """Runs BP. Returns None if that does not converge."""
    fit = fit if model.learns_priors else None
    all_priors = [fit.spam_priors, fit.cross_fitted_priors] if fit else [corpus.plain_priors]
    log_beliefs = [corpus.log_beliefs(priors, model.potentials) for priors in all_priors]
    if log_beliefs[0] is None or log_beliefs[-1] is None:
        return None
    return Scores(model, fit.prior if fit else None, log_beliefs[0], log_beliefs[-1])


@dataclass(frozen=True, eq=False)
class Candidate:
    corpus: Corpus
    scores: Scores
    by_group: bool
    """Whether each group of accounts has its own threshold."""

    @property
    def name(self) -> str:
        return self.scores.model.name + (", thresholds by group" if self.by_group else "")

    def thresholds(self, among: Flags, flag_count: int) -> Thresholds:
        """Returns those that flag this many of the reviews `among`, or fewer where beliefs tie."""
        scores = self.scores
        if not self.by_group:
            return single_threshold(scores.log_beliefs[among], flag_count)
        return even_thresholds(
            self.corpus, scores.log_beliefs, scores.cross_fitted, among, flag_count
        )

    def flagged(self, thresholds: Thresholds) -> Flags:
        return self.scores.log_beliefs >= thresholds.log_cutoffs(self.corpus.degrees)

    def detector(
        self, name: str, thresholds: Thresholds, training: Training | None = None
    ) -> Detector:
        return Detector(
            name=name,
            potentials=self.scores.model.potentials,
            thresholds=thresholds,
            prior=self.scores.prior,
            training=training,
        )
