"""The snapshot as it is: its detector's verdicts, its labels and its tables."""

from graphexp.common.audit_options import AuditOptions
from graphexp.common.detectors import GRAPH
from graphexp.engine.audit.blockwise import count_of
from graphexp.engine.audit.labels.coverage_notes import label_coverage
from graphexp.engine.audit.labels.training import account_draws
from graphexp.engine.audit.statistics.estimator import MOST_UNSEEN_SHARE
from graphexp.engine.audit.targets.plan import plan_of_everything
from graphexp.engine.audit.targets.target_columns import labelling_of
from graphexp.engine.detector.threshold import DEFAULT_TOP
from graphexp.engine.live.stored_tables import StoredTables
from graphexp.engine.snapshot import Snapshot
from graphexp.engine.snapshot.layout import ARRIVALS_TABLE, DECISIONS_TABLE, LINK_USES_TABLE
from graphexp.errors import InputError
from graphexp.inputs.building.history.earlier_build import Base
from graphexp.inputs.building.reviews.side_tables import PRIOR_TABLES
from graphexp.tuning.corpus import Corpus, Labels, Setup
from graphexp.tuning.restoring import with_removed_reviews
from graphexp.tuning.sufficiency import NEED, overall_shortage


class Current:
    """The detector that a snapshot has: its beliefs and threshold, or the user's own verdicts."""

    def __init__(self, snapshot: Snapshot, top: float | None) -> None:
        if not snapshot.is_review_network:
            raise InputError(
                f"{snapshot.source} is not a review network, and only those can be tuned. "
                "Give a snapshot that was built with --reviews."
            )
        as_built = plan_of_everything(snapshot, AuditOptions())
        is_scored = as_built.column(as_built.flagging.are_scored, "_is_scored")
        if count_of(is_scored) < (1 - MOST_UNSEEN_SHARE) * len(is_scored):
            # The team's detector would be charged with missing all that it has not scored.
            as_built = plan_of_everything(snapshot, AuditOptions(of=GRAPH))
        self.labelling = labelling_of(as_built, rescored=True)
        self.snapshot_id, self.present_reviews = snapshot.id, len(as_built.targets)
        of = as_built.options.of
        if as_built.removed.height:
            snapshot = with_removed_reviews(snapshot, as_built.removed)
        plan = plan_of_everything(snapshot, AuditOptions(top=top, of=of))
        self.snapshot, self.flagging = snapshot, plan.flagging
        self.scores = plan.flagging.scores(plan.targets)
        self.flagged = plan.flagging.are_flagged(plan.targets)

    @property
    def share(self) -> float:
        """The share of the reviews that a new detector is to flag on arrival."""
        flagging, detector = self.flagging, self.snapshot.detector
        has_own_flags = flagging.has_own_verdicts and not flagging.score_decides
        if flagging.options.top and not has_own_flags:
            return flagging.options.top
        if has_own_flags or (detector.is_tuned and not detector.share):
            return round(float(self.flagged.mean()), 6)
        return detector.share or DEFAULT_TOP

    def corpus(self, seed: int, group_starts: tuple[int, ...]) -> Corpus:
        """Returns the snapshot's reviews. Raises InputError if their labels are too few."""
        snapshot, labelling = self.snapshot, self.labelling
        if not labelling.labelled.any():
            raise InputError(
                f"The snapshot has no labels, and tuning takes {NEED}. Add them with "
                "`graphexp build --base SNAPSHOT --labels FILE`."
            )
        if not labelling.tells_error_rates:
            why = label_coverage(labelling, self.flagging.nouns).note
            raise InputError(
                f"The labels cannot show what a detector misses. {why} Tuning takes {NEED}."
            )
        base = Base.of(snapshot)
        kept = {"reviews", *PRIOR_TABLES.values(), ARRIVALS_TABLE, DECISIONS_TABLE, LINK_USES_TABLE}
        tables = {name: table for name, table in base.tables.items() if name in kept}
        labels = Labels(
            classes=labelling.labels,
            sources=labelling.sources,
            weights=labelling.weights.astype(float),
            draws=account_draws(tables["reviews"]["reviewer_id"], seed),
        )
        setup = Setup(
            snapshot.detector.potentials,
            StoredTables(snapshot).rating_scale,
            base.bp_options(),
            group_starts,
        )
        corpus = Corpus(tables, labels, setup)
        if shortage := overall_shortage(corpus):
            raise InputError(f"There are too few labels to tune a detector. {shortage}")
        return corpus
