"""One tuning from start to end: try the candidates, choose two, and measure them."""

from collections.abc import Callable, Collection, Iterator
from pathlib import Path

import numpy as np

from graphexp.common.audit_options import AuditOptions
from graphexp.common.versions import RELEASE
from graphexp.engine.audit.labels.training import may_have_trained, training_on
from graphexp.engine.audit.targets.flagging import Flagging
from graphexp.engine.detector.detector import Detector
from graphexp.outputs.tuning.report import (
    EVEN,
    GOALS,
    Baseline,
    CandidateResult,
    Choice,
    LaterTest,
    Part,
    TuningReport,
)
from graphexp.tuning.candidates import Candidate
from graphexp.tuning.choosing import Contest, Trial, objection, objection_from_later_reviews
from graphexp.tuning.corpus import TRAINING_SHARE, Corpus
from graphexp.tuning.current import Current
from graphexp.tuning.features import usable_features
from graphexp.tuning.later_reviews import NoLaterTestError, measure_on_later_reviews
from graphexp.tuning.measuring import Judge
from graphexp.tuning.modelling import fit_model
from graphexp.tuning.probes import gain_from_graph, shares_cleared
from graphexp.tuning.sufficiency import group_shortage
from graphexp.v1 import audit_pb2 as pb


class Search:
    """Looks for remedies on one corpus. It builds some snapshots in the folder `scratch`."""

    def __init__(
        self,
        current: Current,
        corpus: Corpus,
        *,
        ignore: Collection[str],
        trust: Collection[str],
        scratch: Path,
        progress: Callable[[str], None],
    ) -> None:
        self._current, self._corpus = current, corpus
        self._scratch, self._progress = scratch, progress
        self._features, self._refused = usable_features(corpus, ignore, trust)
        self._group_shortage = group_shortage(corpus)
        self._notes: list[str] = []
        if restored := len(corpus) - current.present_reviews:
            self._notes.append(
                f"Removed reviews that were put back for every detector: {restored:,}."
            )
        self._choosing, self._held_out = (
            Contest(Judge(corpus, part), current.scores, current.flagged)
            for part in (corpus.labels.choosing, corpus.labels.held_out)
        )

    def run(self, seed: int) -> tuple[TuningReport, dict[str, Detector]]:
        """Returns the report, and the detectors that are recommended by their goal."""
        corpus = self._corpus
        for_choice: list[Trial] = []
        for_report: dict[Candidate, Trial] = {}
        candidates = list(self._candidates())
        for candidate in candidates:
            trial = self._choosing.try_out(candidate)
            if self._choosing.is_fair(trial):
                for_choice.append(trial)
                for_report[candidate] = self._held_out.try_out(candidate)
        if left_out := len(candidates) - len(for_choice):
            self._notes.append(
                "Candidates that are left out, since too many of their beliefs tie for the same "
                f"number of flags: {left_out}."
            )
        chosen, objections = self._choose(for_choice, for_report)
        later = self._later_test(chosen)

        training = training_on(
            corpus.reviews.filter(corpus.labels.trained_on), seed, TRAINING_SHARE
        )
        detectors, choices = {}, {}
        for goal, candidate in chosen.items():
            if reason := objection_from_later_reviews(goal, later):
                objections[goal] = reason
                continue
            self._progress(f"Building and probing the choice: {goal}")
            trial = for_report[candidate]
            detectors[goal] = candidate.detector(goal, trial.thresholds, training)
            choices[goal] = self._choice(trial, detectors[goal])
        report = TuningReport(
            version=RELEASE,
            snapshot_id=self._current.snapshot_id,
            seed=seed,
            top=self._current.flagging.options.top,
            group_starts=list(corpus.setup.group_starts),
            parts=self._parts(),
            weighted=not self._current.labelling.is_counted,
            reweighted=self._current.labelling.treatment == pb.LABEL_TREATMENT_REWEIGHTED,
            refused_columns=self._refused,
            current=self._baseline(),
            candidates=list(map(self._result, for_report.values())),
            choices=choices,
            objections=objections,
            later=later,
            notes=self._notes,
        )
        return report, detectors

    def _candidates(self) -> Iterator[Candidate]:
        self._progress("Learning the priors")
        model, contest = fit_model(self._corpus, self._features), self._held_out
        for by_group in (False,) if self._group_shortage else (False, True):
            candidate = Candidate(self._corpus, model, by_group, self._current.share)
            self._progress(f"Trying {candidate.name}")
            yield candidate.with_hindsight(contest.judge.among, contest.current.figures.flags)

    def _choose(
        self, for_choice: list[Trial], for_report: dict[Candidate, Trial]
    ) -> tuple[dict[str, Candidate], dict[str, str]]:
        """Returns by goal the recommended candidates, and the reasons where there is none."""
        chosen, objections = {}, {}
        for goal in GOALS:
            eligible = [each for each in for_choice if goal != EVEN or each.candidate.by_group]
            if goal == EVEN and self._group_shortage:
                objections[goal] = f"There are too few labels. {self._group_shortage}"
            elif not eligible:
                objections[goal] = "Every candidate for it had to be left out."
            else:
                picked = self._choosing.best_of(eligible)
                tried = for_report[picked.candidate]
                if reason := objection(goal, self._choosing, picked, self._held_out, tried):
                    objections[goal] = reason
                else:
                    chosen[goal] = picked.candidate
        return chosen, objections

    def _result(self, trial: Trial) -> CandidateResult:
        differences = self._held_out.differences(trial)
        return CandidateResult(trial.candidate.name, trial.measured.figures, differences)

    def _choice(self, trial: Trial, detector: Detector) -> Choice:
        judge, result = self._held_out.judge, self._result(trial)
        flagging = Flagging(self._corpus.build(detector, self._scratch), AuditOptions())
        established_reviews = judge.established_share * len(self._corpus)
        return Choice(
            candidate=result.name,
            figures=result.figures,
            differences=result.differences,
            more_established_flags=round(
                result.differences.established_flagged.value * established_reviews
            ),
            cleared=shares_cleared(flagging, judge),
            graph_adds=gain_from_graph(flagging, judge, trial.measured),
            columns=detector.prior.columns if detector.prior else [],
        )

    def _baseline(self) -> Baseline:
        current, contest, judge = self._current, self._held_out, self._held_out.judge
        snapshot, figures = current.snapshot, contest.current.figures
        trained = may_have_trained(snapshot, np.flatnonzero(judge.among).astype(np.uint32))
        if trained is not None and trained.any():
            self._notes.append(
                "Some held-out labels trained the current detector, which flatters it. To avoid "
                "that, give the --seed that it was tuned with."
            )
        if current.flagging.has_own_verdicts:
            if current.flagging.own_scores is None:
                self._notes.append(
                    "Your detector has no detector_score, so its AUC here is that of our beliefs."
                )
            return Baseline(is_own=True, figures=figures, cleared=[], graph_adds=None)
        return Baseline(
            is_own=False,
            figures=figures,
            cleared=shares_cleared(current.flagging, judge),
            graph_adds=gain_from_graph(current.flagging, judge, contest.current),
        )

    def _later_test(self, chosen: dict[str, Candidate]) -> LaterTest | None:
        if not chosen:
            return None
        try:
            later, calibration = measure_on_later_reviews(
                self._corpus, self._current, chosen, self._features, self._scratch, self._progress
            )
        except NoLaterTestError as reason:
            self._notes.append(f"There is no test on later reviews. {reason}")
            return None
        self._notes.append(calibration)
        return later

    def _parts(self) -> dict[str, Part]:
        labels, accounts = self._corpus.labels, self._corpus.accounts
        rows = {"fitting": labels.fitting, "choosing": labels.choosing, "held_out": labels.held_out}
        return {
            name: Part(
                accounts=int(np.count_nonzero(np.bincount(accounts[part]))),
                reviews=int(part.sum()),
                labels=int((part & labels.labelled).sum()),
                spam=int((part & labels.labelled & labels.is_spam).sum()),
            )
            for name, part in rows.items()
        }
