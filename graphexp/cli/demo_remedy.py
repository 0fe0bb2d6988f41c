"""The demo's last step: tune a detector, build with it, and compare the before and after."""

from pathlib import Path

from graphexp.cli.output import compile_notice, show, terminal_style
from graphexp.engine.snapshot import Snapshot
from graphexp.in_process.audit import run_audit
from graphexp.in_process.compare import compare_audits
from graphexp.inputs.building import build_reviews
from graphexp.inputs.tables.id_list import read_ids
from graphexp.outputs.terminal.comparison import comparison_text
from graphexp.outputs.terminal.tuning import tuning_text
from graphexp.outputs.tuning.wording import HELD_OUT_FILE, suggested_goal
from graphexp.tuning.tune import tune


def show_remedy(snapshot: Snapshot, folder: Path) -> None:
    if "rating" not in snapshot.table_columns("reviews"):
        show(
            "This copy of the data has no ratings or dates: only priors and degrees to learn from."
        )
    with compile_notice():
        report = tune(snapshot, out=folder)
    show(tuning_text(report, **terminal_style()))
    if not report.choices:
        return
    detector = folder / f"{suggested_goal(report)}.json"
    show(f"\nBuilt with {detector.name}, and audited on the held-out accounts:")
    tuned = build_reviews(base=snapshot, detector=detector, out=folder / "snapshot")
    held_out = read_ids(str(folder / HELD_OUT_FILE))
    for name, audited in (("before", snapshot), ("after", tuned)):
        run_audit(audited, ids=held_out, out=folder / name)
    show(comparison_text(compare_audits(folder / "before", folder / "after"), **terminal_style()))
